"""`make_vec_env`'s environment, as our own training sets it up."""

from typing import Any

from vmshare_env.arrays import Floats
from vmshare_env.model.scenario import Scenario
from vmshare_train.learning.envs.vec_env import VMShareVecEnv


class TrainingEnv(VMShareVecEnv):
    """Pays in units that suit the recipes' learning rates in any market, and builds no `info` that nobody reads."""

    def __init__(self, scenario: Scenario, n_envs: int, gamma: float, shaping: bool, unit: float) -> None:
        super().__init__(scenario, n_envs, shaping=gamma if shaping else None, staggered=True)
        self.true_reward = 0.0  # summed over all steps so far
        self._reward_scale = max(1 - gamma, 1 / scenario.horizon) / unit

    def paid(self, true_rewards: Floats) -> Floats:
        self.true_reward += true_rewards.sum()
        return super().paid(true_rewards) * self._reward_scale

    def step_infos(self) -> list[dict[str, Any]]:
        return [{} for _ in range(self.num_envs)]
