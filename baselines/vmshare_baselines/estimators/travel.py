"""Expect the users who are about to leave each station, and those about to come from its feeders."""

from typing import NamedTuple

import numpy as np

from vmshare_baselines.estimators.dwell_times import odds_of_leaving, outlook, survival
from vmshare_baselines.estimators.groups import GROUP, MOST_GROUPS, follow
from vmshare_baselines.estimators.inflows import inflows_of
from vmshare_baselines.estimators.margins import follows_an_auction
from vmshare_baselines.estimators.request_curves import (
    RequestCurves,
    request_curves,
    row_for,
    usual_margin,
    usual_revenue,
)
from vmshare_baselines.protocol.rollout import Memory
from vmshare_baselines.tuning.batching import Setting
from vmshare_baselines.tuning.search import Grid
from vmshare_env import Observation, Scenario
from vmshare_env.arrays import Array, Bools, Floats, Ints, Placements
from vmshare_env.kernel.jit import compiled, inlined

_GRID = {
    "upstream": (0, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 2, 3),
    "leaving": (0, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 2),
    "travel_steps": (1, 2, 3, 4, 6, 10, 20),
}
_MANY_MOVE = 0.25  # the share of those who leave a station that go on to another
_PRIOR = 0.5  # times `bid_scale`: revenue added to both sides of a wealth, so that little evidence says little
_PARTS = 3  # of the memory


def travel_grid(scenario: Scenario) -> Grid:
    """The settings to tune, where enough users move for them to matter."""
    feeders = inflows_of(scenario)
    matters = scenario.demand.travels or feeders.shares.sum(1).mean() >= _MANY_MOVE
    return _GRID if matters and _anyone_moves(scenario) else {}


def travel_for(scenario: Scenario, upstream: Setting, leaving: Setting, steps: Setting) -> "Travel | None":
    """None where it would change nothing."""
    is_trusted = np.any(upstream) or np.any(leaving)
    return Travel(scenario, upstream, leaving, steps) if is_trusted and _anyone_moves(scenario) else None


def _anyone_moves(scenario: Scenario) -> bool:
    return bool(inflows_of(scenario).stays[1:].any())


class _Beliefs(NamedTuple):
    """Market n trusts the outlook `which[n]` by `upstream[n]` and `leaving[n]`."""

    upstream: Floats
    leaving: Floats
    which: Ints
    gone: Floats
    at_next: Floats


class _Stations(NamedTuple):
    """By market and station. A wealth is what its users pay, over what so many usually do."""

    held: Placements
    requested: Floats
    groups: Array
    wealth: Floats


class Travel:
    """Turns the margins of the present into their mean over about `steps` auctions.

    The age of each group of users gives its chance to leave, and so to arrive at the stations that it feeds.
    `leaving` and `upstream` scale those chances. A future crowd is priced by the usual curve for its size, and by
    the wealth of those in it.
    """

    def __init__(self, scenario: Scenario, upstream: Setting, leaving: Setting, steps: Setting) -> None:
        self._scenario = scenario
        self._feeders = inflows_of(scenario)
        self._usual = request_curves(scenario)
        alive = survival(self._feeders.stays)
        self._odds = odds_of_leaving(alive)
        ranges, which = np.unique(steps, return_inverse=True)
        lag = 0 if scenario.lookahead else 1
        outlooks = [outlook(alive, one, lag) for one in ranges]
        self._settings = upstream, leaving, which
        self._gone = np.stack([one.gone for one in outlooks])
        self._at_next = np.stack([one.at_next for one in outlooks])

    @staticmethod
    def split(memory: Memory) -> tuple[Memory, Memory]:
        """An agent's memory ends with what `mix_into` returned. Give the rest, and that."""
        return (None, None) if memory is None else (memory[:-_PARTS] or None, memory[-_PARTS:])

    def mix_into(self, window: Floats, seen: Observation, memory: Memory) -> tuple[Array, ...]:
        """Change a window of margins in place, and return the memory."""
        groups, has_begun, wealth = memory = self._recalled(seen, memory)
        scenario = self._scenario
        feeders = self._feeders
        is_news = follows_an_auction(seen)
        if not scenario.lookahead:
            is_news &= has_begun | seen.requested.any(1)  # or no auction has run yet
        follow(groups, has_begun, is_news, seen.requested, self._odds, feeders.stations, feeders.shares)
        stations = _Stations(seen.held, seen.requested, groups, wealth)
        prior = _PRIOR * scenario.bid_scale / scenario.max_bid
        _appraise(stations, is_news, seen.revenue, seen.gains, seen.room, self._usual, prior)
        upstream, leaving, which = (np.full(len(seen), one) for one in self._settings)
        beliefs = _Beliefs(upstream, leaving, which, self._gone, self._at_next)
        _mix(window, stations, beliefs, feeders.stations, feeders.shares, self._usual)
        return memory

    @staticmethod
    def _recalled(seen: Observation, memory: Memory) -> tuple[Array, ...]:
        shape = seen.held.shape
        if memory is None:
            return np.zeros((*shape, MOST_GROUPS), GROUP), np.zeros(len(seen), bool), np.zeros(shape)
        if [part.shape for part in memory] != [(*shape, MOST_GROUPS), shape[:1], shape] or memory[0].dtype != GROUP:
            raise ValueError("state comes from another agent or scenario: start with state=None")
        return memory


