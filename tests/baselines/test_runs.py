"""The best run equals a search of all runs."""

import itertools

import numpy as np
import pytest

from vmshare_baselines.move_selection import best_runs
from vmshare_env import Observation, Scenario
from vmshare_env.engine.markets import Markets


@pytest.mark.parametrize("threshold", [-np.inf, 1.0])
def test_the_best_run_equals_enumeration(threshold):
    rng = np.random.default_rng(0)
    costs = rng.random((5, 5)) * (1 - np.eye(5))
    scenario = Scenario(migration_cost=costs, capacity=4, start="random")
    markets = Markets(scenario, 50)
    markets.reset(0)
    seen = Observation(scenario, markets.observations())
    window = rng.normal(size=(50, 5, 6))
    moves, gains = best_runs(window, seen, threshold, 0.7, scenario.network.costs)
    for n, held in enumerate(seen.held):
        options = [(threshold, 0, 0)]
        for (i, j), run in itertools.product(itertools.permutations(range(5), 2), (1, 2, 3)):
            if held[i] >= run and held[j] + run <= 4:
                gain = window[n, j, 3 : 3 + run].mean() - window[n, i, 3 - run : 3].mean()
                options.append((gain - 0.7 * costs[i, j], i, j))
        assert (gains[n], *moves[n]) == pytest.approx(max(options))
