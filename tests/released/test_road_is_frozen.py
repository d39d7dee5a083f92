"""`VMShareRoad-v0` is younger than the first release, and as frozen as its ids."""

import gymnasium as gym
import pytest

from . import probes

SPACES = {
    "low": [-16777216.0],
    "high": [16777216.0],
    "shape": [72],
    "dtype": "float32",
    "actions": "Discrete(31) of int64",
}
EPISODES = {
    "observations": 262.851708,
    "rewards": -19.836196,
    "terminated": 0.0,
    "truncated": 0.94654,
    "placement": 117.617798,
    "prices": -0.036732,
    "masks": 24.790834,
}


def test_the_road_never_changes():
    env = gym.make("VMShareRoad-v0")
    assert probes.spaces_of(env) == SPACES
    assert probes.episodes_of(env) == pytest.approx(EPISODES, abs=1e-4)
