"""The mean curves of each phase of the period."""

import itertools

import numpy as np
import pytest

from vmshare_baselines.agents.simple import Fixed
from vmshare_baselines.estimators.forecast import usual_curves
from vmshare_baselines.protocol import Purpose
from vmshare_env import Demand, Scenario


def test_the_usual_curves_are_the_mean_of_each_phase():
    def draw(rng):
        return [(0, rng.integers(1, 9), rng.random(), 0, 4), (1, 2, rng.random(), 2, 7)]

    scenario = Scenario(demand=Demand(draw, 2, 1, period=3), vms=8, horizon=7)
    played = np.array([episode.block(0, 7, 9) for episode in Purpose.TRAIN.episodes(scenario, 0, 256)])
    curves, _ = usual_curves(scenario, Purpose.TRAIN)
    for phase, station in itertools.product(range(3), range(2)):
        assert curves[phase, station] == pytest.approx(played[:, phase::3, station].mean((0, 1)), rel=1e-12)


def test_fixed_refuses_curves_that_would_take_minutes_to_average():
    scenario = Scenario(demand=Demand(lambda rng: [(0, 10**6, 1.0)], 2, 1), vms=10**6, horizon=1000)
    with pytest.raises(ValueError, match="lower vms"):
        Fixed(scenario)
