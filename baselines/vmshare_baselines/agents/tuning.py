"""Tune an agent's settings on episodes that evaluation never uses."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from vmshare_baselines.agents.agent import Agent
from vmshare_baselines.protocol.play import play
from vmshare_baselines.protocol.seeds import Purpose, affordable_episodes
from vmshare_env.checks import known
from vmshare_env.model.scenario import Scenario

Grid = Mapping[str, Sequence[Any]]

COST_WEIGHTS = (0, 0.005, 0.01, 0.015, 0.02, 0.035, 0.05, 0.075, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.6, 1)
_ESTIMATOR_GRID = {"forgetting": (0.02, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1), "optimism": (0, 0.1, 0.2, 0.4, 0.6, 0.8, 1)}
_RANDOM_STARTS = 32
# Where "never move" scores nearly best, it draws in a search from random points alone. This start lies outside
# its pull. A setting takes the nearest value of its grid, or the middle one if it is not listed.
_SENSIBLE_START = {"dt": 1, "cost_weight": 0.15, "forgetting": 0.8, "optimism": 0.1}


@dataclass(frozen=True)
class Tuning:
    """The values searched, the best found, and its mean return."""

    grid: Grid
    chosen: Mapping[str, Any]
    mean_return: float
    episodes: int
    trials: int


class TunableAgent(Agent):
    """An agent whose `tuning`, if it came from `tuned`, says how its settings were found."""

    tuning: Tuning | None = None

    @classmethod
    def tuned(cls, env: Any, seed: int = 0, **fixed: Any) -> Self:
        """This agent at its best on the scenario of `env`. Settings that you give are kept as given."""
        scenario = Scenario.of(env)
        grid = {**cls._grid(scenario), **(_ESTIMATOR_GRID if scenario.lookahead == 0 else {})}
        grid |= {name: (value,) for name, value in fixed.items()}
        known("setting", fixed, cls._settings())
        on_tuning_days = Purpose.TUNE.scenario(scenario)
        episodes = affordable_episodes(scenario, 2**18, fewest=8)

        def mean_return(settings: Mapping[str, Any]) -> float:
            agent = cls._build(scenario, seed, settings)
            return float(play(on_tuning_days, agent.act, Purpose.TUNE.seed(seed), episodes).returns.mean())

        # Named variants have their optima in different places, so each gets a whole search.
        named = [name for name, values in grid.items() if isinstance(values[0], str)]
        searches = [
            _search(grid | dict(zip(named, zip(variant), strict=True)), mean_return, np.random.default_rng(seed))
            for variant in itertools.product(*(grid[name] for name in named))
        ]
        chosen, best, _ = max(searches, key=lambda search: search[1])
        trials = sum(search[2] for search in searches)
        agent = cls._build(scenario, seed, chosen)
        agent.tuning = Tuning(grid, chosen, best, episodes, trials)
        return agent

    @classmethod
    def _settings(cls) -> Sequence[str]:
        return list(cls.__init__.__annotations__)

    @classmethod
    def _grid(cls, scenario: Scenario) -> Grid:
        """The values to try. Those in money scale with `max_bid`, so the currency changes no score."""
        raise NotImplementedError

    @classmethod
    def _build(cls, scenario: Scenario, seed: int, settings: Mapping[str, Any]) -> Self:
        return cls(scenario, **settings)


def _search(
    grid: Grid, value_of: Callable[[Mapping[str, Any]], float], rng: np.random.Generator
) -> tuple[dict[str, Any], float, int]:
    """Climb from the best of some random points: along whole axes, then diagonally, until nothing helps."""
    sizes = [len(values) for values in grid.values()]
    values: dict[tuple[int, ...], float] = {}

    def settings(point: tuple[int, ...]) -> dict[str, Any]:
        return {name: grid[name][i] for name, i in zip(grid, point, strict=True)}

    def best_after(points: Any) -> tuple[int, ...]:
        for point in map(tuple, np.clip(points, 0, np.subtract(sizes, 1)).tolist()):
            if point not in values:
                values[point] = value_of(settings(point))
        return max(values, key=values.__getitem__)

    axes = np.eye(len(sizes), dtype=int)
    # Settings trade off against each other, such as a threshold against a cost weight.
    diagonals = [sign * (a - b) for i, a in enumerate(axes) for b in axes[:i] for sign in (1, -1)]
    sensible = [
        np.abs(np.subtract(grid[name], _SENSIBLE_START[name])).argmin() if name in _SENSIBLE_START else size // 2
        for name, size in zip(grid, sizes, strict=True)
    ]
    best, previous = best_after([sensible, *rng.integers(sizes, size=(_RANDOM_STARTS, len(sizes)))]), None
    while best != previous:
        previous = best
        for axis, size in zip(axes, sizes, strict=True):
            best = best_after([np.where(axis, i, best) for i in range(size)])
        best = best_after([best, *(best + step for step in diagonals)])
    return settings(best), values[best], len(values)
