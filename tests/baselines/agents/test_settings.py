"""An agent is fitted to the demand as that is now."""

import numpy as np
import pytest

from vmshare_baselines import Gibbs, Greedy
from vmshare_baselines.agents.simple import Fixed
from vmshare_env import Demand, Scenario

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_forecasts_and_searches_follow_the_demand():
    user = [0, 2, 1.0]
    scenario = Scenario(demand=Demand(lambda rng: [user], 2, 9), vms=2, horizon=2, start="even")
    assert list(Fixed(scenario).placement) == [2, 0]
    assert Greedy.tuned(scenario, threshold=0).tuning.mean_return == pytest.approx(4)
    user[:] = 1, 2, 3.0
    assert list(Fixed(scenario).placement) == [0, 2]
    assert Greedy.tuned(scenario, threshold=0).tuning.mean_return == pytest.approx(12)


def test_a_tuning_and_a_law_share_no_arrays():
    thresholds = [0, 0.1]

    class Own(Greedy):
        @classmethod
        def grid(cls, scenario):
            return {"threshold": thresholds}

    Own.tuned(Scenario(horizon=1)).tuning.grid["threshold"].clear()
    assert thresholds == [0, 0.1]
    curves = np.array([[0.0, 1], [0, 3]])
    law = Gibbs(curves, 0)
    curves[:] = law.marginals[:] = 0
    assert law.mean_revenue == pytest.approx(2)
