"""The environment as a native Stable-Baselines3 `VecEnv`."""

import time
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from vmshare_env.arrays import Array, Ints, Masks, Observations
from vmshare_env.engine.markets import MarketMix
from vmshare_env.model.presets import DEFAULTS
from vmshare_env.model.scenario import Scenario
from vmshare_env.model.space_note import noted
from vmshare_env.viewer import METADATA, Viewer
from vmshare_env.wrappers.context import context_within, space_with_context, with_context
from vmshare_env.wrappers.scaled import MixScaling
from vmshare_env.wrappers.shaped import Shaping, discounts_per_auction, shaping_for

_WHOLE = -1  # as an episode's length: it is not cut short
_FIXED = {
    *("scenario", "scenarios", "markets", "num_envs", "max_episode_steps"),
    *("shaping", "step_gamma", "scaled", "context", "staggered"),
}


class VMShareVecEnv(VecEnv):
    """`n_envs` copies of one market or several, with exactly the episodes of a `DummyVecEnv`. See `make_vec_env`.

    Attributes:
        scenarios: all the markets. `scenario` is the first, and `get_attr("scenario")` gives each copy's.
        shaping: the discount of `ShapedReward`, which is per auction, or None.
        step_gamma: the discount per step that a learner then needs, or None.
        scaled: whether observations are those of `ScaledObservation`.
        context: whether they have the columns of `MarketContext`.
    """

    def __init__(
        self,
        scenario: Scenario | Sequence[Scenario],
        n_envs: int,
        *,
        shaping: float | None = None,
        scaled: bool = False,
        context: bool = False,
        staggered: bool = False,
        max_episode_steps: int | None = None,
    ) -> None:
        self.scenarios = scenarios = (scenario,) if isinstance(scenario, Scenario) else tuple(scenario)
        self.scenario = scenarios[0]
        # Pictures cost nothing until they are asked for. `render("human")` shows them, as in any VecEnv.
        self.render_mode = "rgb_array"
        self._mix = mix = MarketMix(scenarios, n_envs, max_episode_steps)
        if len(scenarios) == 1:
            self.markets = mix.groups[0]
        self.shaping = shaping
        self.scaled = _flag("scaled", scaled)
        self.context = _flag("context", context)
        self.staggered = _flag("staggered", staggered)
        self._gammas = [] if shaping is None else discounts_per_auction(shaping, scenarios)
        self._shapings = [self._new_shaping(g) for g in range(len(mix.groups))] if self._gammas else []
        self.step_gamma = self._shapings[0].step_gamma if self._shapings else None
        self._scaling = MixScaling(scenarios) if scaled else None
        self._contexts = np.array([context_within(one, max_episode_steps) for one in scenarios]) if context else None
        space = self._scaling.space if self._scaling else self.scenario.observation_space()
        if context:
            space = space_with_context(space, self.scenario)
        super().__init__(mix.count, noted(space, self.scenario), noted(self.scenario.actions.space(), self.scenario))
        self.metadata = dict(METADATA)
        self._created = time.time()

    @property
    def market_of_copy(self) -> Ints:
        """The index in `scenarios` of the market that each copy is playing."""
        return self._mix.playing.copy()

    def reset(self) -> Observations:
        everyone = np.arange(self.num_envs)
        if any(self._options):
            for n, options in enumerate(self._options):
                self._mix.reset(np.array([n]), self._seeds, options)
        else:
            self._mix.reset(everyone, self._seeds)
        self._reset_seeds()
        self._reset_options()
        self.reset_infos = [{} for _ in everyone]
        self._lengths = np.zeros(self.num_envs, np.int64)
        self._begin(everyone)
        if self.staggered:
            steps = self._mix.join(np.full(markets.count, markets.last_step) for markets in self._mix.groups)
            self._lengths = 1 + everyone * steps // self.num_envs
        return self._observations()

    def step_async(self, actions: Ints) -> None:
        self._moves = self.scenario.actions.decode(actions, self.num_envs)

    def step_wait(self) -> VecEnvStepReturn:
        mix = self._mix
        mix.step(self._moves)
        if self._shapings:
            groups = zip(self._shapings, mix.groups, strict=True)
            rewards = mix.join(shaping.pay(markets.state.placement, markets.costs) for shaping, markets in groups)
        else:
            rewards = mix.join(markets.rewards for markets in mix.groups)
        rewards = rewards.astype(np.float32)  # a copy, since a reset overwrites the markets' own
        ended = mix.join(markets.ended() for markets in mix.groups)
        if self._lengths.max() != _WHOLE:
            ended |= mix.join(markets.steps_taken() for markets in mix.groups) == self._lengths
        infos = self._infos()
        if ended.any():
            which = np.flatnonzero(ended)
            final = self._observations()
            for n in which.tolist():
                infos[n] |= {"terminal_observation": final[n], **self._ending(n)}
            mix.reset(which)
            self._begin(which)
        return self._observations(), rewards, ended, infos

    def action_masks(self) -> Masks:
        return self._mix.join(markets.masks() for markets in self._mix.groups)

    def get_images(self) -> list[Array]:
        viewers = {markets: Viewer(markets, "rgb_array") for markets in self._mix.groups}
        return [viewers[markets].picture(place) for markets, place in map(self._mix.locate, range(self.num_envs))]

    def close(self) -> None:
        """Nothing is held open."""

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        if attr_name == "scenario":
            return [self.scenarios[self._mix.playing[n]] for n in self._get_indices(indices)]
        return [getattr(self, attr_name)] * len(list(self._get_indices(indices)))

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if attr_name in DEFAULTS or attr_name in _FIXED:
            raise ValueError(
                f"{attr_name} is fixed once an environment is made: make a new one with "
                "make_vec_env(env, n_envs, name=value), and pass it to model.set_env"
            )
        if indices is not None:
            raise ValueError("the copies share their attributes, so indices must be None")
        setattr(self, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        if method_name in ("action_masks", "revenue_curves") and (args or kwargs):
            raise TypeError(f"{method_name} takes no arguments; choose the copies with indices=")
        if method_name == "action_masks":
            masks = self.action_masks()
            return list(masks if indices is None else masks[list(self._get_indices(indices))])
        if method_name == "revenue_curves":
            return [markets.curves(place) for markets, place in map(self._mix.locate, self._get_indices(indices))]
        raise AttributeError(f"the environments have no method {method_name!r}")

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        # It logs episodes as a Monitor does, so `evaluate_policy` reports true returns, also under shaping.
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]

    def _new_shaping(self, group: int) -> Shaping:
        markets = self._mix.groups[group]
        return shaping_for(markets.scenario, markets.count, self._gammas[self._mix.playing[group]])

    def _begin(self, which: Ints) -> None:
        mix = self._mix
        self._lengths[which] = _WHOLE
        for n in which.tolist():
            markets, place = mix.locate(n)
            self.reset_infos[n] = markets.info(place)
            if len(self.scenarios) > 1:
                self.reset_infos[n]["market"] = mix.playing.item(n)
            if self._shapings:
                if mix.takes_turns:
                    self._shapings[n] = self._new_shaping(n)
                self._shapings[n % len(mix.groups)].begin(place, markets, place)

    def _infos(self) -> list[dict[str, Any]]:
        """Each copy's `info` of the step just played."""
        columns: dict[str, Sequence[Any]] = {"TimeLimit.truncated": [False] * self.num_envs}
        for key, array in self._mix.infos().items():
            columns[key] = array.tolist() if array.ndim == 1 else list(array)
        if len(self.scenarios) > 1:
            columns["market"] = self._mix.playing.tolist()
        return [dict(zip(columns, values, strict=False)) for values in zip(*columns.values(), strict=True)]

    def _observations(self) -> Observations:
        mix = self._mix
        observations = mix.join(markets.observations() for markets in mix.groups)
        if self._scaling:
            observations = self._scaling(observations, mix.playing)
        if self._contexts is not None:
            observations = with_context(observations, self._contexts.take(mix.playing, axis=0))
        return observations

    def _ending(self, n: int) -> dict[str, Any]:
        """What the last `info` of copy n's episode tells of it. Shaped rewards leave nothing to bootstrap."""
        markets, place = self._mix.locate(n)
        is_shaped = bool(self._shapings)
        if not markets.state.ended[place]:  # the return of a shortened first episode would mislead
            return {"TimeLimit.truncated": not is_shaped}
        # What `Monitor` logs, in true money. A zip keeps these, and so tells how it last trained.
        true_return = markets.returns().item(place)
        episode = {"r": round(true_return, 6), "l": markets.last_step, "t": round(time.time() - self._created, 6)}
        episode |= {"shaped": is_shaped, "max_bid": markets.scenario.max_bid}
        return {"TimeLimit.truncated": not (is_shaped or markets.end_is_terminal), "episode": episode}


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}")
    return bool(value)
