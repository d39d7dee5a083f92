"""Choosing a move without a table of all moves."""

import numpy as np
import pytest
from scipy.special import logsumexp

from vmshare_baselines.move_selection import EVERY_STATION, Discounts, best_moves, race
from vmshare_env.model.network import Costs


@pytest.mark.parametrize("scale", [0.1, 10, 300, 10_000])
def test_moves_by_a_table_of_costs_agree_with_a_table_of_all_moves(scale):
    rng = np.random.default_rng(0)
    costs = Costs.build(rng.random((12, 12)), None, 12)
    send, take = scale * rng.normal(size=(2, 50, 12))
    send[:, 3] = -np.inf
    weight = scale * rng.choice([0, 1, 5], 50)
    scores = send[:, :, None] + take[:, None] - weight[:, None, None] * costs.table
    scores[:, np.eye(12, dtype=bool)] = -np.inf
    assert np.array_equal(best_moves(send, take, weight, costs)[0] @ [12, 1], scores.reshape(50, -1).argmax(1))
    arguments = send, take, weight, costs, np.full(50, EVERY_STATION), rng.random((50, 2))
    moves, log_total = race(*arguments, Discounts.of(weight, costs))
    assert log_total == pytest.approx(logsumexp(scores, (1, 2)), rel=1e-12)
    assert np.array_equal(moves, race(*arguments)[0])
