import numpy as np
import pytest
from scipy.special import softmax


@pytest.fixture
def assert_detailed_balance():
    """Lemma 1, against placements and revenues that were enumerated."""

    def check(chain, beta, placements, revenues):
        assert np.array_equal(chain.placements, placements)
        one_move = np.abs(placements[:, None] - placements).sum(2) == 2
        assert np.array_equal(np.isfinite(chain.log_rates()), one_move)
        flow = beta * revenues[:, None] + chain.log_rates()
        assert flow[one_move] == pytest.approx(flow.T[one_move], rel=1e-12)
        assert chain.stationary() == pytest.approx(softmax(beta * revenues), abs=1e-8)

    return check
