"""Search a grid of settings for the best."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from vmshare_baselines.tuning.racing import Racing
from vmshare_baselines.tuning.trials import Settings, Trials
from vmshare_env import Scenario

Grid: TypeAlias = Mapping[str, Sequence[Any]]
_Point: TypeAlias = tuple[int, ...]  # for each setting, an index into its values

COST_WEIGHTS = (0, 0.005, 0.01, 0.015, 0.02, 0.035, 0.05, 0.075, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.6, 1)

_RANDOM_STARTS = 32
# Where "never move" scores nearly best, it is a local optimum that traps searches from random points. This start
# avoids it. A setting takes the nearest value of its grid, or the middle one if it is not listed.
_SENSIBLE_START = {"dt": 1, "cost_weight": 0.15, "forgetting": 0.8, "optimism": 0.1}


@dataclass(frozen=True)
class Tuning:
    """The record of a search by `Agent.tuned`.

    Attributes:
        grid: for each setting, the values that could be tried.
        chosen: for each setting, the best value found.
        mean_return: the mean return with `chosen` on the tuning episodes, in the user's currency.
        episodes: the number of tuning episodes.
        trials: the number of combinations of settings that were tried.
    """

    grid: Grid
    chosen: Settings
    mean_return: float
    episodes: int
    trials: int


class SearchResult(NamedTuple):
    """The best settings, their mean return, and the number of trials made."""

    settings: Settings
    value: float
    trials: int


def has_transit_or_budget(scenario: Scenario) -> bool:
    """Whether even a free move has a price: auctions missed, or a later move forgone. Grids must then reach further."""
    return scenario.migration_time > 0 or scenario.move_budget is not None


def tune(grid: Grid, trials: Trials, seed: int, earlier: dict[str, SearchResult]) -> SearchResult:
    """Search the grid. Each combination of the settings that are names gets a search of its own.

    `earlier` holds the searches already made with these trials and this seed, and gains the new ones.
    """
    for name, values in grid.items():
        if isinstance(values, str) or not len(values):
            raise ValueError(f"the grid must list one value or more for {name}, not {values!r}")
    named = [name for name, values in grid.items() if isinstance(values[0], str)]
    searches = []
    for variant in itertools.product(*(grid[name] for name in named)):
        pinned = {name: (value,) for name, value in zip(named, variant, strict=True)}
        narrowed = {**grid, **pinned}
        key = repr(narrowed)
        if key not in earlier:
            earlier[key] = _LocalSearch(narrowed, Racing(trials)).climb(np.random.default_rng(seed))
        searches.append(earlier[key])
    best = max(searches, key=lambda found: found.value)
    return SearchResult(dict(best.settings), best.value, sum(found.trials for found in searches))


class _LocalSearch:
    """A local search, which tries no point twice."""

    def __init__(self, grid: Grid, racing: Racing) -> None:
        self._grid = grid
        self._racing = racing
        self._sizes = [len(values) for values in grid.values()]
        self._values: dict[_Point, float] = {}

    def climb(self, rng: np.random.Generator) -> SearchResult:
        """From the best of some random points: along whole axes, then diagonally, until nothing helps."""
        random_starts = rng.integers(np.array(self._sizes, int), size=(_RANDOM_STARTS, len(self._sizes)))
        best = self._best_after([self._sensible_start(), *random_starts])
        previous = None
        while best != previous:
            previous = best
            for axis in range(len(self._sizes)):
                best = self._best_after(self._line(best, axis))
            best = self._best_after(self._diagonals(best))
        return SearchResult(self._settings(best), self._values[best], len(self._values))

    def _best_after(self, points: Iterable[Iterable[int]]) -> _Point:
        new = [point for point in dict.fromkeys(map(self._within, points)) if point not in self._values]
        values = self._racing.values([self._settings(point) for point in new])
        self._values.update(zip(new, values, strict=True))
        return max(self._values, key=self._values.__getitem__)

    def _within(self, indices: Iterable[int]) -> _Point:
        return tuple(min(max(int(i), 0), size - 1) for i, size in zip(indices, self._sizes, strict=True))

    def _settings(self, point: _Point) -> Settings:
        return {name: values[i] for (name, values), i in zip(self._grid.items(), point, strict=True)}

    def _sensible_start(self) -> list[int]:
        start = []
        for name, values in self._grid.items():
            if name in _SENSIBLE_START and all(isinstance(value, Real) for value in values):
                start.append(int(np.abs(np.subtract(values, _SENSIBLE_START[name])).argmin()))
            else:
                start.append(len(values) // 2)
        return start

    def _line(self, through: _Point, axis: int) -> list[_Point]:
        return [(*through[:axis], i, *through[axis + 1 :]) for i in range(self._sizes[axis])]

    def _diagonals(self, around: _Point) -> list[list[int]]:
        """Neighbours that differ in two settings, which may trade off, as threshold and cost weight do."""
        points = []
        for later in range(len(around)):
            for earlier, sign in itertools.product(range(later), (1, -1)):
                point = list(around)
                point[later] += sign
                point[earlier] -= sign
                points.append(point)
        return points
