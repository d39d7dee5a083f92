"""Environments under an agent's own wrappers, stepped side by side. The true rewards are recorded beneath them.

The wrappers get an environment of the training days, whose simulator and seed are hidden, so none can read the future.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from vmshare_baselines.protocol.rollout import EpisodeTotals
from vmshare_baselines.protocol.seeds import Purpose
from vmshare_env import Scenario, multiagent
from vmshare_env.arrays import Bools, Floats, Ints, Masks, Moves
from vmshare_env.engine.markets import Markets
from vmshare_env.env_mixin import hide_future, hide_seed
from vmshare_env.wrapper_stack import WrapperStack, is_remote


class _RecordedMarket(Markets):
    """One market that adds its steps to a record, and refuses to play any episode but that of `wanted_seed`."""

    def __init__(self, scenario: Scenario, record: EpisodeTotals | None, episode: int) -> None:
        super().__init__(scenario, 1)
        self.wanted_seed: int | None = None
        self.steps = 0
        self._record = record
        self._episode = episode
        self._is_as_wanted = False

    def reset(self, seed: Any = None, options: Mapping[str, Any] | None = None, which: Ints | None = None) -> None:
        self._is_as_wanted = seed == self.wanted_seed and not options and self.steps == 0
        super().reset(seed, options, which)

    def step(self, moves: Moves) -> int:
        if not self._is_as_wanted:
            raise ValueError("its wrappers change the test's episodes: they must reset once, with the seed as given")
        ended = super().step(moves)
        self.steps += 1
        if self._record:
            self._record.add(self, self._episode)
        return ended


class Steps(NamedTuple):
    """What a `VecEnv` returns, with a row for each agent."""

    observations: Any
    rewards: Floats
    ended: Bools
    infos: list[dict[str, Any]]


class WrappedEnvs:
    """A batch of `width` Gymnasium environments. The first ones record `episodes`, and any others are padding.

    `markets`, one for each environment, replace those that record.
    """

    def __init__(
        self,
        scenario: Scenario,
        wrapper: Callable[[Any], Any] | None,
        width: int,
        record: EpisodeTotals,
        episodes: range,
        markets: Sequence[Any] = (),
    ) -> None:
        self.scenario = Purpose.TRAIN.scenario(scenario)
        self._steps = scenario.steps
        self._markets = []
        self._bare_envs = [self._make() for _ in range(width)]
        for n, bare in enumerate(self._bare_envs):
            own_record = record if n < len(episodes) else None
            self._markets.append(markets[n] if markets else _RecordedMarket(scenario, own_record, episodes.start + n))
            hide_future(bare, self._markets[n])
        self.envs = list(map(wrapper, self._bare_envs)) if wrapper else self._bare_envs
        self.rows = width * self._rows_per_env()
        self.observation_space, self.action_space = self._spaces(self.envs[0])

    def choose_episodes(self, first_seed: int) -> int:
        """Allow only the episodes of `first_seed` and the next seeds. Return the seed to give to `reset` for them."""
        for n, (bare, market) in enumerate(zip(self._bare_envs, self._markets, strict=True)):
            market.wanted_seed = first_seed + n
            stand_in = hide_seed(bare, first_seed)
        return stand_in

    def reset(self, first_seed: int) -> Any:
        self._last = [self._reset(env, first_seed + n) for n, env in enumerate(self.envs)]
        return self._gathered().observations

    def step(self, actions: Any) -> Steps:
        """An environment that has ended repeats its last step, since a wrapper may skip steps in only some."""
        rows = self._rows_per_env()
        if len(actions) != self.rows:
            raise ValueError(f"it gave {len(actions)} actions for {self.rows} observations")
        for n, (env, market) in enumerate(zip(self.envs, self._markets, strict=True)):
            if self._last[n][0].ended:
                continue
            self._last[n] = self._step(env, actions[n * rows : (n + 1) * rows])
            if self._last[n][0].ended and market.steps != self._steps:
                steps = f"{market.steps} of its {self._steps} steps"
                raise ValueError(f"the wrappers ended an episode after {steps}")
        return self._gathered()

    def is_under(self, wrapped: Any) -> bool:
        """False if `wrapped` evidently plays other markets than these."""
        base = WrapperStack.of(wrapped).base
        return base is self._bare_envs[0] or not (hasattr(base, "markets") or is_remote(base))

    @property
    def has_ended(self) -> bool:
        return all(rows[0].ended for rows in self._last)

    def masks(self) -> Masks:
        return np.array([env.get_wrapper_attr("action_masks")() for env in self.envs])

    def _gathered(self) -> Steps:
        observations, rewards, ended, infos = zip(*(row for rows in self._last for row in rows), strict=True)
        return Steps(stacked(observations), np.array(rewards, np.float32), np.array(ended), list(map(dict, infos)))

    def _make(self) -> Any:
        env = self.scenario.make()
        env.spec.horizon = self._steps  # a test episode may be longer than those of training
        return env

    def _rows_per_env(self) -> int:
        return 1

    def _spaces(self, env: Any) -> tuple[Any, Any]:
        return env.observation_space, env.action_space

    def _reset(self, env: Any, seed: int) -> list["_Row"]:
        observation, info = env.reset(seed=seed)
        return [_Row(observation, 0.0, False, info)]

    def _step(self, env: Any, actions: Any) -> list["_Row"]:
        observation, reward, terminated, truncated, info = env.step(actions[0])
        return [_Row(observation, reward, terminated or truncated, info)]


class WrappedStationEnvs(WrappedEnvs):
    """PettingZoo environments, with a row for each station of each."""

    def masks(self) -> Masks:
        return np.array([row.info["action_mask"] for rows in self._last for row in rows], bool)

    def _make(self) -> Any:
        return multiagent.parallel_env(self.scenario.preset, **self.scenario.settings)

    def _rows_per_env(self) -> int:
        return self.scenario.stations

    def _spaces(self, env: Any) -> tuple[Any, Any]:
        first = env.possible_agents[0]
        return env.observation_space(first), env.action_space(first)

    def _reset(self, env: Any, seed: int) -> list["_Row"]:
        observations, infos = env.reset(seed=seed)
        return [_Row(observations[name], 0.0, False, infos[name]) for name in env.possible_agents]

    def _step(self, env: Any, actions: Any) -> list["_Row"]:
        names = env.possible_agents
        observations, rewards, terminated, truncated, infos = env.step(dict(zip(names, actions, strict=True)))
        ended = terminated[names[0]] or truncated[names[0]]
        return [_Row(observations[name], rewards[name], ended, infos[name]) for name in names]


class _Row(NamedTuple):
    observation: Any
    reward: float
    ended: bool
    info: dict[str, Any]


def stacked(observations: Sequence[Any]) -> Any:
    """Observations as one batch, which for dicts and tuples is a dict or tuple of batches."""
    first = observations[0]
    if isinstance(first, Mapping):
        return {key: stacked([one[key] for one in observations]) for key in first}
    if isinstance(first, tuple):
        return tuple(map(stacked, zip(*observations, strict=True)))
    return np.array(observations)


def rows_of(batch: Any, index: int | slice) -> Any:
    """Some rows of a batch that `stacked` made."""
    if isinstance(batch, Mapping):
        return {key: rows_of(part, index) for key, part in batch.items()}
    if isinstance(batch, tuple):
        return tuple(rows_of(part, index) for part in batch)
    return batch[index]
