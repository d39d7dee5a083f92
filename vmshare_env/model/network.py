"""What moves cost, which are legal, and the placements that an episode may start from."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from vmshare_env.arrays import Bools, Floats, Ints, Keys, Moves, Placements
from vmshare_env.checks import (
    MAX_VMS,
    amounts,
    by_number,
    by_station,
    counts,
    fits,
    floats,
    number,
    numbered,
    placement_of,
    station_names,
)
from vmshare_env.demand.base import Demand
from vmshare_env.kernel import rules
from vmshare_env.kernel.draws import draw_limited_placements
from vmshare_env.kernel.jit import chunks
from vmshare_env.kernel.rules import DISTANCE, EQUAL, MATRIX, fill_costs

_FEW_STATIONS = 1024  # for which all pairs may be looked at, or even all triples


class Costs(NamedTuple):
    """The cost of every move, as the first three arguments of the compiled `move_cost`.

    Attributes:
        kind: `EQUAL`, `MATRIX` or `DISTANCE`.
        rate: the cost of a move, or of a unit of distance.
        table: the (K, K) matrix, the (K, 3) positions, or for equal costs an array of shape (K, 0).
    """

    kind: int
    rate: float
    table: Floats

    @classmethod
    def build(cls, migration_cost: Any, positions: Floats | None, stations: int) -> "Costs":
        """Validate the `migration_cost` setting."""
        if isinstance(migration_cost, list | tuple) or np.ndim(migration_cost) > 0:
            matrix = np.ascontiguousarray(floats("migration_cost", migration_cost))
            amounts("migration_cost", np.where(matrix == np.inf, 0, matrix))  # ∞ means no link
            if matrix.shape != (stations, stations):
                shapes = f"a {stations}×{stations} matrix, but has shape {matrix.shape}"
                raise ValueError(f"migration_cost must be a number or {shapes}")
            np.fill_diagonal(matrix, 0)
            return cls(MATRIX, 1.0, matrix)
        rate = number("migration_cost", migration_cost)
        if positions is None or rate == 0:
            return cls(EQUAL, rate, np.zeros((stations, 0)))
        return cls(DISTANCE, rate, np.ascontiguousarray(np.pad(positions, ((0, 0), (0, 3 - positions.shape[1])))))

    @property
    def are_equal(self) -> bool:
        return self.kind == EQUAL

    @property
    def are_free(self) -> bool:
        return self.rate == 0

    def rows(self, sources: Ints) -> Floats:
        """The cost from each of `sources` to every station."""
        fits("the table of costs", 8 * len(sources) * len(self.table), "use fewer stations or equal costs")
        costs = np.empty((len(sources), len(self.table)))
        fill_costs(*self, sources, costs)
        return costs

    def matrix(self) -> Floats:
        """The cost from each station to each other, of shape (K, K)."""
        return self.rows(np.arange(len(self.table)))

    def nearest(self) -> Floats:
        """The cost of the cheapest move out of each station, or ∞ if it has no link."""
        if self.are_equal:
            return np.full(len(self.table), self.rate)
        if self.kind == DISTANCE and len(self.table) > _FEW_STATIONS:
            return self.rate * _nearest_distances(self.table)
        return np.array([np.delete(self.rows(np.array([k]))[0], k).min() for k in range(len(self.table))])

    def obey_triangle_inequality(self) -> bool:
        """Whether no detour is known to be cheaper than the direct move. A large matrix is not searched for one."""
        if self.kind != MATRIX or self.table.max() <= 2 * self.nearest().min() < np.inf:
            return True
        if len(self.table) > _FEW_STATIONS:
            return False
        return all((self.table <= self.table[:, [k]] + self.table[k]).all() for k in range(len(self.table)))

    def __str__(self) -> str:
        return {EQUAL: f"{self.rate:g}", MATRIX: "by matrix", DISTANCE: f"{self.rate:g} × distance"}[self.kind]


def _nearest_distances(positions: Floats) -> Floats:
    from scipy.spatial import KDTree  # slow to import

    # A tree cannot part equal points, and would compare them all with each other.
    places, place_of, sharers = np.unique(positions, axis=0, return_inverse=True, return_counts=True)
    distances, _ = KDTree(places).query(places, k=2)
    return np.where(sharers > 1, 0.0, distances[:, 1])[place_of.ravel()]


def in_station_order(migration_cost: Any, demand: Demand) -> Any:
    """A matrix of costs, with its rows (the sources) and its columns in the order of the demand's stations."""
    labels = demand.labels
    match = partial(by_station, "migration_cost", labels=labels, others=True, listed=demand.listed_labels)
    if hasattr(migration_cost, "iloc") and migration_cost.ndim == 2:
        if (station_names(migration_cost, labels) is None) != (station_names(migration_cost.T, labels) is None):
            raise ValueError("migration_cost must name the stations in both its index and its columns")
        columns = np.array(match(migration_cost.T))
        return match(type(migration_cost)(columns.T, index=migration_cost.index))
    rows = match(migration_cost)
    return [match(row) for row in rows] if isinstance(rows, list | tuple) else rows


