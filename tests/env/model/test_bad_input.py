import gymnasium as gym
import numpy as np
import pytest

from vmshare_env import Demand


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"horizn": 3}, "did you mean 'horizon'"),
        ({"vms": 2.5}, "vms must be a whole number"),
        ({"vms": True}, "vms must be a whole number"),
        ({"vms": 10**7}, "vms.*1,000,000"),
        ({"horizon": 0}, "horizon"),
        ({"auction": "dutch"}, "auction must be one of"),
        ({"auction": "uniform"}, "price"),
        ({"price": 0.5}, "uniform"),
        ({"migration_cost": np.ones((4, 5))}, r"5×5.*\(4, 5\)"),
        ({"migration_cost": [[1, 2], [3]]}, "migration_cost"),
        ({"migration_cost": np.nan}, "migration_cost"),
        ({"migration_cost": -np.ones((5, 5))}, r"migration_cost\[0, 0\]"),
        ({"positions": [(0, 0), (1, 1)]}, "positions has 2 stations"),
        ({"positions": [(0, np.nan)] * 5}, "finite"),
        ({"demand": "bids.csv"}, "read_bids"),
        ({"demand": {"user": [1, 1]}}, "did you mean 'users'"),
        ({"demand": {"kind": "city"}}, "needs positions"),
        ({"demand": {"kind": "ring", "stations": 1000}}, 'actions="pair"'),
        ({"demand": {"kind": "ring", "stations": 10**6}}, "stations.*100,000"),
        ({"demand": {"kind": "ring", "users_per_station": 1000}, "horizon": 10**6}, "lower horizon"),
    ],
)
def test_bad_settings(settings, cause):
    with pytest.raises(ValueError, match=cause):
        gym.make("VMShare-v0", **settings)


def test_too_many_environments_are_refused_before_allocating():
    with pytest.raises(ValueError, match='GiB.*num_envs.*actions="pair"'):
        gym.make_vec("VMShare-v0", 10**6, demand={"users": [1] * 500})


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ([(0, 1, -1)], r"bid\[0\]"),
        ([(0, 1, 0.5), (0, 1, np.nan)], r"bid\[1\].*nan"),
        ([(0, 1, 3)], "above max_bid"),
        ([(0, 1.5, 1)], r"vms\[0\]"),
        ([(2, 1, 1)], r"station\[0\]"),
        ([("x", 1, 1)], "unknown station 'x'"),
        ([(0, 1, 1, 5, 2)], "before its start"),
        ({"station": [0], "vms": [1]}, "'bid' is missing"),
        ({"station": [0], "vms": [1, 2], "bid": [1]}, "column vms"),
        (None, "a table is"),
    ],
)
def test_bad_drawn_tables(table, cause):
    with pytest.raises(ValueError, match=cause):
        gym.make("VMShare-v0", demand=Demand(lambda rng: table, 2, 1)).reset()


@pytest.mark.parametrize(
    ("form", "action"),
    [("flat", a) for a in (21, -1, 1.0, True, "1", None, [1, 2], 2**70, np.uint64(2**63))]
    + [("pair", a) for a in ([0, 5], [-1, 0], 3, [0.0, 1.0], [0, 1, 2])],
)
def test_bad_actions(form, action):
    env = gym.make("VMShare-v0", actions=form).unwrapped
    env.reset()
    with pytest.raises(ValueError, match="action"):
        env.step(action)


@pytest.mark.parametrize("actions", [[0, 21], [-1, 0], [0], [0.0, 1.0]])
def test_bad_batches_of_actions(actions):
    envs = gym.make_vec("VMShare-v0", 2)
    envs.reset()
    with pytest.raises(ValueError, match="action"):
        envs.step(actions)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"options": {"placement": [1, 1, 1, 1, 1]}}, "sum to 10.*not 5"),
        ({"options": {"placement": [11, -1, 0, 0, 0]}}, r"placement\[1\]"),
        ({"options": {"placement": [10]}}, "5 entries"),
        ({"options": {"placment": []}}, "did you mean"),
        ({"seed": 2**64}, "seed"),
    ],
)
def test_bad_resets(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        gym.make("VMShare-v0").reset(**arguments)


def test_step_before_reset():
    for env, action in (gym.make("VMShare-v0").unwrapped, 0), (gym.make_vec("VMShare-v0", 1), [0]):
        with pytest.raises(gym.error.ResetNeeded, match="reset"):
            env.step(action)
