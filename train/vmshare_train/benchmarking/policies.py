"""A user's agents that are ready to play."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from vmshare_env.model.scenario import Scenario
from vmshare_train.adapters.loading import errors_naming_agent, load_agent
from vmshare_train.adapters.wrapped import Wrapped
from vmshare_train.benchmarking.fingerprint import fingerprint
from vmshare_train.benchmarking.learners import takes
from vmshare_train.io.locks import contents


@dataclass(frozen=True)
class Policy:
    """A resolved agent. It plays in the caller's process, where its files and its live objects are."""

    agent: Any
    fingerprint: str

    @classmethod
    def of(cls, name: str, given: Any, scenario: Scenario, seed: int) -> "Policy":
        with errors_naming_agent(name):
            agent = load_agent(given, scenario, seed)
        if not hasattr(agent, "predict") and takes(agent, 2) and not takes(agent, 1):
            raise ValueError(f"the policy {name!r} takes two arguments: a learner goes in `agents` (--agent)")
        return cls(agent, fingerprint((name, _stored_form(given) or agent)))


def _stored_form(given: Any) -> Any:
    """What an agent's files hold and how it is wrapped, or None if it has no files."""
    if isinstance(given, Wrapped):
        inner = _stored_form(given.agent)
        return inner and vars(given) | {"agent": inner}
    if not isinstance(given, str | Path):
        return None
    path = Path(given)
    if path.is_dir():
        files = contents(path)
    elif path.is_file():
        files = [path, *sorted(path.parent.glob("*.pkl")), *sorted(path.parent.glob("*/vecnormalize.pkl"))]
    else:
        return None
    return [file.read_bytes() for file in files if file.is_file()]
