"""The environment as a native Stable-Baselines3 `VecEnv`."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from vmshare_env.arrays import Array, Ints, Masks, Observations
from vmshare_env.engine.markets import Markets
from vmshare_env.model.scenario import Scenario
from vmshare_env.viewer import METADATA, Viewer


class VMShareVecEnv(VecEnv):
    """`n_envs` copies in one compiled step, with exactly the episodes of a `DummyVecEnv`."""

    def __init__(self, scenario: Scenario, n_envs: int) -> None:
        self.scenario = scenario
        # Pictures cost nothing until they are asked for. `render("human")` shows them, as in any VecEnv.
        self.render_mode = "rgb_array"
        self.markets = Markets(scenario, n_envs)
        super().__init__(self.markets.count, scenario.observation_space(), scenario.actions.space())
        self.metadata = dict(METADATA)

    def reset(self) -> Observations:
        if any(self._options):
            for n, options in enumerate(self._options):
                self.markets.reset(self._seeds, options, np.array([n]))
        else:
            self.markets.reset(self._seeds)
        self._reset_seeds()
        self._reset_options()
        self.reset_infos = [self.markets.info(n) for n in range(self.num_envs)]
        return self.markets.observations()

    def step_async(self, actions: Ints) -> None:
        self.moves = self.scenario.actions.decode(actions, self.num_envs)

    def step_wait(self) -> VecEnvStepReturn:
        markets = self.markets
        markets.step(self.moves)
        rewards = markets.rewards.astype(np.float32)
        ended = markets.ended()
        infos = self._infos()
        if ended.any():
            which = np.flatnonzero(ended)
            final = markets.observations()
            markets.reset(which=which)
            for n in which.tolist():
                infos[n]["terminal_observation"] = final[n]
                infos[n]["TimeLimit.truncated"] = True
                self.reset_infos[n] = markets.info(n)
        return markets.observations(), rewards, ended, infos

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
        if indices is not None:
            raise ValueError("the copies share their attributes, so indices must be None")
        setattr(self, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        if method_name == "action_masks":
            masks = self.action_masks()
            return list(masks if indices is None else masks[list(self._get_indices(indices))])
        if method_name == "revenue_curves":
            return [self.markets.curves(n) for n in self._get_indices(indices)]
        raise AttributeError(f"the environments have no method {method_name!r}")

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def _infos(self) -> list[dict[str, Any]]:
        columns: dict[str, Sequence[Any]] = {"TimeLimit.truncated": [False] * self.num_envs}
        for key, array in self.markets.infos().items():
            columns[key] = array.tolist() if array.ndim == 1 else list(array)
        return [dict(zip(columns, values, strict=False)) for values in zip(*columns.values(), strict=True)]
