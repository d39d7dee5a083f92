"""Mean ("usual") revenue curves: at each phase of the demand's period, and by the number of VMs requested."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vmshare_baselines.protocol import Purpose, affordable_episodes, auction_calls
from vmshare_baselines.tuner import Setting
from vmshare_env import Episode, Observation, Scenario
from vmshare_env.arrays import Curves, Floats, Ints, Placements
from vmshare_env.checks import fits
from vmshare_env.demand.table import peak_requested
from vmshare_env.kernel.jit import compiled, inlined
from vmshare_env.kernel.lending import trade
from vmshare_env.model.scenario import cached_by_scenario

_MOST_PHASES = 100
HIGHEST_BID = 4  # times `bid_scale`, since one extreme bid could outweigh all other episodes
_MOST_POINTS = 2**35  # of all the curves that are averaged
_FEWER_POINTS = "lower vms, the requests or the number of stations"
_MANY_CALLS = 2**22  # of a user's auction: some minutes


@cached_by_scenario(4)
def usual_curves(scenario: Scenario, purpose: Purpose, seed: int = 0, tamed: bool = False) -> tuple[Curves, Floats]:
    """Mean curves by phase, of shape (phases, K, width) and flat beyond, and each phase's share of an episode.

    They end where all are flat, or just past the largest capacity. A user's auction is never taken to be flat.
    If `tamed`, extreme bids count as merely high ones. That steadies a forecast, but is not the mean revenue.
    """
    scenario = purpose.scenario(scenario)
    period = scenario.demand.period or 1
    phases = min(period, _MOST_PHASES)
    phase_of_step = np.arange(scenario.horizon) % period * phases // period
    count = affordable_episodes(scenario, 2**22 * scenario.moves_per_auction, fewest=8)  # no move is played here
    if (calls := count * auction_calls(scenario)) > _MANY_CALLS:
        advice = "lower vms or horizon, or set a capacity"
        warnings.warn(f"the usual curves will call your auction about {calls:,} times: {advice}", stacklevel=2)
    totals = np.zeros((phases, scenario.stations, 2))
    for episode in purpose.episodes(scenario, seed, count):
        if tamed:
            episode = _clip_bids(episode)
        width = _width(episode)
        fits("the usual curves", 8 * phases * scenario.stations * width, _FEWER_POINTS)
        if (points := count * scenario.horizon * scenario.stations * width) > _MOST_POINTS:
            excess = f"{points:,} points, over the limit of {_MOST_POINTS:,}"
            raise ValueError(f"the usual curves would average {excess}: {_FEWER_POINTS}")
        if width > totals.shape[2]:
            totals = np.pad(totals, ((0, 0), (0, 0), (0, width - totals.shape[2])), "edge")
        for steps, curves in _curves(episode, width):
            _add_by_phase(totals, curves, phase_of_step[steps], np.empty(curves.shape[1:]))
    visits = np.bincount(phase_of_step, minlength=phases)
    curves = totals / (count * np.maximum(visits, 1))[:, None, None]
    curves[visits == 0] = totals.sum(0) / (count * scenario.horizon)
    return curves, visits / scenario.horizon


def _width(episode: Episode) -> int:
    """The supplies beyond which all curves are flat, or out of reach. Traded ones rise as long as VMs are scarce."""
    scenario, flat_from = episode.scenario, episode.saturation()
    if scenario.lending_cost is not None and flat_from.sum() > scenario.vms:
        flat_from[:] = scenario.vms
    return int(np.minimum(flat_from, scenario.network.most_held(scenario.vms) + 1).max()) + 1


def _curves(episode: Episode, width: int) -> Iterator[tuple[slice, Curves]]:
    """`episode.blocks`, but the traded curves under lending, as in the observation."""
    fee = episode.scenario.lending_cost
    if fee is None:
        return episode.blocks(width)
    blocks = episode.blocks(max(width, int(episode.saturation().max()) + 1))
    return ((steps, trade(curves, episode.scenario.vms, fee, width)) for steps, curves in blocks)


def _clip_bids(episode: Episode) -> Episode:
    highest = HIGHEST_BID * episode.scenario.last_bid_scale
    users = episode.users.copy()
    users["bid"] = np.minimum(users["bid"], highest)
    return replace(episode, users=users)


@compiled
def _add_by_phase(totals: Curves, curves: Curves, phase_of_step: Ints, sums: Curves) -> None:
    """Add each step's curves, which are flat beyond their width, to the total of its phase. `sums` is scratch."""
    steps, stations, width = curves.shape
    for phase in range(len(totals)):
        visits = 0
        for step in range(steps):
            if phase_of_step[step] == phase:
                for k in range(stations):
                    for v in range(width):
                        sums[k, v] = curves[step, k, v] + (sums[k, v] if visits else 0.0)
                visits += 1
        for k in range(stations if visits else 0):
            for v in range(width):
                totals[phase, k, v] += sums[k, v]
            tail = totals[phase, k, width:]
            for v in range(len(tail)):
                tail[v] += sums[k, width - 1]


