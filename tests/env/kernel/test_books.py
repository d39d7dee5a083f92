"""Crowded books: their order, and the work of keeping it."""

import numpy as np
import pytest

from vmshare_env import Demand, Scenario
from vmshare_env.demand.recorded import BidTables, Trace
from vmshare_env.engine.calls import allocate_books
from vmshare_env.engine.markets import Markets
from vmshare_env.kernel import books as kernel
from vmshare_env.kernel.state import NOBODY, Books

USERS = 1200


def two_waves(rng):
    bids = rng.integers(0, 50, USERS) / 50
    start = rng.integers(0, 2, USERS)
    end = start + rng.integers(1, 3, USERS)
    return {"station": np.zeros(USERS, int), "vms": rng.integers(1, 4, USERS), "bid": bids, "start": start, "end": end}


DEMANDS = {
    "fixed": {"users": [USERS, 0]},
    "ties": {"users": [USERS, 0], "bids": (1, 1)},
    "ring": {"kind": "ring", "stations": 2, "users_per_station": USERS / 2, "stay": 2},
    "trace": Trace([[[1, 0], [3, 0]]], ["a", "b"], users_per_station=USERS / 4, stay=2),
    "bids": BidTables([two_waves(np.random.default_rng(0))], ["a", "b"]),
    "function": Demand(two_waves, 2, 1),
}


def started(demand):
    markets = Markets(Scenario(demand=demand, horizon=3), 1)
    markets.reset(0)
    return markets


@pytest.mark.parametrize("kind", DEMANDS)
def test_a_book_lists_those_present_by_bid_and_then_by_row(kind):
    markets = started(DEMANDS[kind])
    rows = markets.episode(0).users
    for step in range(3):
        present = np.flatnonzero((rows["station"] == 0) & (rows["start"] <= step) & (step < rows["end"]))
        book = [markets.state.stations["top"][0, 0]]
        while book[-1] != NOBODY:
            book.append(markets.state.users["next"][0, book[-1]])
        assert book[:-1] == sorted(present, key=lambda index: -rows["bid"][index])
        markets.step(np.zeros((1, 2), np.int64))


@pytest.mark.parametrize("kind", DEMANDS)
def test_many_users_enter_with_a_few_comparisons_each(kind, monkeypatch):
    episode = started(DEMANDS[kind]).episode(0)
    outranks = vars(kernel)["_outranks"]
    comparisons = []
    monkeypatch.setattr(kernel, "_outranks", lambda *users: comparisons.append(1) or outranks(*users))
    # Helpers that are called from Python run as Python.
    arrays = allocate_books(episode.scenario, episode.key, len(episode.users), 3)
    books = Books(*(array.view(np.recarray) if array.dtype.names else array for array in arrays))
    kernel.open_books(books, 0, episode.users.view(np.recarray), 0)
    for step in range(3):
        books.steps[0] = step
        kernel.turn_books(books, 0)
    assert len(episode.users) / 2 < len(comparisons) < 5 * len(episode.users)
