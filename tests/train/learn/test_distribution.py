"""The likeliest move, where a cost decides it."""

import numpy as np
import pytest
import torch

from vmshare_env import Scenario
from vmshare_train.learn.distribution import MoveDistribution
from vmshare_train.learn.open_moves import OpenMoves


@pytest.mark.parametrize(("score", "moves"), [(0.9, False), (1.1, True)])
def test_the_likeliest_action_is_a_move_only_if_its_score_covers_the_weighted_cost(score, moves):
    scenario = Scenario(demand={"users": [1, 1]}, vms=4, migration_cost=2, actions="pair")
    unit = 4
    anywhere = OpenMoves(np.ones((1, 2), bool), np.ones((1, 2), bool))
    send, take = torch.zeros(1, 2), torch.tensor([[0, score]])
    distribution = MoveDistribution(send, take, torch.tensor(2.0), torch.tensor(2 / unit), anywhere, scenario, unit)
    source, destination = distribution.get_actions(deterministic=True)[0]
    assert (source != destination) == moves
