"""The environment as a native Stable-Baselines3 `VecEnv`."""

import time
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from vmshare_env.arrays import Array, Floats, Ints, Masks, Observations
from vmshare_env.engine.markets import Markets
from vmshare_env.model.presets import DEFAULTS
from vmshare_env.model.rules import SupportedRules
from vmshare_env.model.scenario import Scenario
from vmshare_env.viewer import METADATA, Viewer
from vmshare_env.wrappers.scaled import Scaling
from vmshare_env.wrappers.shaping import Shaping

_WHOLE = -1  # as an episode's length: it is not cut short
_FIXED = {"scenario", "markets", "num_envs", "shaping", "step_gamma", "scaled", "staggered", "max_episode_steps"}
_RULES = SupportedRules(
    "make_vec_env", "capacity", "missing_links", "moves_per_auction", "own_auction", "migration_time", "move_budget"
)


class VMShareVecEnv(VecEnv):
    """`n_envs` copies in one compiled step, with exactly the episodes of a `DummyVecEnv`. See `make_vec_env`.

    Attributes:
        shaping: the discount of `ShapedReward`, which is per auction, or None.
        step_gamma: the discount per step that a learner then needs, or None.
        scaled: whether observations are those of `ScaledObservation`.
    """

    def __init__(
        self,
        scenario: Scenario,
        n_envs: int,
        *,
        shaping: float | None = None,
        scaled: bool = False,
        staggered: bool = False,
        max_episode_steps: int | None = None,
    ) -> None:
        _RULES.check(scenario.rules)
        self.scenario = scenario
        # Pictures cost nothing until they are asked for. `render("human")` shows them, as in any VecEnv.
        self.render_mode = "rgb_array"
        self.markets = Markets(scenario, n_envs, max_episode_steps)
        self.shaping = shaping
        self.scaled = _flag("scaled", scaled)
        self.staggered = _flag("staggered", staggered)
        self._shaping = None if shaping is None else Shaping(scenario, self.markets.count, shaping)
        self.step_gamma = self._shaping.step_gamma if self._shaping else None
        self._scaling = Scaling(scenario) if scaled else None
        space = self._scaling.space if self._scaling else scenario.observation_space()
        super().__init__(self.markets.count, space, scenario.actions.space())
        self.metadata = dict(METADATA)
        self._created = time.time()

    def reset(self) -> Observations:
        if any(self._options):
            for n, options in enumerate(self._options):
                self.markets.reset(self._seeds, options, np.array([n]))
        else:
            self.markets.reset(self._seeds)
        self._reset_seeds()
        self._reset_options()
        everyone = np.arange(self.num_envs)
        self.reset_infos = [{} for _ in everyone]
        self._lengths = np.zeros(self.num_envs, np.int64)
        self._begin(everyone)
        if self.staggered:
            self._lengths = 1 + everyone * self.markets.last_step // self.num_envs
        return self._observations()

    def step_async(self, actions: Ints) -> None:
        self.moves = self.scenario.actions.decode(actions, self.num_envs)

    def step_wait(self) -> VecEnvStepReturn:
        markets = self.markets
        markets.step(self.moves)
        rewards = self.paid(markets.rewards)
        ended = markets.ended() | (markets.steps_taken() == self._lengths)
        infos = self.step_infos()
        if ended.any():
            which = np.flatnonzero(ended)
            final = self._observations()
            for n in which.tolist():
                infos[n]["terminal_observation"] = final[n]
                # Shaped rewards already hold the rest of the episode, so they are not bootstrapped.
                is_terminal = markets.end_is_terminal and markets.state.ended.item(n)
                infos[n]["TimeLimit.truncated"] = self._shaping is None and not is_terminal
                if markets.state.ended[n]:  # the return of a shortened first episode would mislead
                    infos[n]["episode"] = self._summary(n)
            markets.reset(which=which)
            self._begin(which)
        return self._observations(), rewards.astype(np.float32), ended, infos

    def paid(self, true_rewards: Floats) -> Floats:
        """What the learner is paid for the step just played."""
        if self._shaping is None:
            return true_rewards.copy()
        return self._shaping.pay(self.markets.state.placement, self.markets.costs)

    def step_infos(self) -> list[dict[str, Any]]:
        """Each copy's `info` of the step just played."""
        columns: dict[str, Sequence[Any]] = {"TimeLimit.truncated": [False] * self.num_envs}
        for key, array in self.markets.infos().items():
            columns[key] = array.tolist() if array.ndim == 1 else list(array)
        return [dict(zip(columns, values, strict=False)) for values in zip(*columns.values(), strict=True)]

    def action_masks(self) -> Masks:
        return self.markets.masks()

    def get_images(self) -> list[Array]:
        viewer = Viewer(self.markets, "rgb_array")
        return [viewer.picture(n) for n in range(self.num_envs)]

    def close(self) -> None:
        """Nothing is held open."""

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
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
            return [self.markets.curves(n) for n in self._get_indices(indices)]
        raise AttributeError(f"the environments have no method {method_name!r}")

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        # It logs episodes as a Monitor does, so `evaluate_policy` reports true returns, also under shaping.
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]

    def _begin(self, which: Ints) -> None:
        self._lengths[which] = _WHOLE
        for n in which.tolist():
            self.reset_infos[n] = self.markets.info(n)
            if self._shaping:
                self._shaping.begin(n, self.markets, n)

    def _observations(self) -> Observations:
        observations = self.markets.observations()
        return self._scaling(observations) if self._scaling else observations

    def _summary(self, n: int) -> dict[str, Any]:
        """What `Monitor` logs of an episode, in true money. A model's zip keeps these, and so tells of shaping."""
        true_return = self.markets.returns().item(n)
        summary = {"r": round(true_return, 6), "l": self.markets.last_step, "t": round(time.time() - self._created, 6)}
        return summary | {"shaped": self._shaping is not None}


def _flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}")
    return bool(value)