@compiled
def _appraise(
    stations: _Stations, is_news: Bools, revenue: Floats, gains: Floats, room: Ints, usual: RequestCurves, prior: float
) -> None:
    """Judge each wealth at the largest supply whose revenue is seen."""
    for n in range(len(revenue)):
        for k in range(revenue.shape[1] if is_news[n] else 0):
            more = min(gains.shape[2], room[n, k])
            earned = np.float64(revenue[n, k])
            for m in range(more):
                earned += gains[n, k, m]
            expected = usual_revenue(usual, row_for(usual, stations.requested[n, k]), stations.held[n, k] + more)
            stations.wealth[n, k] = (max(earned, 0.0) + prior) / (max(expected, 0.0) + prior)


@compiled
def _mix(
    window: Floats, stations: _Stations, beliefs: _Beliefs, feeders: Ints, shares: Floats, usual: RequestCurves
) -> None:
    markets, count, width = window.shape
    change = np.empty(width)
    for n in range(markets):
        gone = beliefs.gone[beliefs.which[n]]
        at_next = beliefs.at_next[beliefs.which[n]]
        for k in range(count):
            mean, variance = _moments(stations.groups[n, k], gone, beliefs.leaving[n])
            goes, going = _all_or_none(mean, variance)
            mean = variance = money = 0.0
            for f in range(feeders.shape[1]):
                fed, spread = _moments(stations.groups[n, feeders[k, f]], at_next, beliefs.upstream[n] * shares[k, f])
                mean += fed
                variance += spread
                money += fed * stations.wealth[n, feeders[k, f]]
            comes, coming = _all_or_none(mean, variance)
            now = stations.requested[n, k]
            for j in range(width):
                change[j] = 0.0
            first = stations.held[n, k] + 1 - width // 2
            # Three futures differ from the present: some go, some come, or both.
            for future in range(1, 4):
                has_gone, has_come = divmod(future, 2)
                chance = (goes if has_gone else 1 - goes) * (comes if has_come else 1 - comes)
                if chance <= 0:
                    continue
                stayed = max(now - has_gone * going, 0.0)
                crowd = stayed + has_come * coming
                wealth = stations.wealth[n, k]
                new_wealth = (stayed * wealth + coming * money / mean) / crowd if has_come else wealth
                kept = stayed / max(now, crowd)
                for j in range(width):
                    # What is peculiar to the present curve lasts as far as its users do.
                    peculiar = window[n, k, j] - wealth * usual_margin(usual, row_for(usual, now), first + j)
                    margin = new_wealth * usual_margin(usual, row_for(usual, crowd), first + j) + kept * peculiar
                    change[j] += chance * (margin - window[n, k, j])
            for j in range(width):
                window[n, k, j] += change[j]


@inlined
def _moments(groups: Array, chances: Floats, trust: float) -> tuple[float, float]:
    """The mean and variance of the VMs that move, if each group does so whole or not at all."""
    mean = variance = 0.0
    for g in range(MOST_GROUPS):
        vms = groups[g].vms
        if vms > 0:
            chance = min(trust * chances[groups[g].kind, groups[g].age], 1.0)
            mean += chance * vms
            variance += chance * (1 - chance) * vms * vms
    return mean, variance


@inlined
def _all_or_none(mean: float, variance: float) -> tuple[float, float]:
    """The chance and the size of the single group that has these moments."""
    if mean <= 0:
        return 0.0, 0.0
    size = mean + variance / mean
    return mean / size, size
