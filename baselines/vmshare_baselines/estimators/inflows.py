"""Groups of users that arrive together: their flows between stations, and when they will leave.

Observations show only each station's total request, so arrivals and departures are inferred by maximum likelihood.
"""

from typing import NamedTuple

import numpy as np

from vmshare_baselines.protocol import Purpose, affordable_episodes
from vmshare_env import Scenario
from vmshare_env.arrays import Array, Bools, Floats, Ints, Users
from vmshare_env.kernel.jit import compiled, inlined, record
from vmshare_env.model.scenario import cached_by_scenario

_MOST_SOURCES = 4
_STATION_STEPS = 2**20
_LONGEST_STAY = 4096  # longer ones count as this


class Inflows(NamedTuple):
    """For each station, the few upstream stations that send it most users. All shares are 0 where nobody moves.

    Attributes:
        stations: (K, sources), the upstream stations.
        shares: (K, sources). Of the requested VMs that leave that upstream station, the share that comes here next.
        stays: the distribution of dwell times: `[d]` is the share of the stays before a move that last d auctions.
    """

    stations: Ints
    shares: Floats
    stays: Floats


@cached_by_scenario(4)
def inflows_of(scenario: Scenario) -> Inflows:
    """Count the moves in training episodes. Stays that the episode's start or end cuts short are censored."""
    stations = scenario.stations
    left = np.zeros(stations)
    stays = np.zeros(min(scenario.horizon, _LONGEST_STAY) + 1)
    pairs = []
    vms = []
    for episode in Purpose.TRAIN.episodes(scenario, 0, affordable_episodes(scenario, _STATION_STEPS, fewest=8)):
        users = episode.users
        leaving = users[users["end"] < scenario.horizon]
        left += np.bincount(leaving["station"], leaving["vms"], stations)
        before, after = _moves(users, scenario.horizon)
        pairs.append(after["station"].astype(np.int64) * stations + before["station"])
        vms.append(before["vms"])
        whole = before[before["start"] > 0]
        stays += np.bincount(np.minimum(whole["end"] - whole["start"], len(stays) - 1), minlength=len(stays))
    pair, index = np.unique(np.concatenate(pairs), return_inverse=True)
    destination, source = np.divmod(pair, stations)
    share = np.bincount(index, np.concatenate(vms), len(pair)) / np.maximum(left[source], 1)
    return Inflows(*_strongest(stations, destination, source, share), stays / max(stays.sum(), 1))


def _moves(users: Users, horizon: int) -> tuple[Users, Users]:
    """The stays before and after each move. A user keeps their request and bid, so no id is needed to follow them."""
    users = users[np.lexsort((users["start"], users["vms"], users["bid"]))]
    before = users[:-1]
    after = users[1:]
    is_same_user = (before["bid"] == after["bid"]) & (before["vms"] == after["vms"]) & (before["end"] == after["start"])
    has_moved = is_same_user & (before["station"] != after["station"]) & (before["end"] < horizon)
    return before[has_moved], after[has_moved]


def _strongest(stations: int, destination: Ints, source: Ints, share: Floats) -> tuple[Ints, Floats]:
    """For each destination, the sources with the largest shares, and those shares."""
    order = np.lexsort((-share, destination))
    rank = np.arange(len(order)) - np.searchsorted(destination[order], destination[order])
    kept = order[rank < _MOST_SOURCES]
    place = destination[kept], rank[rank < _MOST_SOURCES]
    width = int(place[1].max(initial=0)) + 1
    sources = np.zeros((stations, width), np.int64)
    shares = np.zeros((stations, width))
    sources[place] = source[kept]
    shares[place] = share[kept]
    return sources, shares


_MOST_HAZARD = 0.99  # no stay is taken to end with certainty: the distribution is an estimate
_REACH = 6  # times `steps`: auctions further ahead count for nothing
_FURTHEST = 4096


class Outlook(NamedTuple):
    """Shares of the coming auctions, the nearer ones weighing more. Each is by [kind, age], as `survival` is."""

    gone: Floats  # for which a group will have left
    at_next: Floats  # for which it will be at its next station, if it goes on


def survival(stays: Floats) -> Floats:
    """`[kind, age]` is the chance that a group is still there `age` auctions after it was first seen.

    Kind 0 was seen to arrive. Kind 1 was there when the episode began, somewhere in its stay. The last age is 0.
    """
    longer = np.append(np.trim_zeros(stays[:0:-1].cumsum()[::-1], "b"), 0)
    under_way = longer[::-1].cumsum()[::-1]
    return np.stack([longer / longer[0], under_way / under_way[0]])


def odds_of_leaving(alive: Floats) -> Floats:
    """By [kind, age], the hazard as odds: that a group is gone at the next auction."""
    chance = 1 - alive[:, 1:] / alive[:, :-1]
    chance = chance.clip(1 - _MOST_HAZARD, _MOST_HAZARD)
    return chance / (1 - chance)


