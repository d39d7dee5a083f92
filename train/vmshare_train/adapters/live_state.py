"""What a controller needs to go on, and its form as plain JSON data."""

import io
import json
import zlib
from base64 import b64decode, b64encode
from collections.abc import Mapping
from hashlib import sha256
from typing import Any, NamedTuple

import numpy as np

from vmshare_env import Scenario
from vmshare_env.engine.live import Played
from vmshare_train.adapters.live import AgentState

_ARRAY = "__npy__"


class LiveState(NamedTuple):
    """What one advice leaves for the next."""

    played: Played
    agent: AgentState
    time: str | None  # on the trace's clock, if the request gave one

    def to_json(self, scenario: Scenario) -> dict[str, Any]:
        """`data` holds it all. The other keys are for people to read."""
        try:
            text = json.dumps(self, default=_encoded)
        except (TypeError, ValueError):  # a memory of other objects stays in this process
            text = json.dumps(self._replace(agent=self.agent._replace(memory=None)), default=_encoded)
        state = {
            "step": self.played.step,
            "budget_left": self.played.budget_left,
            "in_transit": [scenario.labels[station] for station, _ in self.played.in_transit],
            "data": b64encode(zlib.compress(text.encode(), 1)).decode(),
        }
        return state | {"checksum": _checksum(state, scenario)}

    @classmethod
    def from_json(cls, state: Any, scenario: Scenario) -> "LiveState":
        """The checksum stands in for a check of every entry, of which the kernels make none."""
        if not isinstance(state, Mapping) or state.get("checksum") != _checksum(state, scenario):
            raise ValueError("state must be that of an earlier advice, unchanged, on the same stations, pool and rules")
        played, agent, time = json.loads(zlib.decompress(b64decode(state["data"])), object_hook=_decoded)
        return cls(Played(*played), AgentState(*agent), time)


def _checksum(state: Mapping[str, Any], scenario: Scenario) -> str:
    rules = scenario.horizon, scenario.moves_per_auction, scenario.migration_time, scenario.move_budget
    content = {key: value for key, value in state.items() if key != "checksum"}
    text = json.dumps([content, scenario.labels, scenario.vms, scenario.columns, rules], sort_keys=True, default=str)
    return sha256(text.encode()).hexdigest()[:16]


def _encoded(array: Any) -> dict[str, str]:
    if not isinstance(array, np.ndarray | np.generic):
        raise TypeError(f"{type(array).__name__} is no array")
    file = io.BytesIO()
    np.save(file, array, allow_pickle=False)
    return {_ARRAY: b64encode(file.getvalue()).decode()}


def _decoded(entries: dict[str, Any]) -> Any:
    return np.load(io.BytesIO(b64decode(entries[_ARRAY]))) if _ARRAY in entries else entries
