"""Adjust margins for the users who are about to leave each station, or to arrive from upstream."""

from typing import Any, NamedTuple

import numpy as np

from vmshare_baselines.estimators.forecast import RequestCurves, request_curves, usual_margin, usual_revenue
from vmshare_baselines.estimators.inflows import (
    GROUP,
    MOST_GROUPS,
    Inflows,
    Outlook,
    inflows_of,
    odds_of_leaving,
    outlook,
    survival,
    track_groups,
)
from vmshare_baselines.estimators.margins import check_memory, follows_an_auction, no_history, reported_supplies
from vmshare_baselines.protocol import Memory
from vmshare_baselines.tuner import Grid, Setting, setting
from vmshare_env import Observation, Scenario
from vmshare_env.arrays import Array, Bools, Floats, Ints, Placements
from vmshare_env.checks import number, positive
from vmshare_env.kernel.jit import compiled, inlined

MOST_SCALE = 10  # of a setting that scales a chance or a threshold
_GRID = {
    "upstream": (0, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 2, 3),
    "leaving": (0, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 2),
    "travel_steps": (1, 2, 3, 4, 6, 10, 20),
}
_MANY_MOVE = 0.25  # the share of those who leave a station that go on to another
_PRIOR = 0.5  # times `bid_scale`: added to both sides of a bid ratio, which shrinks it towards 1
_ONE_AUCTION = 0.01  # a range so short that later auctions have no weight
_PARTS = 4  # of the memory


def travel_grid(scenario: Scenario) -> Grid:
    """The settings to tune, where enough users move for them to matter."""
    inflows = inflows_of(scenario)
    matters = scenario.demand.travels or inflows.shares.sum(1).mean() >= _MANY_MOVE
    return _GRID if matters and _anyone_moves(scenario) else {}


def travel_for(scenario: Scenario, upstream: Any, leaving: Any, steps: Any) -> "Travel | None":
    """The `Travel` for an agent's settings and the market's transit, or None where it would change nothing."""
    upstream = setting(number, "upstream", upstream, 0, MOST_SCALE)
    leaving = setting(number, "leaving", leaving, 0, MOST_SCALE)
    steps = setting(positive, "travel_steps", steps)
    if (np.any(upstream) or np.any(leaving)) and _anyone_moves(scenario):
        return Travel(scenario, upstream, leaving, steps, scenario.migration_time)
    return None


def _anyone_moves(scenario: Scenario) -> bool:
    return bool(inflows_of(scenario).stays[1:].any())


def _outlooks(alive: Floats, ranges: Floats, lag: int) -> Outlook:
    """One `Outlook` for each range, stacked."""
    return Outlook(*np.stack([outlook(alive, steps, lag) for steps in ranges], axis=1))


class _Chances(NamedTuple):
    """Market n uses the `Outlook` number `which[n]`, scaled by `upstream[n]` and `leaving[n]`."""

    upstream: Floats
    leaving: Floats
    which: Ints
    gone: Floats
    at_next: Floats


class _Stations(NamedTuple):
    """By market and station. The bid `ratio` is the users' revenue over the mean for a request of that size."""

    held: Placements
    requested: Floats
    groups: Array
    ratio: Floats


class Travel:
    """Turns the present margins into their expectation over about `steps` auctions.

    The age of each group of users gives its chance to leave, and so to arrive at the stations downstream.
    `leaving` and `upstream` scale those chances. Future demand is valued by the mean curve for its size, times the
    bid ratio of its users: their revenue over the mean revenue of such a request.

    The gains are those from `delay` auctions later on, when a VM sent now would land.
    """

    _delayed: Outlook | None = None

    def __init__(self, scenario: Scenario, upstream: Setting, leaving: Setting, steps: Setting, delay: int = 0) -> None:
        self._scenario = scenario
        self._feeders = inflows_of(scenario)
        self._usual = request_curves(scenario)
        alive = survival(self._feeders.stays)
        self._odds = odds_of_leaving(alive)
        self._ranges, which = np.unique(steps, return_inverse=True)
        lag = 0 if scenario.lookahead else 1
        self._settings = upstream, leaving, which
        self._gone, self._at_next = _outlooks(alive, self._ranges, lag)
        self._delayed = _outlooks(alive, self._ranges, lag + delay) if delay else None

    @staticmethod
    def split(memory: Memory) -> tuple[Memory, Memory]:
        """Split an agent's memory into its own part and the last arrays, which `mix_into` returned."""
        return (None, None) if memory is None else (memory[:-_PARTS] or None, memory[-_PARTS:])

    def mix_into(self, window: Floats, observation: Observation, memory: Memory) -> tuple[Array, ...]:
        """Change a window of margins in place, and return the memory."""
        stations, memory = self._track(observation, memory)
        width = window.shape[2]
        first_delayed = width // 2 if self._delayed else width
        self._expect(window, range(first_delayed), stations, Outlook(self._gone, self._at_next))
        if self._delayed:
            self._expect(window, range(first_delayed, width), stations, self._delayed)
        return memory

    def mix_by_auction(self, windows: Floats, observation: Observation, memory: Memory) -> tuple[Array, ...]:
        """`mix_into`, where `windows[t]` is for the auction t ahead alone, and the last is for all from then on."""
        stations, memory = self._track(observation, memory)
        alive = survival(self._feeders.stays)
        lag = 0 if self._scenario.lookahead else 1
        for ahead, window in enumerate(windows):
            ranges = self._ranges if ahead == len(windows) - 1 else np.full(len(self._ranges), _ONE_AUCTION)
            self._expect(window, range(window.shape[2]), stations, _outlooks(alive, ranges, lag + ahead))
        return memory

    def _track(self, observation: Observation, memory: Memory) -> tuple[_Stations, tuple[Array, ...]]:
        """Bring the groups of users and their bid ratios up to date."""
        shape = observation.held.shape
        if memory is None:
            no_groups = np.zeros((*shape, MOST_GROUPS), GROUP)
            memory = no_groups, np.zeros(len(observation), bool), np.zeros(shape), no_history(observation)
        check_memory(memory, (*shape, MOST_GROUPS), shape[:1], shape, memory[-1].shape)
        groups, has_begun, ratio, history = memory
        supplies, history = reported_supplies(observation, history)
        scenario = self._scenario
        inflows = self._feeders
        is_fresh = follows_an_auction(observation)
        if not scenario.lookahead:
            is_fresh &= has_begun | observation.requested.any(1)  # or no auction has run yet
        track_groups(groups, has_begun, is_fresh, observation.requested, self._odds, inflows.stations, inflows.shares)
        stations = _Stations(observation.held, observation.requested, groups, ratio)
        prior = _PRIOR * scenario.last_bid_scale / scenario.max_bid
        auctions = supplies, observation.revenue, observation.losses, observation.gains, observation.room
        _update_ratios(stations, is_fresh, auctions, self._usual, prior)
        return stations, (groups, has_begun, ratio, history)

    def _expect(self, window: Floats, entries: range, stations: _Stations, outlooks: Outlook) -> None:
        upstream, leaving, which = (np.full(len(window), one) for one in self._settings)
        chances = _Chances(upstream, leaving, which, *outlooks)
        _mix(window, entries.start, entries.stop, stations, chances, self._feeders, self._usual)


