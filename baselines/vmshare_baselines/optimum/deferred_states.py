"""The states of the recursion with deferred destinations."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from vmshare_baselines.optimum.lattice import ILLEGAL, count_within, lattice
from vmshare_baselines.optimum.problem import MoveLimits
from vmshare_env.arrays import Ints
from vmshare_env.model.network import Network

_MOST_MOVES = 2**19  # placements × moves
_MOST_VALUES = 2**25  # states × auctions
_MOST_STAGES = 2**12
_MOST_VMS = 2**12

# What happens at a stage: a VM lands, a VM may leave, or the auction sells.
LAND, LEAVE, SELL = range(3)


class Stages(NamedTuple):
    """The stages of one auction, each after those that it leads to.

    A stage is a step of the auction, and the time left of each VM in transit. It has a state for each placement of
    the other VMs, after one cell of −∞ that stands for an illegal placement.
    """

    kinds: Ints
    in_transit: Ints  # how many VMs
    following: Ints  # the next stage, if no VM leaves. After `SELL`, it belongs to the next auction
    after_leaving: Ints
    edges: Ints  # stage i has the cells from `edges[i]` up to `edges[i + 1]`
    first: int  # the first step, with no VM in transit


class Landed(NamedTuple):
    """The placements of the landed VMs. With n in transit, they have the rows from `edges[n]` up to `edges[n + 1]`.

    Like a stage's cells, these begin with an illegal placement. `fewer` and `more` count from there.
    """

    supplies: Ints
    fewer: Ints  # by row and station: the placement once a VM has left there
    more: Ints  # and once one has landed there
    edges: Ints


def count_values(network: Network, vms: int, auctions: int, limits: MoveLimits) -> int | None:
    """The recursion's states × auctions, or None where it does not apply or would be too large."""
    moves = network.stations * (network.stations - 1)
    if limits.are_plain or not network.costs.are_equal or vms > _MOST_VMS or moves * network.stations > _MOST_MOVES:
        return None
    counts = count_landed(network, vms, limits)
    stages = list_stages(counts, limits) if max(counts) * moves <= _MOST_MOVES else None
    if stages is None or stages.edges[-1] * auctions > _MOST_VALUES:
        return None
    return int(stages.edges[-1]) * auctions


def count_landed(network: Network, vms: int, limits: MoveLimits) -> tuple[int, ...]:
    """The placements of the landed VMs, for each number in transit. Even an instant move has one, within its step."""
    most_in_transit = max(limits.most_in_transit(vms), 1)
    return tuple(count_within(network.most_held(vms), vms)[::-1][: most_in_transit + 1].tolist())


@lru_cache(maxsize=4)
def list_stages(counts: tuple[int, ...], limits: MoveLimits) -> Stages | None:
    """Search from the first step, and give up if the stages are too many."""
    first: tuple[int, tuple[int, ...]] = (0, ())  # a step, and the auctions that each VM in transit has still to miss
    links = {}
    reached = [first]
    for stage in reached:  # which grows meanwhile
        if stage in links:
            continue
        step, to_miss = stage
        if 0 in to_miss:
            kind, following = LAND, (step, to_miss[1:])
        elif step < limits.per_auction:
            kind, following = LEAVE, (step + 1, to_miss)
        else:
            kind, following = SELL, (0, tuple(auctions - 1 for auctions in to_miss))
        can_leave = kind == LEAVE and len(to_miss) + 1 < len(counts)
        after_leaving = (step + 1, (*to_miss, limits.transit)) if can_leave else following
        links[stage] = (kind, following, after_leaving)
        reached += following, after_leaving
        if len(links) > _MOST_STAGES:
            return None
    order = sorted(links, key=lambda stage: (-stage[0], stage[1].count(0)))
    index = {stage: i for i, stage in enumerate(order)}
    in_transit = np.array([len(to_miss) for _, to_miss in order])
    return Stages(
        kinds=np.array([links[stage][0] for stage in order]),
        in_transit=in_transit,
        following=np.array([index[links[stage][1]] for stage in order]),
        after_leaving=np.array([index[links[stage][2]] for stage in order]),
        edges=np.concatenate([[0], np.cumsum(np.array(counts)[in_transit] + 1)]),
        first=index[first],
    )


@lru_cache(maxsize=4)
def list_landed(stations: int, vms: int, capacity: tuple[int, ...] | None, most_in_transit: int) -> Landed:
    """The tables are unsigned, which spares each look-up a test for a negative index."""
    lattices = [lattice(stations, vms - n, capacity) for n in range(most_in_transit + 1)]
    edges = np.cumsum([0, *(len(states.placements) + 1 for states in lattices)])
    supplies, fewer, more = np.zeros((3, edges[-1], stations), np.uint32)
    for n, states in enumerate(lattices):
        supplies[edges[n] + 1 : edges[n + 1]] = states.placements
        if n < most_in_transit:
            rows, columns = np.nonzero(states.landings != ILLEGAL)
            landed = states.landings[rows, columns]
            more[edges[n + 1] + 1 + rows, columns] = 1 + landed
            fewer[edges[n] + 1 + landed, columns] = 1 + rows
    return Landed(supplies, fewer, more, edges)
