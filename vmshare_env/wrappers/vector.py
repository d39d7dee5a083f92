"""The vector form of an observation wrapper."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorWrapper
from gymnasium.vector.utils import batch_space

from vmshare_env.arrays import Observations


class VectorObservation(VectorWrapper, gym.utils.RecordConstructorArgs):
    """Changes observations to those of `space` in every autoreset mode. Gymnasium's own class refuses `SAME_STEP`."""

    def __init__(self, env: Any, space: gym.spaces.Box) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        VectorWrapper.__init__(self, env)
        self.single_observation_space = space
        self.observation_space = batch_space(space, self.num_envs)

    def _changed(self, observations: Observations, copies: int | slice = slice(None)) -> Observations:
        """What the observations of these `copies` become."""
        raise NotImplementedError

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Observations, dict[str, Any]]:
        observations, infos = self.env.reset(seed=seed, options=options)
        return self._changed(observations), infos

    def step(self, actions: Any) -> tuple[Observations, Any, Any, Any, dict[str, Any]]:
        observations, rewards, terminated, truncated, infos = self.env.step(actions)
        if isinstance(infos, list):  # under DictInfoToList
            for n, info in enumerate(infos):
                if "final_obs" in info:
                    info["final_obs"] = self._changed(info["final_obs"], n)
        elif "final_obs" in infos:
            for n in np.flatnonzero(infos["_final_obs"]).tolist():
                infos["final_obs"][n] = self._changed(infos["final_obs"][n], n)
        return self._changed(observations), rewards, terminated, truncated, infos
