"""Play an agent through its own wrappers, while the true rewards are recorded beneath them."""

from typing import Any

import gymnasium as gym
import numpy as np

from vmshare_baselines.protocol.play import Record, turns
from vmshare_env import Scenario
from vmshare_env.arrays import Array, Masks, Observations
from vmshare_env.checks import needs_extra
from vmshare_train.evaluation.entrants import Wrapped, as_act


class _Recorder(gym.Wrapper[Observations, Any, Observations, Any]):
    def __init__(self, scenario: Scenario, record: Record) -> None:
        bare = scenario.make()
        super().__init__(bare)
        self._markets = bare.markets
        self.record = record
        self.episode = 0
        self.steps = 0

    def step(self, action: Any) -> Any:
        outcome = self.env.step(action)
        self.record.add(self._markets, self.episode)
        self.steps += 1
        return outcome


class _BatchOfOne:
    """The little of a `VecEnv` that play needs, so that Gymnasium wrappers need no Stable-Baselines3."""

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        self._env = env
        self.observation_space = env.observation_space

    def seed(self, seed: int) -> None:
        self._seed = seed

    def reset(self) -> Array:
        return np.array([self._env.reset(seed=self._seed)[0]])

    def step(self, actions: Array) -> tuple[Array, Any, list[bool], Any]:
        observation, reward, terminated, truncated, info = self._env.step(actions[0])
        return np.array([observation]), [reward], [terminated or truncated], [info]


class _WrappedStage:
    count = 1

    def __init__(self, recorder: _Recorder, wrapped: Wrapped) -> None:
        self._env = wrapped.wrapper(recorder) if wrapped.wrapper else recorder
        self.batch: Any = _BatchOfOne(self._env)
        self.normalizer = None
        if wrapped.vec_wrapper:
            with needs_extra("train"):
                from stable_baselines3.common.vec_env import DummyVecEnv, unwrap_vec_normalize
            self.batch = wrapped.vec_wrapper(DummyVecEnv([lambda: self._env]))
            self.normalizer = unwrap_vec_normalize(self.batch)
            if self.normalizer:
                self.normalizer.training = False

    def reset(self, first_seed: int) -> Any:
        self.batch.seed(first_seed)
        return self.batch.reset()

    def step(self, actions: Any) -> tuple[Any, bool]:
        observations, _, ended, _ = self.batch.step(actions)
        return observations, bool(ended[0])

    def masks(self) -> Masks:
        return np.array([self._env.get_wrapper_attr("action_masks")()])


def play_wrapped(scenario: Scenario, wrapped: Wrapped, first_seed: int, episodes: int) -> Record:
    recorder = _Recorder(scenario, Record.empty(scenario, episodes))
    stage = _WrappedStage(recorder, wrapped)
    act = as_act(wrapped.agent, stage.batch.observation_space, normalize=stage.normalizer is None)
    for episode in range(episodes):
        recorder.episode = episode
        recorder.steps = 0
        recorder.record.seconds += sum(turns(stage, act, first_seed + episode))
        if recorder.steps != scenario.horizon:
            raise ValueError(f"the wrappers ended an episode after {recorder.steps} of its {scenario.horizon} steps")
    return recorder.record
