"""Ask an agent for its move in a live market, through the wrappers that it was trained under."""

from collections.abc import Callable
from typing import Any

import numpy as np

from vmshare_baselines.protocol.rollout import EpisodeTotals
from vmshare_env.arrays import Masks, Moves
from vmshare_env.checks import whole
from vmshare_env.engine.live import LiveMarket
from vmshare_env.kernel.state import ROW
from vmshare_env.model.station_view import moves_of, station_spaces, wake_order
from vmshare_train.adapters.adapter import AgentAdapter
from vmshare_train.adapters.wrapped_batch import WrappedBatch, WrapperSetup
from vmshare_train.adapters.wrapped_envs import WrappedEnvs, WrappedStationEnvs

_TRIAL_STEPS = 8
_CHANGES_ACTIONS = (
    "its wrappers change its actions, or repeat or skip steps, so a controller cannot tell its move from its action: "
    "give a function from the observation to the environment's own action"
)


class LiveAgent:
    """An agent and its memory. `move` reads what the market shows."""

    def __init__(self, adapter: AgentAdapter, market: LiveMarket) -> None:
        self._act = adapter.act()
        self._inputs = _BareInputs(market) if adapter.transforms is not None else _WrappedInputs(adapter.setup, market)
        self.reset()

    def reset(self) -> None:
        self._memory = None
        self._is_new = True
        self._inputs.restart()

    def move(self, step: int) -> Moves:
        """The agent's move, as a batch of one."""
        inputs = self._inputs
        starts = np.full(inputs.count, self._is_new)
        actions, memory = self._act(inputs.observe(step), inputs.masks, self._memory, starts)
        moves = inputs.decode(actions)
        self._memory = memory
        self._is_new = False
        return moves


class _BareInputs:
    """The market's own observations and actions."""

    count = 1

    def __init__(self, market: LiveMarket) -> None:
        self._market = market
        self.masks: Callable[[], Masks] = market.masks

    def restart(self) -> None:
        """Nothing is kept."""

    def observe(self, step: int) -> Any:
        return self._market.observations()

    def decode(self, actions: Any) -> Moves:
        return self._market.scenario.actions.decode(actions, 1)


class _MarketView:
    """The live market as a wrapped environment sees it. A reset or a step changes nothing, and moves are noted."""

    def __init__(self, market: LiveMarket) -> None:
        self._market = market
        self.moves: list[list[list[int]]] = []
        self.steps = 0

    def __getattr__(self, name: str) -> Any:
        return getattr(self._market, name)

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

    def __init__(self, setup: WrapperSetup, market: LiveMarket) -> None:
        scenario = market.scenario
        self._market = market
        self._is_per_station = setup.per_station
        views = [_MarketView(market) for _ in range(setup.markets(scenario) or 1)]
        self._view = views[0]  # any others are padding
        kind = WrappedStationEnvs if setup.per_station else WrappedEnvs
        envs = kind(scenario, setup.wrapper, len(views), EpisodeTotals.empty(scenario, 1), range(0), views)
        self._batch = WrappedBatch(envs, setup.vec_wrapper)
        self.count = self._batch.count
        self.masks: Callable[[], Masks] = self._batch.masks
        self._episode = self._steps_taken = 0
        self.restart()
        self._try_actions()

    def restart(self) -> None:
        self._actions: Any = None  # that the wrappers have yet to take

    def observe(self, step: int) -> Any:
        scenario = self._market.scenario
        actions, self._actions = self._actions, None
        episode = step // scenario.steps
        self._steps_taken += 1
        if actions is None or episode != self._episode or self._steps_taken == scenario.steps:
            self._episode = episode
            self._steps_taken = 0
            self._wake_order = wake_order(scenario, self._market.state.keys[0])
            return self._batch.reset(0)
        self._view.moves.clear()
        observations, _ = self._batch.step(actions)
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
        if self._batch.action_space != space:
            raise ValueError(_CHANGES_ACTIONS)
        space.seed(0)
        self._market.show(np.zeros(0, ROW), scenario.usual_start, 0)
        for _ in range(_TRIAL_STEPS):
            self.observe(0)
            self.decode(np.array([space.sample()] * self.count))
