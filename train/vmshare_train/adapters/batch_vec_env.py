"""A batch of test episodes as a `VecEnv`, for an agent's vector wrappers to wrap."""

from typing import Any

import gymnasium as gym
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from vmshare_env.arrays import Masks
from vmshare_train.adapters.acting import rows_of


class BatchVecEnv(DummyVecEnv):
    """It plays one episode in each of the `WrappedEnvs`, and never starts another. A row may be a station."""

    def __init__(self, batch: Any) -> None:
        self._batch = batch
        self.scenario = batch.scenario
        self.envs = batch.envs
        VecEnv.__init__(self, batch.count, batch.observation_space, batch.action_space)

    def reset(self) -> Any:
        return self._batch.reset(self._seeds[0] or 0)

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, infos = self._batch.step(self.actions)
        for n in ended.nonzero()[0]:
            infos[n]["terminal_observation"] = rows_of(observations, n)
        return observations, rewards, ended, infos

    def action_masks(self) -> Masks:
        return self._batch.masks()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        read = getattr if self._batch.per_station else lambda env, name: env.get_wrapper_attr(name)
        return [read(env, attr_name) for env in self._get_target_envs(indices)]

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        if method_name == "action_masks":
            return list(self.action_masks()[list(self._get_indices(indices))])
        return [method(*args, **kwargs) for method in self.get_attr(method_name, indices)]

    def _get_target_envs(self, indices: VecEnvIndices) -> list[gym.Env[Any, Any]]:
        return [self.envs[row * len(self.envs) // self.num_envs] for row in self._get_indices(indices)]
