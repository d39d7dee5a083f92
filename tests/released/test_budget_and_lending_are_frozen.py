"""`VMShareBudget-v0` and `VMShareLending-v0` are as frozen as the older ids."""

import gymnasium as gym
import pytest

from . import probes

SPACES = {
    "low": [-16777216.0],
    "high": [16777216.0],
    "shape": [90],
    "dtype": "float32",
    "actions": "Discrete(31) of int64",
}
EPISODES = {
    "observations": 736.683768,
    "rewards": -8.464056,
    "terminated": 0.94654,
    "truncated": 0.0,
    "placement": 72.088306,
    "prices": 4.794867,
    "masks": 0.366961,
}


def test_the_budget_id_never_changes():
    env = gym.make("VMShareBudget-v0")
    assert probes.spaces_of(env) == SPACES
    assert probes.episodes_of(env) == pytest.approx(EPISODES, abs=1e-4)


def test_the_lending_id_never_changes():
    env = gym.make("VMShareLending-v0")
    assert probes.spaces_of(env) == SPACES | {"shape": [78]}
    episodes = {"observations": 219.302465, "rewards": 7.550464, "terminated": 0.0, "truncated": 0.94654}
    episodes |= {"placement": 117.617798, "prices": 4.026195, "masks": 24.790834}
    assert probes.episodes_of(env) == pytest.approx(episodes, abs=1e-4)
