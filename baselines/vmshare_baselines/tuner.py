"""Search a grid for an agent's best settings: play many trials in a batch, and stop the worse ones early."""

import itertools
import math
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from scipy.special import stdtrit

from vmshare_baselines.parallel import in_parallel
from vmshare_baselines.protocol import Purpose, affordable_episodes, batch_width, play
from vmshare_env import Observation, Scenario
from vmshare_env.arrays import Bools, Floats, Ints
from vmshare_env.engine.markets import Markets

Setting: TypeAlias = float | Floats  # for all markets, or for each


@dataclass(frozen=True)
class ByMarket:
    """Given in place of a setting's value: market n plays with `values[trial[n]]`."""

    values: Sequence[Any]
    trial: Ints


def setting(check: Callable[..., float], name: str, value: Any, *limits: float) -> Setting:
    """`check(name, value, *limits)`, for a value that may be `ByMarket`."""
    if isinstance(value, ByMarket):
        return np.array([check(name, one, *limits) for one in value.values])[value.trial]
    return check(name, value, *limits)


class SharedRng:
    """Given in place of a seed: market n draws what episode `episode[n]` would in a batch of all `episodes`."""

    def __init__(self, seed: int, episodes: int, episode: Ints) -> None:
        self._rng = np.random.default_rng(seed)
        self._episodes = episodes
        self._episode = episode

    def integers(self, high: int, *, size: int) -> Ints:
        return self._rng.integers(high, size=self._episodes).take(self._episode)

    def random(self, size: tuple[int, int]) -> Floats:
        return self._rng.random((self._episodes, size[1])).take(self._episode, 0)


Rng: TypeAlias = np.random.Generator | SharedRng


def rng_from(seed: int | SharedRng | None) -> Rng:
    return seed if isinstance(seed, SharedRng) else np.random.default_rng(seed)


Settings: TypeAlias = Mapping[str, Any]

_STATION_STEPS = 2**18  # per trial
_FEWEST_TO_JUDGE = 3  # episodes

# Stations in a batch. With fewer, Python's share of a step outweighs the work; more would leave the processor's cache.
_FEWEST_STATIONS = 1024
_MOST_STATIONS = 4096

_MOST_THREADED = 4096  # moves and auctions of an episode: Ctrl-C waits for the batches that other threads have begun

_DEMAND_LOCK = threading.Lock()  # a user's demand need not be safe for threads