def outlook(alive: Floats, steps: float, lag: int) -> Outlook:
    """The `Outlook` with exponential weights on a scale of `steps` auctions, from `lag` after the last observed."""
    ahead = np.arange(int(min(_REACH * steps, _FURTHEST)) + lag + 2)
    weights = np.exp(-np.maximum(ahead - lag, 0) / steps) * (ahead >= lag)
    weights /= weights.sum()
    # By the auction at which a group leaves: the weight from then on, and that of its next stay.
    from_then = weights[::-1].cumsum()[::-1]
    next_stay = _ahead(weights, alive[0])
    ends = alive[:, :-1] - alive[:, 1:]
    gone, at_next = (np.stack([_ahead(end, later[1:]) for end in ends]) for later in (from_then, next_stay))
    return Outlook(gone / alive[:, :-1], at_next / alive[:, :-1])


def _ahead(values: Floats, weights: Floats) -> Floats:
    """`[i]` is Σ `values[i + j]` × `weights[j]`."""
    return np.correlate(np.pad(values, (0, len(weights) - 1)), weights)


GROUP = record([("vms", "f4"), ("age", "i2"), ("kind", "i2")])  # an empty slot has 0 VMs; for kinds see `survival`
MOST_GROUPS = 4  # at a station

# Likelihoods relative to no arrival: of one that equals an upstream station's loss (at a share of 1), and of others.
_FROM_UPSTREAM = 4.0
_UNEXPLAINED = 0.01


@compiled
def track_groups(
    groups: Array, has_begun: Bools, is_fresh: Bools, requested: Floats, odds: Floats, sources: Ints, shares: Floats
) -> None:
    """Bring `groups`, of shape (N, K, MOST_GROUPS), up to date with what is `requested` now."""
    markets, stations = requested.shape
    rises = np.empty(stations)
    for n in range(markets):
        if not is_fresh[n]:
            continue
        for k in range(stations):
            rises[k] = requested[n, k]
            for g in range(MOST_GROUPS):
                rises[k] -= groups[n, k, g].vms
        for k in range(stations):
            own = groups[n, k]
            arrived = rises[k] + _remove_likeliest(own, rises, k, odds, sources[k], shares[k])
            if arrived < 0:
                _remove(own, -arrived, odds)
            for g in range(MOST_GROUPS):
                own[g].age = min(own[g].age + 1, odds.shape[1] - 1)
            if arrived > 0:
                _add(own, arrived, 0 if has_begun[n] else 1)
        has_begun[n] = True


@inlined
def _remove_likeliest(own: Array, rises: Floats, k: int, odds: Floats, sources: Ints, shares: Floats) -> float:
    """Remove the group, if any, whose leaving best explains the rise, and return its VMs. An arrival may hide it."""
    best = _likelihood(rises[k], rises, sources, shares)
    leaver = -1
    for g in range(MOST_GROUPS):
        if own[g].vms > 0:
            likelihood = odds[own[g].kind, own[g].age] * _likelihood(rises[k] + own[g].vms, rises, sources, shares)
            if likelihood > best:
                best = likelihood
                leaver = g
    if leaver < 0:
        return 0.0
    vms = own[leaver].vms
    own[leaver].vms = 0
    return vms


@inlined
def _likelihood(arrived: float, rises: Floats, sources: Ints, shares: Floats) -> float:
    """The relative likelihood that `arrived` VMs came, given the changes at the upstream stations."""
    if arrived == 0:
        return 1.0
    if arrived < 0:
        return _UNEXPLAINED**2
    likelihood = _UNEXPLAINED
    for f in range(len(sources)):
        if rises[sources[f]] == -arrived:
            likelihood += _FROM_UPSTREAM * shares[f]
    return likelihood


@inlined
def _remove(own: Array, vms: float, odds: Floats) -> None:
    """Take `vms` from the groups that are most due to leave."""
    for _ in range(MOST_GROUPS):
        due = 0
        most = 0.0
        for g in range(MOST_GROUPS):
            if own[g].vms > 0 and odds[own[g].kind, own[g].age] > most:
                most = odds[own[g].kind, own[g].age]
                due = g
        taken = min(vms, own[due].vms)
        own[due].vms -= taken
        vms -= taken


@inlined
def _add(own: Array, vms: float, kind: int) -> None:
    """Add a new group. Where there is no free slot, the two oldest groups are merged."""
    place = 0
    for g in range(MOST_GROUPS):
        if own[place].vms > 0 and (own[g].vms == 0 or own[g].age > own[place].age):
            place = g
    if own[place].vms > 0:
        second = 1 if place == 0 else 0
        for g in range(MOST_GROUPS):
            if g != place and own[g].age > own[second].age:
                second = g
        own[second].vms += own[place].vms
    own[place].vms = vms
    own[place].age = 0
    own[place].kind = kind
