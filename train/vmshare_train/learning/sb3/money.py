"""The unit in which a policy counts money."""

from typing import Any

import numpy as np
import torch
from stable_baselines3.common.torch_layers import FlattenExtractor

from vmshare_env.model.columns import is_money
from vmshare_env.model.scenario import Scenario


def unit_of(scenario: Scenario, typical_money: bool) -> float:
    """Policies of the first release count in `max_bid`, which one large bid can make useless."""
    return scenario.bid_scale if typical_money else scenario.max_bid


class TypicalMoney(FlattenExtractor):
    """Shows an MLP the observation with its money in typical bids, and the budget and time left as shares."""

    def __init__(self, observation_space: Any, scenario: Scenario) -> None:
        super().__init__(observation_space)
        factor = scenario.max_bid / scenario.bid_scale
        shares = {"budget_left": 1 / (scenario.move_budget or 1), "time_left": 1 / scenario.training_horizon}
        row = [factor if is_money(name) else shares.get(name, 1) for name in scenario.columns]
        self.factors: torch.Tensor
        self.register_buffer("factors", torch.tensor(np.resize(row, self.features_dim)).float(), persistent=False)

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        return super().forward(observations) * self.factors
