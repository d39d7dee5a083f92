"""A wrapper whose observations are a policy's inputs."""

from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from vmshare_baselines.protocol.rollout import Memory
from vmshare_env import Observation, Scenario
from vmshare_env.arrays import Floats
from vmshare_train.learning.envs.inputs import PolicyInputs


class WithInputs(VecEnvWrapper):
    """Applies `inputs` to each observation. It keeps each copy's memory, so that shuffled batches need none."""

    def __init__(self, venv: VecEnv, inputs: PolicyInputs) -> None:
        super().__init__(venv, spaces.Box(-np.inf, np.inf, (inputs.size,), np.float32))
        self._scenario = Scenario.of(venv)
        self._inputs = inputs

    def reset(self) -> Floats:
        inputs, self._memory = self._apply(self.venv.reset(), None)
        return inputs

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, infos = self.venv.step_wait()
        for n in np.flatnonzero(ended):
            final = infos[n].pop("terminal_observation")
            if infos[n]["TimeLimit.truncated"]:  # otherwise no value is bootstrapped from it
                memory = tuple(part[[n]] for part in self._memory or ())
                infos[n]["terminal_observation"] = self._apply(final[None], memory)[0][0]
        for part in self._memory or ():
            part[ended] = 0
        inputs, self._memory = self._apply(observations, self._memory)
        return inputs, rewards, ended, infos

    def _apply(self, observations: Any, memory: Memory) -> tuple[Floats, Memory]:
        return self._inputs(Observation(self._scenario, observations), memory)
