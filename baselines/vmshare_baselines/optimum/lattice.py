"""Every placement of a small market, and the moves between them."""

import itertools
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
    """|𝕍|."""
    return math.comb(vms + stations - 1, stations - 1)


class Lattice(NamedTuple):
    """`neighbours[s, m]` indexes the placement that `moves[m]` makes of `placements[s]`, or is `ILLEGAL`.

    `landings[i, k]` indexes the i-th placement of one VM fewer, with that VM added at station k.
    """

    placements: Placements
    moves: Moves
    neighbours: Ints
    landings: Ints

    def find(self, placement: Placements) -> int:
        return int((self.placements == placement).all(1).argmax())


@lru_cache(maxsize=4)
def lattice(stations: int, vms: int) -> Lattice:
    """The placements come in lexicographic order."""
    # Stars and bars: a placement is a choice of K − 1 walls in a row of VMs and walls.
    slots = vms + stations - 1
    walls = np.array(list(itertools.combinations(range(slots), stations - 1)))
    placements = np.diff(walls, prepend=-1, append=slots) - 1
    network = Network.free(stations)
    moves = network.all_moves()
    # Adding a VM at one station keeps the order, so the i-th placement with a VM at the source
    # and the i-th with a VM at the destination are the same placement of the other VMs.
    occupied = [np.flatnonzero(can_send) for can_send in network.can_send(placements).T]
    neighbours = np.full((len(placements), len(moves)), ILLEGAL, np.int32)
    for m, (source, destination) in enumerate(moves):
        neighbours[occupied[source], m] = occupied[destination]
    return Lattice(placements, moves, neighbours, np.stack(occupied, axis=1))


def small_lattice(curves: Curves) -> Lattice:
    """The lattice of these curves, if matrices over all its placements are affordable."""
    stations = len(curves)
    vms = curves.shape[1] - 1
    if count_placements(stations, vms) > _MOST_LISTED or not 2 <= stations <= _MOST_STATIONS:
        raise ValueError(
            f"exact laws serve 2 to {_MOST_STATIONS} stations and {_MOST_LISTED:,} placements at most, "
            f"not {stations} stations with {vms} VMs; Gibbs works at any size"
        )
    return lattice(stations, vms)
