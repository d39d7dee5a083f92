"""Search a grid of settings for the best."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from vmshare_baselines.tuning.racing import Racing
from vmshare_baselines.tuning.trials import Settings, Trials
from vmshare_env import Scenario
from vmshare_env.arrays import Ints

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


def has_transit_or_budget(scenario: Scenario) -> bool:
    """Whether even a free move has a price: auctions missed, or a later move forgone. Grids must then reach further."""
    return scenario.migration_time > 0 or scenario.move_budget is not None


def tune(grid: Grid, trials: Trials, seed: int, earlier: dict[str, Tuning]) -> Tuning:
    """Search the grid. Each combination of the settings that are names gets a search of its own.

    `earlier` holds the searches already made with these trials and this seed, and gains the new ones.
    """
    for name, values in grid.items():
        if isinstance(values, str) or not len(values):
            raise ValueError(f"the grid must list one value or more for {name}, not {values!r}")
    named = [name for name, values in grid.items() if isinstance(values[0], str)]
    searches = []
    for variant in itertools.product(*(grid[name] for name in named)):
        narrowed = {**grid, **{name: (value,) for name, value in zip(named, variant, strict=True)}}
        key = repr(narrowed)
        if key not in earlier:
            earlier[key] = _climb(narrowed, trials, seed)
        searches.append(earlier[key])
    best = max(searches, key=lambda found: found.mean_return)
    return replace(best, grid=grid, trials=sum(found.trials for found in searches))


def _climb(grid: Grid, trials: Trials, seed: int) -> Tuning:
    """A local search from the best of some random points: along whole axes, then diagonally, until nothing helps."""
    racing = Racing(trials)
    sizes = np.array([len(values) for values in grid.values()], int)
    tried: dict[_Point, float] = {}

    def settings_at(point: _Point) -> Settings:
        return {name: values[i] for (name, values), i in zip(grid.items(), point, strict=True)}

    def best_after(points: Ints) -> _Point:
        distinct = dict.fromkeys(map(tuple, points.clip(0, sizes - 1).tolist()))
        new = [point for point in distinct if point not in tried]
        tried.update(zip(new, racing.values([settings_at(point) for point in new]), strict=True))
        return max(tried, key=tried.__getitem__)

    axes = np.eye(len(grid), dtype=int)
    later, earlier = np.tril_indices(len(grid), -1)
    # One setting up and another down: they may trade off, as threshold and cost weight do.
    diagonals = np.kron(axes[later] - axes[earlier], [[1], [-1]]).astype(int)
    sensible = [_sensible_index(name, values) for name, values in grid.items()]
    random_starts = np.random.default_rng(seed).integers(sizes, size=(_RANDOM_STARTS, len(grid)))
    best = best_after(np.vstack([sensible, random_starts]))
    previous = None
    while best != previous:
        previous = best
        for axis, size in zip(axes, sizes, strict=True):
            best = best_after(np.where(axis, np.arange(size)[:, None], best))
        best = best_after(diagonals + best)
    return Tuning(grid, settings_at(best), tried[best], trials.episodes, len(tried))


def _sensible_index(name: str, values: Sequence[Any]) -> int:
    if name in _SENSIBLE_START and all(isinstance(value, Real) for value in values):
        return int(np.abs(np.subtract(values, _SENSIBLE_START[name])).argmin())
    return len(values) // 2
