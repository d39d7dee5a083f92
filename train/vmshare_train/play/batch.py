"""A batch of episodes under an agent's own wrappers. The true rewards are recorded beneath them.

The wrappers get an environment of the training days, whose simulator and seed are hidden, so none can read the future.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from vmshare_baselines.protocol import EpisodeTotals, Purpose
from vmshare_env import Scenario, multiagent
from vmshare_env.arrays import Ints, Masks, Moves
from vmshare_env.checks import needs_extra
from vmshare_env.engine.markets import Markets
from vmshare_env.env_mixin import hide_future, hide_seed
from vmshare_env.wrapper_stack import Layer, Role, WrapperStack, is_remote
from vmshare_env.wrappers import MarketContext, ScaledObservation
from vmshare_train.play.wrapped import Wrapper

# Their `observation` works on a batch, row by row.
_POINTWISE = (ScaledObservation, MarketContext, gym.wrappers.NormalizeObservation)


@dataclass(frozen=True)
class Wrappers:
    """What an agent plays under. `width` is the number of rows, if `vec_wrapper` serves only one number."""

    wrapper: Wrapper | None = None
    vec_wrapper: Wrapper | None = None
    per_station: bool = False
    width: int | None = None

    def markets(self, scenario: Scenario) -> int | None:
        """How many markets a batch must hold, or None if any number will do."""
        return self.width and self.width // (scenario.stations if self.per_station else 1)


class _Row(NamedTuple):
    """What a step gives one agent: that of a Gymnasium environment, or a station."""

    observation: Any
    reward: float
    ended: bool
    info: dict[str, Any]


class WrappedBatch:
    """`count` episodes under `wrappers`, padded to the width that those need. They fill any `totals`.

    Running statistics are frozen, so that all episodes are normalised alike and the caller's do not change.

    Attributes:
        count: the rows of its observations: one for each environment, or for each station of each.
        markets: the market of each environment. Given ones replace the simulator's.
        layers: the wrappers, the outermost first.
    """

    def __init__(
        self,
        wrappers: Wrappers,
        scenario: Scenario,
        count: int = 1,
        totals: EpisodeTotals | None = None,
        first_episode: int = 0,
        markets: Sequence[Any] = (),
    ) -> None:
        width = wrappers.markets(scenario) or count
        self.markets: list[Any] = list(markets) or [
            _TestMarket(scenario, totals if n < count else None, first_episode + n) for n in range(width)
        ]
        self._envs = envs = WrappedEnvs(wrappers, scenario, self.markets)
        self.count = envs.count
        self._vector = None
        if wrappers.vec_wrapper:
            with needs_extra("train"):
                from vmshare_train.play.sb3_wrappers import BatchVecEnv
            self._vector = wrappers.vec_wrapper(BatchVecEnv(envs))
        self.observation_space = (self._vector or envs).observation_space
        self.action_space = (self._vector or envs).action_space
        self.layers, self._base, *_ = WrapperStack.of(self._vector or envs.envs[0])
        layers = [*self.layers, *(layer for env in envs.envs[1:] for layer in WrapperStack.of(env).layers)]
        self._switches = [(layer.wrapper, name) for layer in layers if (name := _update_switch(layer))]

    def reset(self, first_seed: int) -> Any:
        if self._base is not self._envs.bare[0] and (hasattr(self._base, "markets") or is_remote(self._base)):
            raise ValueError("its wrapper returns another environment: it must wrap the one that it is given")
        for n, (bare, market) in enumerate(zip(self._envs.bare, self.markets, strict=True)):
            market.wanted_seed = first_seed + n
            stand_in = hide_seed(bare, first_seed)
        with self._frozen():
            if self._vector is None:
                return self._envs.reset(stand_in)
            self._vector.seed(stand_in)
            return self._vector.reset()

    def step(self, actions: Any) -> tuple[Any, bool]:
        with self._frozen():
            observations, *_ = (self._vector or self._envs).step(actions)
        return observations, self._envs.have_ended()

    def masks(self) -> Masks:
        return np.array(self._vector.env_method("action_masks")) if self._vector else self._envs.masks()

    def as_transforms(self) -> list[Callable[[Any], Any]] | None:
        """The wrappers as functions of a batch of observations, if that is all they are: bare markets are faster."""
        transforms = []
        for layer in reversed(self.layers):
            if layer.role is Role.OBSERVATION and layer.name == "VecNormalize":
                transforms.append(layer.wrapper.normalize_obs)
            elif type(layer.wrapper) in _POINTWISE:
                transforms.append(self._frozen()(layer.wrapper.observation))
            elif layer.role not in (Role.PASSIVE, Role.REWARD):
                return None
        return None if self._envs.per_station else transforms

    @contextmanager
    def _frozen(self) -> Iterator[None]:
        """Only for the length of a call, since a wrapper may be the caller's own."""
        with ExitStack() as undo:
            for wrapper, name in self._switches:
                undo.callback(setattr, wrapper, name, getattr(wrapper, name))
                setattr(wrapper, name, False)
            yield


