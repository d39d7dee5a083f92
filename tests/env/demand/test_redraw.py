"""Redraws against the kernels that draw episodes: given the past, a true step and a redrawn one are alike."""

import numpy as np
import pytest
from scipy import stats

from vmshare_env import Demand, Scenario

HORIZON = 12
RING = {"kind": "ring", "stations": 4, "stay": 3, "mobility": 0.3, "period": 5}
ROAD = {"kind": "road", "stations": 4, "convoys_per_step": 0.4, "stay": (2, 4), "onward": 0.6, "users_per_convoy": 3}
DEMANDS = {
    "ring": {"demand": RING},
    "bid law": {"demand": {**RING, "stations": 2, "bids": stats.lognorm(0.5), "requests": (2, 5)}},
    "city": {"demand": {"kind": "city", "stay": 2, "period": 4}, "positions": [(0, 0), (1, 0), (2, 0), (5, 0)]},
    "road": {"demand": ROAD},
}


def episodes(demand, count, horizon=HORIZON):
    keys = np.arange(count, dtype=np.uint64)
    rows, bounds = demand.draw_tables(keys, np.zeros(count, np.int64), horizon)
    return [demand.snapshots(rows[bounds[n] : bounds[n + 1]], n, horizon) for n in range(count)]


def summary(snapshots, stations):
    """For each moment and station: sums over those who stayed, and over those who came."""
    book = snapshots.snapshot * stations + snapshots.station
    came = snapshots.age == 0
    weights = [came, ~came, snapshots.age, snapshots.vms * came, snapshots.bid * came, snapshots.bid * ~came]
    sums = np.stack([np.bincount(book, one, len(snapshots.steps) * stations) for one in weights], 1)
    sums = sums.reshape(len(snapshots.steps), stations, -1)
    return np.concatenate([sums, sums[..., :2] ** 2], 2)


def largest_surprise(demand, law):
    """In standard errors: true steps less redrawn ones, by step and station, and times what was known before."""
    rng = np.random.default_rng(0)
    terms = []
    for snapshots in episodes(demand, 1200):
        true = summary(snapshots, demand.stations)
        error = true[1:] - summary(law.redraw(snapshots, rng), demand.stations)[:-1]
        known = [np.roll(true[:-1, :, :3], shift, 1) for shift in (-1, 0, 1)]
        terms.append(np.r_[error.ravel(), *(np.einsum("tki,tkj->ij", error, one).ravel() for one in known)])
    return np.abs(np.mean(terms, 0) / np.maximum(stats.sem(terms), 1e-9)).max()


@pytest.mark.parametrize("name", DEMANDS)
def test_a_redrawn_step_is_like_a_true_one(name):
    demand = Scenario(**DEMANDS[name]).demand
    assert largest_surprise(demand, demand) < 4.2


@pytest.mark.parametrize(("form", "change"), [(RING, {"mobility": 0.2}), (ROAD, {"stay": (1, 5)})])
def test_another_law_would_be_noticed(form, change):
    assert largest_surprise(Scenario(demand=form).demand, Scenario(demand=form | change).demand) > 6


def test_residents_stay_as_they_are():
    demand = Scenario().demand
    (now,) = episodes(demand, 1)
    assert (demand.redraw(now, np.random.default_rng(0)).as_table() == now.as_table()).all()


def test_convoys_move_whole_also_where_the_table_is_sorted_by_bid():
    demand = Scenario(demand=ROAD | {"convoys_per_step": 50}).demand
    (now,) = episodes(demand, 1, horizon=3)
    later = demand.redraw(now, np.random.default_rng(0))
    for column in later.snapshot, later.station, later.age:
        assert (column.reshape(-1, 3) == column[::3, None]).all()
    assert (np.diff(later.as_table()["bid"]) <= 0).all()


def test_a_users_function_has_no_law():
    demand = Demand(lambda rng: [(0, 1, 0.5)], 2, 1)
    (now,) = episodes(demand, 1)
    with pytest.raises(ValueError, match="no known law"):
        demand.redraw(now, np.random.default_rng(0))
