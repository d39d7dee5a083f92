"""Track groups of users that arrived together, from the changes in the VMs requested at each station.

Observations show only each station's total request, so arrivals and departures are inferred by maximum likelihood.
"""

import numpy as np

from vmshare_env.arrays import Array, Bools, Floats, Ints
from vmshare_env.kernel.jit import compiled, inlined, record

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