def coordinates(positions: Any, demand: Demand | None = None) -> Floats:
    """Positions as one row per station."""
    if {"x", "y"} < (columns := set(getattr(positions, "columns", ()))) != {"x", "y", "z"}:
        raise ValueError(f"positions has the columns {sorted(map(str, columns))}: pass it through read_positions")
    if demand and demand.is_named:
        positions = by_station("positions", positions, demand.labels, others=True, listed=demand.listed_labels)
    else:
        positions = by_number("positions", positions)
    array = floats("positions", positions)
    if array.ndim != 2 or array.shape[1] not in (2, 3) or not (np.abs(array) < 1e100).all():
        raise ValueError("positions must hold a finite (x, y) or (x, y, z) for each station")
    if demand and len(array) != demand.stations:
        raise ValueError(f"positions has {len(array)} stations, but the demand has {demand.stations}")
    return array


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
        return rules.can_send(movable, vms)

    def can_take(self, held: Placements, vms: int = 1) -> Bools:
        """Which stations have room for `vms` more."""
        return np.ones(held.shape, bool) if self.capacity is None else rules.can_take(held, self.capacity, vms)

    def is_linked(self, moves: Moves) -> Bools:
        if not self.lacks_links:
            return np.ones(moves.shape[:-1], bool)
        return rules.is_link(self.costs.table[moves[..., 0], moves[..., 1]])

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


def apportion(vms: int, weights: Floats, most: Ints) -> Placements:
    """`vms` in proportion to `weights`, by largest remainders. What a full station cannot hold goes to the others."""
    is_full = np.zeros(len(weights), bool)
    while True:
        open_weights = weights * ~is_full if (weights * ~is_full).any() else 1.0 * ~is_full
        left = vms - most[is_full].sum()
        shares = np.round(left * open_weights / open_weights.sum(), 6)  # so that float noise breaks no tie
        if not (shares > most).any():
            break
        is_full |= shares > most
    shares = np.where(is_full, most, shares)
    placement = shares.astype(np.int64)
    by_remainder = np.argsort(placement - shares, kind="stable")
    placement[by_remainder[: vms - placement.sum()]] += 1
    return placement


class LimitedStarts:
    """Uniform over the placements in which no station holds more than `most`.

    Each station draws a holding v with a weight of exp(−tilt × v), and the draw is kept if the VMs add up. All
    placements that do have the same weight, so any tilt is exact; one that gets the mean right wastes least.
    """

    def __init__(self, vms: int, most: Ints) -> None:
        self._most = most
        # Where the pool fills over half of the room, it is the empty places that are shared out.
        self._draws_room = 2 * vms > most.sum()
        self._count = int(most.sum() - vms if self._draws_room else vms)
        self._tilt = _tilt(self._count, most)

    def draw(self, keys: Keys) -> Placements:
        drawn = np.zeros((len(keys), len(self._most)), np.int64)
        for piece in chunks(len(keys), 50 * len(self._most) ** 1.5) if self._count else ():
            draw_limited_placements(keys[piece], self._count, self._most, self._tilt, drawn[piece])
        return self._most - drawn if self._draws_room else drawn


def _tilt(count: int, most: Ints) -> float:
    """The tilt at which the stations' mean holdings add up to `count`, by bisection."""
    low = 1e-9
    high = 50.0
    for _ in range(40):
        tilt = np.sqrt(low * high)
        mean = 1 / np.expm1(tilt) - (most + 1) / np.expm1(np.minimum(tilt * (most + 1), 700))
        if mean.sum() > count:
            low = tilt
        else:
            high = tilt
    return float(tilt)
