"""Held-out days change nothing in training, are played whole, and stored forms keep their market."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

from vmshare_baselines import hindsight
from vmshare_env import Scenario, read_bids, read_sessions, read_traffic
from vmshare_env.model.context import market_context


def bids(days, last=1, first=0):
    """`last` multiplies the bids and the length of the last episode."""
    factors = [1] * (days - 1) + [last]
    rows = [(day, k, 6, (1 + day % 2 + (k == "a")) * f, 10 * f) for day, f in enumerate(factors) for k in "ab"]
    return read_bids(pd.DataFrame(rows[2 * first :], columns=["episode", "station", "vms", "bid", "end"]))


def traffic(days, last=1, first=0):
    load = pd.DataFrame({"a": 9.0 + np.arange(24 * days), "b": 5.0, "c": 1.0})
    load.loc[24 * (days - 1) :, ["b", "c"]] *= [last, last**2]
    load.loc[24 * (days - 1) - 1 : 24 * (days - 1) - 1, "b"] = np.nan
    return read_traffic(
        load[24 * first :].reset_index(drop=True), minutes=60, time_column=0, stations=2, gaps="interpolate"
    )


def sessions(days, last=1, first=0):
    rows = []
    for day in range(first, days):
        factor = last if day == days - 1 else 1
        for user in range(4 + 2 * factor):
            start = pd.Timestamp(2031, 5, 1 + day, user % 5, 10 * day)
            rows.append(
                (
                    f"u{user}",
                    "ab"[user % 2],
                    start,
                    start + pd.Timedelta("23h") - user % 5 * pd.Timedelta("1h"),
                    (1 + user) * factor,
                )
            )
    return read_sessions(pd.DataFrame(rows, columns=["user", "station", "start", "end", "bid"]), minutes=60)


def market(demand, split="train"):
    scenario = Scenario("VMSharePUFF-v0", demand=demand, split=split, start="proportional")
    env = scenario.make()
    played = [[env.reset(seed=seed)[0].tolist(), *(env.step(1)[0].tolist() for _ in range(9))] for seed in range(3)]
    return str(scenario), scenario.labels, scenario.max_bid, market_context(scenario).tolist(), played


def stored(demand):
    return json.loads(json.dumps(demand.to_json()))


@pytest.fixture(params=[bids, traffic, sessions])
def read(request):
    return request.param


@pytest.mark.parametrize("days", [2, 5])
def test_a_test_day_changes_nothing_in_training_or_tuning(read, days):
    usual, changed = read(days), read(days, last=20)
    assert changed.days_of("test").tolist() == [days - 1]
    assert market(usual) == market(changed)
    assert market(usual, "tune") == market(changed, "tune")
    assert market(usual, "test") != market(changed, "test")


@pytest.mark.parametrize("days", [2, 5])
def test_copies_and_the_training_days_alone_are_the_same_market(read, days):
    demand = read(days, last=20)
    for copy in stored(demand), pickle.loads(pickle.dumps(demand)):
        assert market(copy, "test") == market(demand, "test")
    alone = demand.training_only()
    assert market(stored(alone)) == market(demand)
    assert alone.day_digests() == demand.day_digests()[: len(demand.days_of("train"))]


def test_a_digest_follows_its_day(read):
    digests = read(4).day_digests()
    assert read(4, first=1).day_digests() == digests[1:]
    assert read(4, last=2).day_digests()[-1] not in digests


def test_a_longer_and_richer_test_episode_is_played_whole():
    scenario = Scenario(demand=bids(3, last=50), vms=6, split="test")
    assert (scenario.horizon, scenario.max_bid, scenario.demand.highest_bid) == (500, 2, 100)
    env = scenario.make()
    env.reset(seed=0, options={"placement": {"a": 6}})
    assert hindsight(env).value == 500 * 6 * 100
    assert scenario.replace(split="train").horizon == 10
    assert scenario.replace(horizon=7).horizon == 7


def test_a_single_episode_is_in_sample():
    demand = bids(1)
    assert demand.days_of("test").tolist() == demand.days_of("train").tolist() == [0]
    assert "in-sample" in demand.notes[-1]


def test_a_form_without_held_out_keeps_the_market_that_it_was_stored_with():
    demand = bids(3, last=2)
    form = stored(demand)
    del form["held_out"]
    assert stored(demand.as_released()) == form
    old = Scenario(demand=form)
    assert (old.horizon, old.vms, old.max_bid) == (20, 4, 4)
    assert stored(old.demand) == form
    with pytest.raises(ValueError, match="read its file again"):
        old.demand.training_only()
    assert traffic(2).as_released().days_of("train").tolist() == [0, 1]


def test_an_unchanged_market_keeps_its_stored_form():
    assert all("held_out" not in demand.to_json() for demand in (bids(1), bids(5), traffic(3), sessions(3)))
