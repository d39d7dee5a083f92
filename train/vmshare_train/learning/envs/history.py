"""A policy's last few observations, which advance with the auctions and not with the moves between them."""

import numpy as np
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper, VecFrameStack
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from vmshare_env.arrays import Floats, Observations
from vmshare_env.model.observation import Observation
from vmshare_env.model.scenario import Scenario


def advance(kept: Floats, seen: Observation) -> tuple[Observations, Floats]:
    """What the policy is shown, and what to keep: the rows that followed each of the last auctions, oldest first.

    It is shown those, with the present in place of the latest. `kept` has shape (N, history, K, columns).
    """
    shown = np.concatenate([kept[:, 1:], seen.rows[:, None]], axis=1)
    if seen.scenario.moves_per_auction == 1:
        return shown.reshape(len(seen), -1), shown
    is_between = seen.moves_left < seen.scenario.moves_per_auction
    kept = np.where(is_between[:, None, None, None], kept, shown)
    shown[:, :-1] = kept[:, :-1]
    return shown.reshape(len(seen), -1), kept


def with_history(env: VecEnv, history: int) -> VecEnv:
    if history == 1:
        return env
    return VecFrameStack(env, history) if Scenario.of(env).moves_per_auction == 1 else _AuctionStack(env, history)


class _AuctionStack(VecEnvWrapper):
    """`VecFrameStack`, by `advance`."""

    def __init__(self, env: VecEnv, history: int) -> None:
        super().__init__(env, VecFrameStack(env, history).observation_space)
        self._scenario = scenario = Scenario.of(env)
        self._kept: Floats = np.zeros((env.num_envs, history, scenario.stations, len(scenario.columns)), np.float32)

    def reset(self) -> Observations:
        self._kept[:] = 0
        shown, self._kept = advance(self._kept, Observation(self._scenario, np.asarray(self.venv.reset())))
        return shown

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, infos = self.venv.step_wait()
        for n in np.flatnonzero(ended):
            last = Observation(self._scenario, infos[n]["terminal_observation"][None])
            infos[n]["terminal_observation"] = advance(self._kept[n, None], last)[0][0]
        self._kept[ended] = 0
        shown, self._kept = advance(self._kept, Observation(self._scenario, np.asarray(observations)))
        return shown, rewards, ended, infos
