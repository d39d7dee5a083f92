"""The built-in demands have the statistics that the manual gives."""

import json

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from vmshare_env import Demand
from vmshare_env.demand.recorded import BidTables, Trace
from vmshare_env.engine.markets import Markets
from vmshare_env.model.scenario import Scenario


def episodes(count, preset="VMShare-v0", **settings):
    markets = Markets(Scenario(preset, **settings), count)
    markets.reset(0)
    return [markets.episode(n) for n in range(count)]


def rows(count, preset, **settings):
    return np.concatenate([episode.users for episode in episodes(count, preset, **settings)])


def test_the_papers_market():
    table = rows(1000, "VMShare-v0")
    assert list(np.bincount(table["station"], minlength=5)) == [2000, 0, 2000, 4000, 0]
    assert np.bincount(table["vms"]) / 8000 == pytest.approx([0, 1 / 3, 1 / 3, 1 / 3], abs=0.02)
    assert np.quantile(table["bid"], [0, 0.25, 0.5, 1]) == pytest.approx([0, 0.25, 0.5, 1], abs=0.02)


def test_the_ring_has_15_users_from_the_first_step_on():
    table = rows(1000, "VMShareDynamic-v0")
    for step in 0, 1, 77, 200:
        assert ((table["start"] <= step) & (step < table["end"])).sum() / 1000 == pytest.approx(15, abs=0.4)


def test_stays_are_geometric_and_rates_swing_out_of_phase():
    table = rows(500, "VMShareDynamic-v0", demand={"mobility": 0})
    stays = table["end"] - table["start"]
    assert (stays.mean(), (stays == 1).mean()) == pytest.approx((10, 0.1), rel=0.03)
    arrivals = table[table["start"] > 0]
    for k in range(5):
        wave = 2 * np.exp(2j * np.pi * arrivals["start"][arrivals["station"] == k] / 100).mean()
        assert wave == pytest.approx(0.9j * np.exp(2j * np.pi * k / 5), abs=0.03)


def test_users_move_to_a_ring_neighbour_two_steps_in_a_hundred():
    table = rows(300, "VMShareDynamic-v0")
    moved = table["bid"][1:] == table["bid"][:-1]
    assert set((table["station"][1:] - table["station"][:-1])[moved] % 5) == {1, 4}
    assert np.array_equal(table["start"][1:][moved], table["end"][:-1][moved])
    steps_survived = (np.minimum(table["end"] - 1, 200) - table["start"]).sum() + moved.sum()
    assert moved.sum() / steps_survived == pytest.approx(0.02, rel=0.05)


def test_the_citys_centre_swings_against_its_edge():
    table = rows(30, "VMShareCity-v0")
    assert ((table["start"] <= 500) & (table["end"] > 500)).sum() / 30 == pytest.approx(192, rel=0.05)
    first_half = [np.mean(table["start"][(table["station"] == k) & (table["start"] > 0)] < 500) for k in (27, 0)]
    assert first_half == pytest.approx([0.5 + 0.9 / np.pi, 0.5 - 0.9 / np.pi], abs=0.05)


def test_the_auction_and_the_start_leave_the_users_as_they_were():
    assert np.array_equal(rows(3, "VMShare-v0"), rows(3, "VMSharePUFF-v0", start="even"))


def test_recorded_days_are_split_in_order_and_served_evenly():
    trace = Trace(np.ones((10, 6, 2)), ["a", "b"])
    served = {
        split: sorted(e.day for e in episodes(6, demand=trace, split=split)) for split in ("train", "tune", "test")
    }
    assert served == {"train": [0, 1, 2, 3, 4, 5], "tune": [6, 6, 6, 7, 7, 7], "test": [8, 8, 8, 9, 9, 9]}


def test_horizons_override_in_order():
    demand = Demand(lambda rng: [], 2, 1, horizon=7)
    settings = {}, {"demand": demand}, {"demand": demand, "horizon": 3}
    assert [gym.make("VMShare-v0", **one).unwrapped.scenario.horizon for one in settings] == [50, 7, 3]


@pytest.mark.parametrize(
    "table",
    [
        [("b", 2, 0.5)],
        [(1, 2, 0.5, 0, np.inf)],
        {"station": [1, 0], "vms": [2, 0], "bid": [0.5, 0.9]},
        pd.DataFrame({"bid": [0.5], "station": ["b"], "vms": [2]}),
    ],
)
def test_every_form_of_a_table(table):
    env = gym.make("VMShare-v0", demand=Demand(lambda rng: table, ["a", "b"], 1), vms=3)
    env.reset()
    assert env.unwrapped.revenue_curves().tolist() == [[0, 0, 0, 0], [0, 0.5, 1, 1]]


@pytest.mark.parametrize(
    "demand",
    [
        {"stay": 3},
        Trace(np.arange(24).reshape(3, 4, 2), ["a", "b"]),
        BidTables([{"station": [1], "vms": [2], "bid": [3]}], ["a", "b"]),
    ],
)
def test_built_in_demands_survive_json(demand):
    stored = json.loads(json.dumps(Scenario("VMShareDynamic-v0", demand=demand).json_settings()))
    assert np.array_equal(rows(3, "VMShareDynamic-v0", **stored), rows(3, "VMShareDynamic-v0", demand=demand))


def test_stations_named_by_numbers_are_matched_by_name():
    demand = Demand(lambda rng: {"station": [1, 2], "vms": [1, 1], "bid": [0.9, 0.5]}, [1, 2, 3], 1)
    assert list(rows(1, "VMShare-v0", demand=demand)["station"]) == [0, 1]


def test_a_dataframe_of_costs_is_matched_by_name():
    costs = pd.DataFrame([[0, 1], [9, 0]], index=["South", "North"], columns=["South", "North"])
    demand = BidTables([{"station": [0], "vms": [1], "bid": [1]}], ["North", "South"])
    scenario = Scenario(demand=demand, migration_cost=costs)
    assert scenario.costs.matrix().tolist() == scenario.json_settings()["migration_cost"] == [[0, 9], [1, 0]]


@pytest.mark.parametrize("users", [50, 3000])
def test_a_table_is_in_one_order_however_close_its_bids(users):
    rng = np.random.default_rng(0)
    bids = rng.choice([0, 0.25, 0.5, 1], users) + rng.integers(3, size=users) * 2.0**-52
    starts = rng.choice([0, 3, 2**16, 2**16 + 1], users)
    columns = rng.integers(3, size=users), rng.integers(1, 3, users), bids, starts, starts + rng.integers(1, 3, users)
    rows = list(zip(*(column.tolist() for column in columns), strict=True))
    env = Scenario(demand=Demand(lambda rng: rows, 3, 2)).make()
    env.reset(seed=0)
    found = env.episode().users[["station", "vms", "bid", "start", "end"]].tolist()
    assert found == sorted(rows, key=lambda row: (-row[2], row))
