"""Migration costs: equal, by matrix, or by distance."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from vmshare_env.arrays import Floats, Ints
from vmshare_env.checks import amounts, by_number, by_station, fits, floats, number, station_names
from vmshare_env.demand.base import Demand
from vmshare_env.kernel.costs import DISTANCE, EQUAL, MATRIX, fill_costs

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