class WrappedEnvs:
    """A Gymnasium or PettingZoo environment for each market, stepped side by side. A vector wrapper wraps these."""

    def __init__(self, wrappers: Wrappers, scenario: Scenario, markets: Sequence[Any]) -> None:
        self.scenario = Purpose.TRAIN.scenario(scenario)
        self.per_station = wrappers.per_station
        self.count = len(markets) * (scenario.stations if self.per_station else 1)
        self._markets = markets
        self._steps = scenario.steps
        self.bare = [self._hiding(market) for market in markets]
        self.envs = list(map(wrappers.wrapper, self.bare)) if wrappers.wrapper else self.bare
        first = self.envs[0]
        self.observation_space, self.action_space = (
            space(first.possible_agents[0]) if self.per_station else space
            for space in (first.observation_space, first.action_space)
        )

    def reset(self, first_seed: int) -> Any:
        self._last = [self._rows(env, *env.reset(seed=first_seed + n)) for n, env in enumerate(self.envs)]
        return _stacked([row.observation for rows in self._last for row in rows])

    def step(self, actions: Any) -> Any:
        """As a `VecEnv`'s. An environment that has ended repeats its last step: a wrapper may skip steps in some."""
        if len(actions) != self.count:
            raise ValueError(f"it gave {len(actions)} actions for {self.count} observations")
        for n, (env, market, rows) in enumerate(zip(self.envs, self._markets, self._last, strict=True)):
            if rows[0].ended:
                continue
            own = actions[n * len(rows) : (n + 1) * len(rows)]
            action = dict(zip(env.possible_agents, own, strict=True)) if self.per_station else own[0]
            observation, *outcome, info = env.step(action)
            self._last[n] = self._rows(env, observation, info, *outcome)
            if self._last[n][0].ended and market.steps != self._steps:
                raise ValueError(f"the wrappers ended an episode after {market.steps} of its {self._steps} steps")
        observations, rewards, ended, infos = zip(*(row for rows in self._last for row in rows), strict=True)
        return _stacked(observations), np.array(rewards, np.float32), np.array(ended), list(map(dict, infos))

    def have_ended(self) -> bool:
        return all(rows[0].ended for rows in self._last)

    def masks(self) -> Masks:
        if self.per_station:
            return np.array([row.info["action_mask"] for rows in self._last for row in rows], bool)
        return np.array([env.get_wrapper_attr("action_masks")() for env in self.envs])

    def _hiding(self, market: Any) -> Any:
        env: Any
        if self.per_station:
            env = multiagent.parallel_env(self.scenario.preset, **self.scenario.settings)
        else:
            env = self.scenario.make()
            env.spec.horizon = self._steps  # a test episode may be longer than those of training
        hide_future(env, market)
        return env

    def _rows(self, env: Any, *returned: Any) -> list[_Row]:
        """From an observation and an info, and after a step its reward and flags. PettingZoo's are dicts by station."""
        if self.per_station:
            return [_row(*(part[name] for part in returned)) for name in env.possible_agents]
        return [_row(*returned)]


class _TestMarket(Markets):
    """One market that adds its steps to any `totals`, and refuses to play any episode but that of `wanted_seed`."""

    wanted_seed: int | None = None
    steps = 0
    _is_as_wanted = False

    def __init__(self, scenario: Scenario, totals: EpisodeTotals | None, episode: int) -> None:
        super().__init__(scenario, 1)
        self._totals = totals
        self._episode = episode

    def reset(self, seed: Any = None, options: Mapping[str, Any] | None = None, which: Ints | None = None) -> None:
        self._is_as_wanted = seed == self.wanted_seed and not options and self.steps == 0
        super().reset(seed, options, which)

    def step(self, moves: Moves) -> int:
        if not self._is_as_wanted:
            raise ValueError("its wrappers change the test's episodes: they must reset once, with the seed as given")
        ended = super().step(moves)
        self.steps += 1
        if self._totals:
            self._totals.add(self, self._episode)
        return ended


def _stacked(observations: Sequence[Any]) -> Any:
    """Observations as one batch, which for dicts and tuples is a dict or tuple of batches."""
    first = observations[0]
    if isinstance(first, Mapping):
        return {key: _stacked([one[key] for one in observations]) for key in first}
    if isinstance(first, tuple):
        return tuple(map(_stacked, zip(*observations, strict=True)))
    return np.array(observations)


def _row(observation: Any, info: Any, reward: float = 0.0, terminated: bool = False, truncated: bool = False) -> _Row:
    return _Row(observation, reward, terminated or truncated, info)


def _update_switch(layer: Layer) -> str | None:
    """The attribute that lets a normalising wrapper update its statistics."""
    if hasattr(type(layer.wrapper), "update_running_mean"):
        return "update_running_mean"
    return "training" if layer.is_batched and "ret_rms" in vars(layer.wrapper) else None
