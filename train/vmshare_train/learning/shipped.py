"""Load a trained policy: a user's run, or one that ships with the package. Importing this needs no torch."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from vmshare_env.checks import known, needs_extra
from vmshare_env.model.presets import PRESETS
from vmshare_env.model.scenario import Scenario
from vmshare_train.learning.recipe import most_similar_id

if TYPE_CHECKING:
    from vmshare_train.learning.stored_policy import StoredPolicy

PRETRAINED = Path(__file__).with_name("pretrained")


def load_policy(folder: str | Path, env: Any) -> "StoredPolicy":
    """The policy that `vmshare train` stored in `folder`, as an agent for `env` (an environment or its id)."""
    with needs_extra("train"):
        from vmshare_train.learning.stored_policy import StoredPolicy

    return StoredPolicy(Path(folder), env)


def pretrained(env: Any, trained_on: str | None = None) -> "StoredPolicy":
    """The shipped policy for `env`: that of the id `trained_on`, by default the id most like its scenario."""
    trained_on = trained_on or most_similar_id(Scenario.of(env))
    known("environment id", [trained_on], PRESETS)
    return load_policy(PRETRAINED / trained_on, env)
