"""An agent's key: the one answer to "is this the same agent?". A benchmark stores each score under it."""

from collections.abc import Mapping
from typing import Any

from vmshare_train.adapters.loading import files_of
from vmshare_train.adapters.wrapped import Wrapped
from vmshare_train.io.atomic import committed_files
from vmshare_train.io.fingerprint import fingerprint, identifying_state
from vmshare_train.io.locks import LOCK


def agent_key(name: str, agent: Any, *wrappers: Any) -> str:
    """A hash of a loaded agent: of the files that it was just read from, or else of the object and its code."""
    return fingerprint((name, _as_files(agent) or agent, *wrappers))


def _as_files(agent: Any) -> Any:
    """The agent with the content of its files in its place, or nothing if it has none."""
    if isinstance(agent, Wrapped):
        inner = _as_files(agent.agent)
        return inner and identifying_state(agent, vars(agent)) | {"agent": inner}
    if isinstance(agent, Mapping):
        return {station: _as_files(one) or one for station, one in agent.items()}
    files = [file for path in files_of(agent) for file in (committed_files(path) if path.is_dir() else [path])]
    return [file.read_bytes() for file in files if file.name != LOCK]