@compiled
def _update_ratios(
    stations: _Stations, is_fresh: Bools, auctions: tuple[Array, ...], usual: RequestCurves, prior: float
) -> None:
    """Estimate each bid ratio at the largest supply whose revenue is observed."""
    supplies, revenue, losses, gains, room = auctions
    for n in range(len(revenue)):
        for k in range(revenue.shape[1] if is_fresh[n] else 0):
            supply = supplies[n, k]
            earned = np.float64(revenue[n, k])
            absent = stations.held[n, k] - supply
            more = min(gains.shape[2], room[n, k])
            if -more <= absent <= losses.shape[2]:  # the margins bridge the gap between the supply and the holding
                supply += absent + more
                for m in range(absent):
                    earned += losses[n, k, m]
                for m in range(max(-absent, 0), more):
                    earned += gains[n, k, m]
            expected = usual_revenue(usual, stations.requested[n, k], supply)
            stations.ratio[n, k] = (max(earned, 0.0) + prior) / (max(expected, 0.0) + prior)


@compiled
def _mix(
    window: Floats, start: int, stop: int, stations: _Stations, chances: _Chances, flows: Inflows, usual: RequestCurves
) -> None:
    """Replace margins `start` to `stop` by their mean over four outcomes: users leave or not, and arrive or not."""
    markets, count, width = window.shape
    sources, shares, _ = flows
    change = np.empty(width)
    for n in range(markets):
        gone = chances.gone[chances.which[n]]
        at_next = chances.at_next[chances.which[n]]
        for k in range(count):
            mean, variance = _moments(stations.groups[n, k], gone, chances.leaving[n])
            goes, going = _match_moments(mean, variance)
            mean = variance = weighted_ratio = 0.0
            for f in range(sources.shape[1]):
                flow, spread = _moments(stations.groups[n, sources[k, f]], at_next, chances.upstream[n] * shares[k, f])
                mean += flow
                variance += spread
                weighted_ratio += flow * stations.ratio[n, sources[k, f]]
            comes, coming = _match_moments(mean, variance)
            now = stations.requested[n, k]
            for j in range(start, stop):
                change[j] = 0.0
            first = stations.held[n, k] + 1 - width // 2
            # Three outcomes differ from the present: some go, some come, or both.
            for outcome in range(1, 4):
                has_gone, has_come = divmod(outcome, 2)
                chance = (goes if has_gone else 1 - goes) * (comes if has_come else 1 - comes)
                if chance <= 0:
                    continue
                stayed = max(now - has_gone * going, 0.0)
                demand = stayed + has_come * coming
                ratio = stations.ratio[n, k]
                new_ratio = (stayed * ratio + coming * weighted_ratio / mean) / demand if has_come else ratio
                kept = stayed / max(now, demand)
                for j in range(start, stop):
                    # The present curve's residual persists in proportion to the users who remain.
                    residual = window[n, k, j] - ratio * usual_margin(usual, now, first + j)
                    margin = new_ratio * usual_margin(usual, demand, first + j) + kept * residual
                    change[j] += chance * (margin - window[n, k, j])
            for j in range(start, stop):
                window[n, k, j] += change[j]


@inlined
def _moments(groups: Array, chances: Floats, scale: float) -> tuple[float, float]:
    """The mean and variance of the VMs that move, if each group does so whole or not at all."""
    mean = variance = 0.0
    for g in range(MOST_GROUPS):
        vms = groups[g].vms
        if vms > 0:
            chance = min(scale * chances[groups[g].kind, groups[g].age], 1.0)
            mean += chance * vms
            variance += chance * (1 - chance) * vms * vms
    return mean, variance


@inlined
def _match_moments(mean: float, variance: float) -> tuple[float, float]:
    """The chance and the size of the single group that has these moments."""
    if mean <= 0:
        return 0.0, 0.0
    size = mean + variance / mean
    return mean / size, size
