"""The bidders that an audit samples: one from each test episode."""

from collections import defaultdict, deque
from typing import NamedTuple

import numpy as np

from vmshare_env.arrays import Floats, Ints, Users
from vmshare_env.checks import fits
from vmshare_env.engine.replay import Bidder
from vmshare_train.evaluation.evaluation_set import EvaluationSet
from vmshare_train.evaluation.reliability import interval_caveats

_GUESSED = (
    "Some users share a bid, so which rows belong to one user is a guess: a row continues one with the same bid and "
    "request that ends, at another station, as it starts."
)


class BidderSample(NamedTuple):
    """One bidder from each of B test episodes.

    Attributes:
        weights: how many users each bidder was drawn from. With them, a mean is one over all users.
        groups: the episodes that intervals leave out together: those of one recorded day. None if each stands alone.
        is_reliable: false if the episodes are too few, or the bids too heavy-tailed, to trust intervals.
        caveats: what a reader of the audit must know.
    """

    bidders: list[Bidder]
    weights: Floats
    groups: Ints | None
    is_reliable: bool
    caveats: list[str]


def sample_bidders(test: EvaluationSet) -> BidderSample:
    """Draw a bidder from each test episode."""
    scenario = test.scenario
    count = test.episodes
    rng = np.random.default_rng(test.first_seed)
    bidders = []
    weights = np.zeros(count)
    caveats = test.data_caveats()
    for n, episode in enumerate(test.each_episode()):
        table = episode.users
        fits("the bidders' episodes", count * (table.nbytes + 8 * scenario.horizon), "lower bidders or horizon")
        user_of_row, is_guess = users_of(table)
        if is_guess and _GUESSED not in caveats:
            caveats.append(_GUESSED)
        users = np.unique(user_of_row[table["start"] < scenario.horizon])
        weights[n] = len(users)
        if len(users):
            rows = np.flatnonzero(user_of_row == rng.choice(users))
            bidders.append(Bidder(episode, rows, int(table["vms"][rows[0]]), float(table["bid"][rows[0]])))
        else:
            bidders.append(Bidder(episode, np.zeros(0, np.int64), 1, 0.0))
    if np.count_nonzero(weights) < 2:
        raise ValueError(f"an audit needs users in two or more of its {count} test episodes: raise bidders or demand")
    days = np.array([bidder.episode.day for bidder in bidders])
    doubts = interval_caveats(scenario, count, "bidders")
    return BidderSample(bidders, weights, days if np.ptp(days) else None, not doubts, doubts + caveats)


def users_of(table: Users) -> tuple[Ints, bool]:
    """A number for each row's user, and whether joining the rows took a guess.

    A table names no users. One who moves keeps their bid, so rows with one bid are one user, unless the table shows
    that bids are shared: by two rows at once, or with two requests.
    """
    in_order = table[np.lexsort((table["start"], table["bid"]))]
    earlier, later = in_order[:-1], in_order[1:]
    cannot_follow = (later["start"] < earlier["end"]) | (later["vms"] != earlier["vms"])
    if not (cannot_follow & (later["bid"] == earlier["bid"])).any():
        return np.unique(table["bid"], return_inverse=True)[1], False
    user_of_row = _chained(table)
    return user_of_row, len(np.unique(user_of_row)) < len(table)


def _chained(table: Users) -> Ints:
    """Join each row to one with its bid and request that ends, at another station, as it starts."""
    user_of_row = np.arange(len(table))
    leaving: dict[tuple[float, int, int], deque[tuple[int, int]]] = defaultdict(deque)
    for row in np.argsort(table["start"], kind="stable").tolist():
        bid, station, vms, start, end = table[["bid", "station", "vms", "start", "end"]][row].tolist()
        candidates = leaving[bid, vms, start]
        if before := next((stay for stay in candidates if stay[1] != station), None):
            candidates.remove(before)
            user_of_row[row] = user_of_row[before[0]]
        leaving[bid, vms, end].append((row, station))
    return user_of_row
