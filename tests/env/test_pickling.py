"""Pickles name no inner module, so that files can move, and the names in older pickles still mean something."""

import copy
import importlib
import io
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence

from vmshare_env import Demand, Observation, Scenario, opa, read_bids, read_sessions, read_traffic
from vmshare_env.compat.modules import MOVED
from vmshare_env.wrappers import MarketContext, ScaledObservation, ShapedReward

STABLE = {"vmshare_env", "vmshare_env.wrappers", "vmshare_env._env", "vmshare_env._vector"}
PLACES = np.random.default_rng(0).random((7, 2))


class StableNames(pickle.Unpickler):
    def find_class(self, module, name):
        assert module in STABLE or not module.startswith("vmshare"), f"{module}.{name}"
        return super().find_class(module, name)


def through_pickle(value):
    return StableNames(io.BytesIO(pickle.dumps(value))).load()


def two_users(rng):
    return [(0, 1, rng.random()), (1, 2, rng.random())]


def written(folder, header, rows):
    path = folder / "data.csv"
    path.write_text("\n".join([header, *rows]))
    return path


def traffic(folder):
    rows = [f"2024-03-0{day} {hour:02}:00,{day + hour},{30 - hour}" for day in range(1, 6) for hour in range(24)]
    return read_traffic(written(folder, "time,north,south", rows), bids=[0.2, 0.5, 0.9])


def bids(folder):
    rows = [f"{day},{station},2,{day + 1}" for day in range(5) for station in "ab"]
    return read_bids(written(folder, "episode,station,vms,bid", rows))


def sessions(folder):
    day = "{0},{1},2024-03-0{2} 0{0}:00,2024-03-0{2} 1{0}:00".format
    rows = [day(user, "ab"[user % 2], date) for date in range(1, 5) for user in range(6)]
    return read_sessions(written(folder, "user,station,start,end", rows))


def generated(kind, **settings):
    return lambda folder: Scenario(demand={"kind": kind, **settings}, positions=PLACES).demand


DEMANDS = {
    "fixed": generated("fixed", users=[3] * 7, bids=[1, 2, 2, 7]),
    "ring": generated("ring", stations=7),
    "city": generated("city"),
    "road": generated("road", stations=7),
    "disrupted": generated("disrupted", base={"kind": "city", "period": 20}, factor=3),
    "traffic": traffic,
    "bids": bids,
    "sessions": sessions,
    "function": lambda folder: Demand(two_users, 2, 1),
}


@pytest.mark.parametrize("split", ["train", "test"])
@pytest.mark.parametrize("kind", DEMANDS)
def test_a_pickled_demand_gives_the_same_episodes_and_notes(kind, split, tmp_path):
    scenario = Scenario(demand=DEMANDS[kind](tmp_path), split=split)
    envs = scenario.make(), through_pickle(scenario).make()
    assert data_equivalence(*(env.reset(seed=4) for env in envs), exact=True)
    assert np.array_equal(*(env.episode().users for env in envs))
    for name in "notes", "caveat", "source", "time_of_day", "held_out_days", "max_bid":
        assert getattr(envs[0].scenario.demand, name) == getattr(envs[1].scenario.demand, name)


def test_a_law_of_bids_keeps_its_notes():
    scenario = Scenario(demand={"bids": [1, 2, np.nan, 7]})
    assert "NaN" in scenario.demand.notes[-1]
    assert through_pickle(scenario).demand.notes == scenario.demand.notes


@pytest.mark.parametrize("make", [gym.make, lambda env_id: gym.make_vec(env_id, 2)])
@pytest.mark.parametrize("clone", [through_pickle, copy.deepcopy])
def test_a_wrapped_environment_goes_on_from_mid_episode(make, clone):
    env = MarketContext(ScaledObservation(ShapedReward(make("VMShareBudget-v0"))))
    env.reset(seed=1)
    env.action_space.seed(0)
    env.step(env.action_space.sample())
    twin = clone(env)
    for action in (env.action_space.sample() for _ in range(9)):
        assert data_equivalence(env.step(action), twin.step(action), exact=True)


def test_classes_and_functions_go_by_their_public_names():
    named = [Demand, Observation, opa, read_bids, ShapedReward]
    assert through_pickle(named) == named


@pytest.mark.parametrize("old", MOVED)
def test_an_old_module_leads_to_one_that_exists(old):
    assert not hasattr(importlib.import_module(old), "__file__")
    importlib.import_module(MOVED[old])


def test_a_module_that_never_existed_is_not_found():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("vmshare_env.files.nothing")