class Trials:
    """One agent for each trial, one after another: this asks nothing of an agent but `act`.

    Args:
        build: makes an agent from keywords.
        is_seeded: whether it takes a `seed`.
    """

    def __init__(self, scenario: Scenario, seed: int, build: Callable[..., Any], is_seeded: bool) -> None:
        self.episodes = affordable_episodes(scenario, _STATION_STEPS, fewest=8)
        self.scenario = Purpose.TUNE.scenario(scenario)
        self._seed = seed
        self._first_seed = Purpose.TUNE.seed(seed)
        self._build = build
        self._is_seeded = is_seeded

    def next_round(self, played: int, trials: int) -> range:
        """The episodes that `trials` trials should play next, after the first `played`."""
        has_preview = not played and self.episodes >= 128
        # Each round starts from the first episode, because an agent's random numbers depend on its batch.
        return range(self.episodes // 8 if has_preview else self.episodes)

    def returns(self, trials: Sequence[Settings], episodes: range) -> Floats:
        """Each trial's return in each episode, of shape (trials, episodes)."""
        agents = (self.agent(settings, self._seed) for settings in trials)
        first_seed = self._first_seed + episodes.start
        return np.array([play(self.scenario, agent.act, first_seed, len(episodes)).returns for agent in agents])

    def agent(self, settings: Settings, seed: int | SharedRng) -> Any:
        return self._build(**settings, seed=seed) if self._is_seeded else self._build(**settings)


class BatchedTrials(Trials):
    """The same returns, from one agent that plays many trials in a batch, and from batches on every core."""

    def next_round(self, played: int, trials: int) -> range:
        full_batch = _FEWEST_STATIONS // (trials * self.scenario.stations)
        last = played + max(played, full_batch, _FEWEST_TO_JUDGE, self.episodes // 32)
        return range(played, last if last < 0.7 * self.episodes else self.episodes)

    def returns(self, trials: Sequence[Settings], episodes: range) -> Floats:
        # Neighbours play the same episode, which helps the processor's branch prediction.
        markets = np.arange(episodes.start * len(trials), episodes.stop * len(trials))
        width = batch_width(self.scenario, max(_MOST_STATIONS // self.scenario.stations, 1))
        batches = np.array_split(markets, -(-len(markets) // width))
        run = partial(self._play, trials)
        is_short = self.scenario.steps + self.scenario.horizon <= _MOST_THREADED
        is_compiled = self.scenario.own_auction is None  # threads would only queue for Python
        returns = in_parallel(run, batches) if is_short and is_compiled else list(map(run, batches))
        return np.concatenate(returns).reshape(len(episodes), len(trials)).T

    def _play(self, trials: Sequence[Settings], numbers: Ints) -> Floats:
        """The returns of a batch, in which each market plays one episode with one trial's settings."""
        episode, trial = np.divmod(numbers, len(trials))
        settings = {name: _by_market([one[name] for one in trials], trial) for name in trials[0]}
        markets = Markets(self.scenario, len(numbers))
        with _DEMAND_LOCK:
            agent = self.agent(settings, SharedRng(self._seed, self.episodes, episode))
            markets.reset((self._first_seed + episode).tolist())
        memory = None
        for _ in range(self.scenario.steps):
            moves, memory = agent.decide(Observation(agent.scenario, markets.observations()), memory)
            markets.step(moves)
        return markets.returns()


def _by_market(values: Sequence[Any], trial: Ints) -> Any:
    return values[0] if all(value is values[0] for value in values) else ByMarket(values, trial)


_SIGNIFICANCE = 0.001


class Racing:
    """Trials play in rounds, against each other and against the best of all earlier ones."""

    def __init__(self, trials: Trials) -> None:
        self._trials = trials
        self._incumbent: Floats = np.empty((0, trials.episodes))  # the best trial's returns, once there is one

    def values(self, candidates: Sequence[Settings]) -> list[float]:
        """Each one's mean return over all tuning episodes, or −∞ if it was dropped on the way."""
        episodes = self._trials.episodes
        returns = np.empty((len(candidates), episodes))
        left = np.arange(len(candidates))
        played = 0
        while len(left) and played < episodes:
            has_rival = len(left) + len(self._incumbent) > 1
            coming = self._trials.next_round(played, len(left)) if has_rival else range(played, episodes)
            played = coming.stop
            returns[left, coming.start : played] = self._trials.returns([candidates[i] for i in left.tolist()], coming)
            if played < episodes:
                left = left[~self._are_eliminated(returns[left, :played])]
        self._incumbent = _leader(np.vstack([self._incumbent, returns[left]]))
        return [float(returns[i].mean()) if i in left else -math.inf for i in range(len(candidates))]

    def _are_eliminated(self, returns: Floats) -> Bools:
        rivals = np.vstack([self._incumbent[:, : returns.shape[1]], _leader(returns)])
        return np.any(cannot_catch_up(returns[:, None] - rivals, self._trials.episodes), axis=1)


def cannot_catch_up(leads: Floats, episodes: int) -> Bools:
    """A paired t-test: whether the leads so far, on the last axis, rule out a lead over all `episodes`."""
    played = leads.shape[-1]
    error = leads.std(-1, ddof=1) * math.sqrt(1 / played - 1 / episodes)
    return leads.mean(-1) + stdtrit(played - 1, 1 - _SIGNIFICANCE) * error < 0


def _leader(returns: Floats) -> Floats:
    return returns[[returns.mean(1).argmax()]]


Grid: TypeAlias = Mapping[str, Sequence[Any]]
_Point: TypeAlias = tuple[int, ...]  # for each setting, an index into its values

COST_WEIGHTS = (0, 0.005, 0.01, 0.015, 0.02, 0.035, 0.05, 0.075, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.6, 1)

_RANDOM_STARTS = 32
# Where "never move" scores nearly best, it is a local optimum that traps searches from random points. This start
# avoids it. A setting takes the nearest value of its grid, or the middle one if it is not listed.
_SENSIBLE_START = {"dt": 1, "cost_weight": 0.15, "forgetting": 0.8, "optimism": 0.1}
# With lending that trap is wider. These further starts rely on the forecast, and on where users go next.
_LENDING_STARTS = (
    {"smoothing": 0, "forecast": 0.85, "forecast_steps": 25},
    {"smoothing": 0, "forecast": 0.6, "upstream": 0.5, "leaving": 0.25},
)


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
    sensible = [[_nearest(start.get(name), values) for name, values in grid.items()] for start in _starts(trials)]
    random_starts = np.random.default_rng(seed).integers(sizes, size=(_RANDOM_STARTS, len(grid)))
    best = best_after(np.vstack([*sensible, random_starts]))
    previous = None
    while best != previous:
        previous = best
        for axis, size in zip(axes, sizes, strict=True):
            best = best_after(np.where(axis, np.arange(size)[:, None], best))
        best = best_after(diagonals + best)
    return Tuning(grid, settings_at(best), tried[best], trials.episodes, len(tried))


def _starts(trials: Trials) -> list[Settings]:
    fee = trials.scenario.lending_cost
    if fee is None:
        return [_SENSIBLE_START]
    return [_SENSIBLE_START, *({**_SENSIBLE_START, "threshold": fee / 4, **start} for start in _LENDING_STARTS)]


def _nearest(wanted: float | None, values: Sequence[Any]) -> int:
    if wanted is not None and all(isinstance(value, Real) for value in values):
        return int(np.abs(np.subtract(values, wanted)).argmin())
    return len(values) // 2
