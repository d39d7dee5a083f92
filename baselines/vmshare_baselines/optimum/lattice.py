"""Every placement of a small market, and the moves between them."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from vmshare_env.arrays import Curves, Ints, Moves, Placements
from vmshare_env.model.network import Network

ILLEGAL = -1

_MOST_LISTED = 5000
_MOST_STATIONS = 16


def count_placements(stations: int, vms: int) -> int:
    """The number of ways to place `vms` VMs at `stations` stations: the paper's |𝕍|."""
    return math.comb(vms + stations - 1, stations - 1)


def count_within(most: Ints, vms: int) -> Ints:
    """For each pool up to `vms`, the placements in which no station holds more than `most`. Counting stops at 2³⁰."""
    ways = np.zeros(vms + 1, np.int64)
    ways[0] = 1
    for limit in most:
        totals = ways.cumsum()
        totals[limit + 1 :] -= totals[: -(limit + 1)]
        ways = np.minimum(totals, 2**30)
    return ways


class Lattice(NamedTuple):
    """`neighbours[s, m]` indexes the placement that `moves[m]` makes of `placements[s]`, or is `ILLEGAL`.

    `landings[i, k]` indexes the i-th placement of one VM fewer, with that VM added at station k, or is
    `ILLEGAL` if that is full. Missing links are left to the costs.
    """

    placements: Placements
    moves: Moves
    neighbours: Ints
    landings: Ints

    def find(self, placement: Placements) -> int:
        """The index of `placement` in `placements`."""
        return int((self.placements == placement).all(1).argmax())


def binding_capacity(most: Ints, vms: int) -> tuple[int, ...] | None:
    """The capacities `most` as `lattice` takes them: None where any station can hold all the VMs."""
    return tuple(most.tolist()) if most.min() < vms else None


@lru_cache(maxsize=4)
def lattice(stations: int, vms: int, capacity: tuple[int, ...] | None = None) -> Lattice:
    """Build the `Lattice`. The placements come in lexicographic order."""
    network = Network.free(stations, None if capacity is None else np.array(capacity))
    most = network.most_held(vms)
    placements = _placements_within(most, vms)
    has_room = network.can_take(_placements_within(most, vms - 1))
    # Adding a VM at one station keeps the order, so the i-th placement with a VM there
    # comes from the i-th placement of the other VMs with room there.
    landings = np.full(has_room.shape, ILLEGAL)
    for k, can_send in enumerate(network.can_send(placements).T):
        landings[has_room[:, k], k] = np.flatnonzero(can_send)
    moves = network.all_moves()
    neighbours = np.full((len(placements), len(moves)), ILLEGAL, np.int32)
    for m, (source, destination) in enumerate(moves):
        rows = has_room[:, source]
        neighbours[landings[rows, source], m] = landings[rows, destination]
    return Lattice(placements, moves, neighbours, landings)


def _placements_within(most: Ints, vms: int) -> Placements:
    """Station by station, each partial placement branches into the holdings that leave a way to place the rest."""
    placements = np.zeros((1, 0), np.int64)
    left = np.array([vms])
    for limit, later_room in zip(most, most.sum() - most.cumsum(), strict=True):
        fewest = np.maximum(left - later_room, 0)
        branches = np.minimum(left, limit) - fewest + 1
        parent = np.repeat(np.arange(len(left)), branches)
        held = np.arange(len(parent)) + (fewest + branches - branches.cumsum())[parent]
        placements = np.column_stack([placements[parent], held])
        left = left[parent] - held
    return placements


def small_lattice(curves: Curves, capacity: tuple[int, ...] | None = None) -> Lattice:
    """The lattice of these curves, if matrices over all its placements are affordable."""
    stations = len(curves)
    vms = curves.shape[1] - 1
    if count_placements(stations, vms) > _MOST_LISTED or not 2 <= stations <= _MOST_STATIONS:
        raise ValueError(
            f"exact laws serve 2 to {_MOST_STATIONS} stations and {_MOST_LISTED:,} placements at most, "
            f"not {stations} stations with {vms} VMs; Gibbs works at any size"
        )
    return lattice(stations, vms, capacity)
