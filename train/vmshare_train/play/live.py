"""Ask an agent for its move in a live market, and keep what it needs to go on as plain JSON data."""

import json
import zlib
from base64 import b64decode, b64encode
from collections.abc import Mapping
from hashlib import sha256
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.format import descr_to_dtype, dtype_to_descr

from vmshare_env import Scenario
from vmshare_env.arrays import Moves
from vmshare_env.checks import whole
from vmshare_env.engine.live import LiveMarket, Played
from vmshare_env.kernel.state import ROW, State
from vmshare_env.model.observation import moves_of, station_spaces, wake_order
from vmshare_train.play.acting import owner_of
from vmshare_train.play.batch import WrappedBatch, Wrappers
from vmshare_train.play.player import Player

_TRIAL_STEPS = 8
_CHANGES_ACTIONS = (
    "its wrappers change its actions, or repeat or skip steps, so a controller cannot tell its move from its action: "
    "give a function from the observation to the environment's own action"
)


class AgentState(NamedTuple):
    """What an agent's move leaves for its next."""

    kind: str  # the agent's class, since its memory means nothing to another
    memory: Any  # the `state` that its `predict` returned
    generators: list[Any]  # the state of each NumPy generator among its attributes


class LiveAgent:
    """An agent whose state the caller keeps. `move` reads what the market shows."""

    def __init__(self, player: Player, market: LiveMarket) -> None:
        self._act = player.act
        self._market = market
        self._wrapped = None if player.is_bare else _WrappedInputs(player.wrappers, market)
        owners = [owner_of(member) for member in player.members]
        held = [value for owner in owners for value in getattr(owner, "__dict__", {}).values()]
        self._generators = [value.bit_generator for value in held if isinstance(value, np.random.Generator)]
        self._kind = type(owners[0]).__name__
        self._first = self._state(None)

    def move(self, step: int, last: AgentState | None, goes_on: bool) -> tuple[Moves, AgentState]:
        """The agent's move, as a batch of one, and its state after it.

        Unless it `goes_on` from its own last move, its wrappers and attributes start a new episode.
        """
        market, wrapped = self._market, self._wrapped
        if last is None or last.kind != self._kind:
            last = self._first
        for generator, state in zip(self._generators, last.generators, strict=False):
            generator.state = state
        starts = np.full(wrapped.batch.count if wrapped else 1, not goes_on and last.memory is None)
        if wrapped is None:
            actions, memory = self._act(market.observations(), market.masks, last.memory, starts)
            return market.scenario.actions.decode(actions, 1), self._state(memory)
        actions, memory = self._act(wrapped.observe(step, goes_on), wrapped.batch.masks, last.memory, starts)
        return wrapped.decode(actions), self._state(memory)

    def _state(self, memory: Any) -> AgentState:
        return AgentState(self._kind, memory, [generator.state for generator in self._generators])


class _MarketView:
    """The live market as a wrapped environment sees it. A reset or a step changes nothing, and moves are noted."""

    def __init__(self, market: LiveMarket) -> None:
        self._market = market
        self.moves: list[list[list[int]]] = []
        self.steps = 0
        self.keys = market.keys_at(0)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._market, name)

    @property
    def state(self) -> State:
        """With the key of the episode, which fixes the order in which stations wake, and not that of the auction."""
        return self._market.state._replace(keys=self.keys)

    def reset(self, *arguments: Any) -> None:
        self.moves.clear()

    def step(self, moves: Moves) -> int:
        self.moves.append(moves.tolist())
        return 0


class _WrappedInputs:
    """Observations under wrappers that have a memory, such as a frame stack, or in the PettingZoo form.

    An environment's step returns the next users, who are not known until the next call. So the wrappers take each
    step one call late. They start a new episode at each horizon, as they did in training.
    """

    def __init__(self, wrappers: Wrappers, market: LiveMarket) -> None:
        self._market = market
        self._is_per_station = wrappers.per_station
        views = [_MarketView(market) for _ in range(wrappers.markets(market.scenario) or 1)]
        self._view = views[0]  # any others are padding
        self.batch = WrappedBatch(wrappers, market.scenario, markets=views)
        self._episode = self._steps_taken = 0
        self._actions: Any = None  # that the wrappers have yet to take
        self._try_actions()

    def observe(self, step: int, goes_on: bool) -> Any:
        scenario = self._market.scenario
        actions, self._actions = self._actions if goes_on else None, None
        episode = step // scenario.steps
        self._steps_taken += 1
        if actions is None or episode != self._episode or self._steps_taken == scenario.steps:
            self._episode = episode
            self._steps_taken = 0
            self._view.keys = self._market.keys_at(episode * scenario.horizon)
            self._wake_order = wake_order(scenario, self._view.keys[0])
            return self.batch.reset(0)
        self._view.moves.clear()
        observations, _ = self.batch.step(actions)
        if self._view.moves != [self._moves_of(actions).tolist()]:
            raise ValueError(_CHANGES_ACTIONS)
        return observations

    def decode(self, actions: Any) -> Moves:
        moves = self._moves_of(actions)
        self._actions = actions
        return moves

    def _moves_of(self, actions: Any) -> Moves:
        scenario = self._market.scenario
        if not self._is_per_station:
            return scenario.actions.decode(actions[:1], 1)
        woken = self._wake_order[self._market.steps_taken()]
        action = whole("the action", np.asarray(actions[woken.item()]).tolist(), 0, 2 * scenario.stations)
        return moves_of(np.array([action]), woken, scenario.stations)

    def _try_actions(self) -> None:
        """Refuse wrappers that change actions now, rather than after a wrong advice."""
        scenario = self._market.scenario
        space = station_spaces(scenario)[1] if self._is_per_station else scenario.actions.space()
        if self.batch.action_space != space:
            raise ValueError(_CHANGES_ACTIONS)
        space.seed(0)
        self._market.show(np.zeros(0, ROW), scenario.usual_start, 0)
        for _ in range(_TRIAL_STEPS):
            self.observe(0, goes_on=True)
            self.decode(np.array([space.sample()] * self.batch.count))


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


def _encoded(array: Any) -> dict[str, Any]:
    if not isinstance(array, np.ndarray | np.generic) or array.dtype.hasobject:
        raise TypeError(f"{type(array).__name__} is no array of plain values")
    return {_ARRAY: b64encode(array.tobytes()).decode(), "dtype": dtype_to_descr(array.dtype), "shape": array.shape}


def _decoded(entries: dict[str, Any]) -> Any:
    if _ARRAY not in entries:
        return entries
    values = np.frombuffer(bytearray(b64decode(entries[_ARRAY])), descr_to_dtype(entries["dtype"]))
    return values.reshape(entries["shape"])
