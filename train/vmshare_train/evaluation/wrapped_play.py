"""Play an agent through its own wrappers, while the true rewards are recorded beneath them."""

import time
from typing import Any

import gymnasium as gym
import numpy as np

from vmshare_baselines.protocol.play import Record
from vmshare_env._env import VMShareEnv
from vmshare_env.arrays import Array
from vmshare_env.checks import extra
from vmshare_env.model.scenario import Scenario
from vmshare_train.evaluation.entrants import Wrapped, as_act


class _Recorder(gym.Wrapper[Array, Any, Array, Any]):
    def __init__(self, scenario: Scenario, record: Record) -> None:
        super().__init__(VMShareEnv(scenario.preset, **scenario.settings))
        self.record, self.episode, self.steps = record, 0, 0

    def step(self, action: Any) -> Any:
        *outcome, info = self.env.step(action)
        values = (np.array([info[key]]) for key in ("revenue", "migration_cost", "moved", "placement"))
        self.record.add(slice(self.episode, self.episode + 1), self.steps, *values)
        self.steps += 1
        return *outcome, info


class _BatchOfOne:
    """The little of a `VecEnv` that play needs, so that Gymnasium wrappers need no Stable-Baselines3."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        self._env, self.observation_space = env, env.observation_space

    def seed(self, seed: int) -> None:
        self._seed = seed

    def reset(self) -> Array:
        return np.array([self._env.reset(seed=self._seed)[0]])

    def step(self, actions: Array) -> tuple[Array, Any, list[bool], Any]:
        observation, reward, terminated, truncated, info = self._env.step(actions[0])
        return np.array([observation]), [reward], [terminated or truncated], [info]


def play_wrapped(scenario: Scenario, wrapped: Wrapped, first_seed: int, episodes: int) -> Record:
    recorder = _Recorder(scenario, Record.empty(scenario, episodes))
    env = wrapped.wrapper(recorder) if wrapped.wrapper else recorder
    batch: Any = _BatchOfOne(env)
    normalizer = None
    if wrapped.vec_wrapper:
        vec_envs = extra("stable_baselines3.common.vec_env", "train")
        batch = wrapped.vec_wrapper(vec_envs.DummyVecEnv([lambda: env]))
        if normalizer := vec_envs.unwrap_vec_normalize(batch):
            normalizer.training = False
    act = as_act(wrapped.agent, batch.observation_space, normalize=normalizer is None)

    def masks() -> Array:
        return np.array([env.get_wrapper_attr("action_masks")()])

    for episode in range(episodes):
        batch.seed(first_seed + episode)
        recorder.episode, recorder.steps = episode, 0
        observations, state, starts, ended = batch.reset(), None, np.array([True]), [False]
        while not ended[0]:
            began = time.perf_counter()
            actions, state = act(observations, masks, state, starts)
            recorder.record.seconds += time.perf_counter() - began
            observations, _, ended, _ = batch.step(actions)
            starts = np.array([False])
        if recorder.steps != scenario.horizon:
            raise ValueError(f"the wrappers ended an episode after {recorder.steps} of its {scenario.horizon} steps")
    return recorder.record
