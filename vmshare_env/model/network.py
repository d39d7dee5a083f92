"""Which moves are legal, and what they cost. It applies the rule of `kernel/legality.py` to whole batches."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from vmshare_env.arrays import Bools, Floats, Ints, Moves, Placements
from vmshare_env.checks import MAX_VMS, by_station, counts, floats, numbered, placement_of
from vmshare_env.kernel import legality
from vmshare_env.model.costs import Costs


class Network:
    """A move takes one VM from a station that can send one, along a link, to another that has room.

    Any other action stays, for free. `held` counts VMs in transit at their destinations, and `movable` is
    `Observation.movable`. Without transit or a budget, the two are equal.

    Attributes:
        capacity: the most VMs that each station can hold, or None where none has a limit.
        costs: infinite where there is no link.
    """

    def __init__(self, stations: int, costs: Costs, capacity: Ints | None = None) -> None:
        self.stations = stations
        self.costs = costs
        self.capacity = capacity
        self.lacks_links = bool(np.isinf(costs.table).any())

    @classmethod
    def free(cls, stations: int, capacity: Ints | None = None) -> "Network":
        """The paper's network, where moves cost nothing."""
        return cls(stations, Costs.build(0, None, stations), capacity)

    def can_send(self, movable: Placements, vms: int = 1) -> Bools:
        """Which stations can give up `vms` VMs."""
        return legality.can_send(movable, vms)

    def can_take(self, held: Placements, vms: int = 1) -> Bools:
        """Which stations have room for `vms` more."""
        return np.ones(held.shape, bool) if self.capacity is None else legality.can_take(held, self.capacity, vms)

    def is_linked(self, moves: Moves) -> Bools:
        if not self.lacks_links:
            return np.ones(moves.shape[:-1], bool)
        return legality.is_link(self.costs.table[moves[..., 0], moves[..., 1]])

    def is_legal(self, held: Placements, moves: Moves, movable: Placements | None = None) -> Bools:
        """Whether each move migrates a VM. The leading axes of `held` and `moves` broadcast against each other."""
        source = moves[..., 0]
        destination = moves[..., 1]
        movable = held if movable is None else movable
        has_ends = _at(self.can_send(movable), source) & _at(self.can_take(held), destination)
        return (source != destination) & has_ends & self.is_linked(moves)

    def restrict(
        self, held: Placements, send: Floats, take: Floats, vms: int = 1, movable: Placements | None = None
    ) -> tuple[Floats, Floats]:
        """The stations' scores as sources and as destinations of `vms` VMs, with −∞ where they cannot be that."""
        if self.capacity is not None:
            take = np.where(self.can_take(held, vms), take, -np.inf)
        movable = held if movable is None else movable
        return np.where(self.can_send(movable, vms), send, -np.inf), take

    def most_held(self, vms: int) -> Ints:
        """The most that each station can hold of a pool of `vms`."""
        return np.full(self.stations, vms) if self.capacity is None else np.minimum(self.capacity, vms)

    def checked_placement(self, placement: Any, vms: int, labels: Sequence[str] = ()) -> Placements:
        """A legal placement of `vms`, from a list in the stations' order or from counts by name."""
        held = placement_of(placement, labels or numbered(self.stations), vms)
        most = self.most_held(vms)
        for k in np.flatnonzero(held > most)[:1]:
            raise ValueError(f"placement[{k}] is {held[k]}, above that station's capacity of {most[k]}")
        return held

    def all_moves(self) -> Moves:
        """Every pair of different stations, in lexicographic order."""
        return all_moves(self.stations)


def all_moves(stations: int) -> Moves:
    return np.argwhere(~np.eye(stations, dtype=bool))


def capacities(capacity: Any, labels: Sequence[str], vms: int, listed: Sequence[str] = ()) -> Ints | None:
    """One for each station, from a number, a list or a mapping by name. Without one, or with ∞, it is the pool."""
    if capacity is None:
        return None
    capacity = by_station("capacity", capacity, labels, default=np.inf, listed=listed)
    given = floats("capacity", capacity)
    if isinstance(capacity, bool) or given.shape not in ((), (len(labels),)):
        raise ValueError(f"capacity must be a number, {len(labels)} numbers or a mapping by name, not {capacity!r:.80}")
    each = counts("capacity", np.where(given == np.inf, vms, given), MAX_VMS) + np.zeros(len(labels), np.int64)
    if each.sum() < vms:
        raise ValueError(f"capacity adds up to {each.sum():,} VMs, fewer than the pool: raise it, or lower vms={vms}")
    return each


def _at(flags: Bools, station: Moves) -> Bools:
    batch = np.broadcast_shapes(flags.shape[:-1], station.shape)
    flags = np.broadcast_to(flags, (*batch, flags.shape[-1]))
    return np.take_along_axis(flags, np.broadcast_to(station, batch)[..., None], -1)[..., 0]
