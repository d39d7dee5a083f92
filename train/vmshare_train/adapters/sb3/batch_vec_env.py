"""A batch of test episodes as a `VecEnv`, for an agent's vector wrappers to wrap."""

from typing import Any

import gymnasium as gym
from stable_baselines3.common.env_util import is_wrapped
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from vmshare_env.arrays import Masks
from vmshare_train.adapters.wrapped_envs import rows_of


class BatchVecEnv(VecEnv):
    """It plays one episode in each environment, and never starts another."""

    def __init__(self, batch: Any) -> None:
        self._batch = batch
        self.scenario = batch.scenario
        self.envs = batch.envs
        super().__init__(batch.rows, batch.observation_space, batch.action_space)

    def reset(self) -> Any:
        return self._batch.reset(self._seeds[0])

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        steps = self._batch.step(self._actions)
        for n in steps.ended.nonzero()[0]:
            steps.infos[n]["terminal_observation"] = rows_of(steps.observations, n)
        return steps

    def action_masks(self) -> Masks:
        return self._batch.masks()

    def close(self) -> None:
        """Nothing is held open."""

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [_attribute(env, attr_name) for env in self._chosen(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        for env in self._chosen(indices):
            setattr(env, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        if method_name == "action_masks":
            return list(self.action_masks()[list(self._get_indices(indices))])
        return [method(*args, **kwargs) for method in self.get_attr(method_name, indices)]

    def env_is_wrapped(self, wrapper_class: type[gym.Wrapper], indices: VecEnvIndices = None) -> list[bool]:
        return [is_wrapped(env, wrapper_class) for env in self._chosen(indices)]

    def _chosen(self, indices: VecEnvIndices) -> list[Any]:
        rows_per_env = self.num_envs // len(self.envs)
        return [self.envs[row // rows_per_env] for row in self._get_indices(indices)]


def _attribute(env: Any, name: str) -> Any:
    return env.get_wrapper_attr(name) if isinstance(env, gym.Env) else getattr(env, name)
