"""The range of pools, and the search for the most profitable one."""

from collections.abc import Callable, Iterable

import numpy as np

from vmshare_baselines.protocol.seeds import Purpose
from vmshare_env import Scenario
from vmshare_env.checks import whole
from vmshare_env.demand.table import peak_requested
from vmshare_env.model.network import capacities

MAX_POOL = 20_000

_SAMPLED_EPISODES = 32
_FULL_SWEEP = 32  # a range up to this is tried pool by pool
_GRID_POINTS = 16
_SMALL_POOLS = (1, 2, 3, 4)  # in every grid, however wide the range
_PEAKS = 3  # local maxima of the grid that are refined
_RESOLUTION = 0.005  # as a share of the pool


def pool_limit(scenario: Scenario, max_vms: int | None) -> int:
    """The pool beyond which the range is never widened."""
    most = MAX_POOL if max_vms is None else whole("max_vms", max_vms, 1, MAX_POOL)
    return min(most, total_capacity(scenario) or most)


def largest_pool(scenario: Scenario, max_vms: int | None) -> int:
    """The range's first end: `max_vms`, or else enough for every station's peak at once. Capacities limit both."""
    if max_vms is not None:
        return pool_limit(scenario, max_vms)
    episodes = Purpose.TRAIN.episodes(scenario, 0, _SAMPLED_EPISODES)
    peaks = [peak_requested(episode.users, scenario.stations, episode.scenario.horizon) for episode in episodes]
    most = max(int(np.max(peaks, axis=0).sum()), scenario.vms)
    most = min(most, total_capacity(scenario) or most)
    if most > MAX_POOL:
        raise ValueError(
            f"the search would reach {most:,} VMs, over the limit of {MAX_POOL:,}: "
            "set max_vms (--max-vms), or count VMs in larger units"
        )
    return most


def total_capacity(scenario: Scenario) -> int | None:
    """The most VMs that the stations can hold together, or None if any has no limit."""
    # A station without a limit takes the pool as its capacity, so it shows by differing between two pools.
    of_none, of_one = (capacities(scenario.settings.get("capacity"), scenario.labels, vms) for vms in (0, 1))
    if of_none is None or of_one is None or (of_none != of_one).any():
        return None
    return int(of_one.sum())


def best_pool(profit: Callable[[int], float], most: int, guesses: Iterable[int] = ()) -> int:
    """The pool from 0 to `most` with the highest profit, or the smallest of equals. No VMs make no profit.

    Profit need not be concave, so a grid covers the whole range, and its highest peaks are all refined.
    """
    profits = {0: 0.0}

    def best_of(pools: Iterable[int]) -> int:
        ordered = sorted(pools)
        profits.update({vms: profit(vms) for vms in ordered if vms not in profits})
        return max(ordered, key=profits.__getitem__)

    if most <= _FULL_SWEEP:
        return best_of(range(most + 1))
    # Denser among small pools, where one VM matters more.
    spaced = np.ceil(most * np.linspace(0, 1, _GRID_POINTS + 1) ** 2).astype(int).tolist()
    grid = sorted({*_SMALL_POOLS, *spaced, *(vms for vms in guesses if vms <= most)})
    neighbourhoods = zip([0, *grid[:-1]], grid, [*grid[1:], most], strict=True)
    peaks = [around for around in neighbourhoods if best_of(around) == around[1]]
    peaks.sort(key=lambda around: -profits[around[1]])
    for low, peak, high in peaks[:_PEAKS]:
        while max(peak - low, high - peak) > max(1, _RESOLUTION * peak):
            probe = (low + peak) // 2 if peak - low > high - peak else (peak + high) // 2
            tried = {low, peak, probe, high}
            peak = best_of([peak, probe])
            low = max((vms for vms in tried if vms < peak), default=peak)
            high = min((vms for vms in tried if vms > peak), default=peak)
    return best_of(profits)