class Forecast:
    """Each VM's mean margin over the coming auctions, in training episodes.

    The weight of an auction falls exponentially with its distance, on a scale of `steps` auctions.
    """

    def __init__(self, scenario: Scenario, steps: float, curves: Curves | None = None) -> None:
        if curves is None:
            curves, _ = usual_curves(scenario, Purpose.TRAIN, tamed=True)
        self._period = scenario.demand.period or 1
        phases = len(curves)
        phases_ahead = (np.arange(phases) - np.arange(phases)[:, None]) % phases
        weights = np.exp(-phases_ahead * self._period / phases / steps)
        ahead = np.tensordot(weights / weights.sum(1, keepdims=True), curves, 1)
        # Level 0 and the last level are worth nothing: levels out of range are clipped to them.
        self._margins = np.diff(ahead, prepend=ahead[..., :1], append=ahead[..., -1:]) / scenario.max_bid

    def at(self, observation: Observation, levels: Ints, delay: int = 0) -> Floats:
        """The margin ÷ `max_bid` of VM number `levels[n, k, j]` at station k, `delay` after market n's clock."""
        _, stations, width = self._margins.shape
        curve = self._phase(observation, delay)[:, None] * stations + np.arange(stations)
        return self._margins.take(curve[..., None] * width + levels.clip(0, width - 1))

    def mix_into(self, window: Floats, observation: Observation, share: Setting, delay: int = 0) -> None:
        """Give the forecast `share` of each margin of a window, in place. Its gains are `delay` auctions later."""
        phases = self._phase(observation)
        later = self._phase(observation, delay) if delay else phases
        _mix(window, observation.held, np.full(len(observation), share), phases, later, self._margins)

    def _phase(self, observation: Observation, delay: int = 0) -> Ints:
        steps = (observation.step_of_period + delay) % self._period if delay else observation.step_of_period
        return steps * len(self._margins) // self._period


@compiled
def _mix(window: Floats, held: Placements, shares: Floats, phases: Ints, later: Ints, margins: Floats) -> None:
    markets, stations, width = window.shape
    for n in range(markets):
        share = shares[n]
        if share == 0:
            continue
        for k in range(stations):
            first = held[n, k] + 1 - width // 2
            for j in range(width):
                level = min(max(first + j, 0), margins.shape[2] - 1)
                phase = phases[n] if j < width // 2 else later[n]
                window[n, k, j] = (1 - share) * window[n, k, j] + share * margins[phase, k, level]


@cached_by_scenario(8)
def forecast_of(scenario: Scenario, steps: float) -> Forecast:
    """The scenario's `Forecast`, cached so that all trials of a search share it."""
    return Forecast(scenario, steps)


_STATION_STEPS = 2**19
_MOST_ROWS = 256


class RequestCurves(NamedTuple):
    """Mean curves ÷ `max_bid`, from training episodes. A row serves `stride` numbers of VMs requested."""

    curves: Curves  # (rows, width), and flat beyond
    stride: int


@inlined
def usual_revenue(usual: RequestCurves, requested: float, vms: int) -> float:
    row = min(max(int(requested / usual.stride + 0.5), 0), len(usual.curves) - 1)
    return usual.curves[row, min(max(vms, 0), usual.curves.shape[1] - 1)]


@inlined
def usual_margin(usual: RequestCurves, requested: float, level: int) -> float:
    return usual_revenue(usual, requested, level) - usual_revenue(usual, requested, level - 1)


@cached_by_scenario(4)
def request_curves(scenario: Scenario) -> RequestCurves:
    count = affordable_episodes(scenario, _STATION_STEPS, fewest=4)
    episodes = list(Purpose.TRAIN.episodes(scenario, 0, count))
    peak = max(int(peak_requested(one.users, scenario.stations, scenario.horizon).max()) for one in episodes)
    width = max(map(_width, episodes))
    stride = peak // _MOST_ROWS + 1
    rows = peak // stride + 2
    fits("the usual curves", 8 * rows * width, "lower vms or the requests")
    totals = np.zeros((rows, width))
    visits = np.zeros(rows)
    for episode in episodes:
        row_of = (_requested(episode) + stride // 2) // stride
        visits += np.bincount(row_of.ravel(), minlength=rows)
        for steps, curves in _curves(episode, width):
            _add_margins(totals, curves, row_of[steps], HIGHEST_BID * scenario.last_bid_scale)
    return RequestCurves(_smoothed(totals, visits).cumsum(1) / scenario.max_bid, stride)


def _requested(episode: Episode) -> Ints:
    """The VMs requested, by auction and station."""
    users = episode.users
    horizon = episode.scenario.horizon
    changes = np.zeros((horizon + 1, episode.scenario.stations), np.int64)
    np.add.at(changes, (np.minimum(users["start"], horizon), users["station"]), users["vms"])
    np.subtract.at(changes, (np.minimum(users["end"], horizon), users["station"]), users["vms"])
    return changes[:horizon].cumsum(0)


@compiled
def _add_margins(totals: Floats, curves: Curves, row_of: Ints, highest: float) -> None:
    steps, stations, width = curves.shape
    for step in range(steps):
        for k in range(stations):
            for v in range(1, width):
                totals[row_of[step, k], v] += min(curves[step, k, v] - curves[step, k, v - 1], highest)


def _smoothed(totals: Floats, visits: Floats) -> Floats:
    """Each row's mean, by Gaussian kernel smoothing over nearby rows. A row never visited takes the nearest."""
    rows = np.arange(len(visits))[:, None]
    visited = np.flatnonzero(visits)
    distances = ((visited - rows) / (0.2 + 0.05 * rows)) ** 2
    weights = np.exp((distances.min(1, keepdims=True) - distances) / 2)
    return weights @ totals[visited] / (weights @ visits[visited])[:, None]
