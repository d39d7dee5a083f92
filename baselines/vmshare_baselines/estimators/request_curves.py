"""A station's mean revenue curve, conditional on the number of VMs requested there."""

from typing import NamedTuple

import numpy as np

from vmshare_baselines.estimators.forecast import HIGHEST_BID
from vmshare_baselines.protocol.seeds import Purpose, affordable_episodes
from vmshare_env import Episode, Scenario
from vmshare_env.arrays import Curves, Floats, Ints
from vmshare_env.checks import fits
from vmshare_env.demand.table import peak_requested
from vmshare_env.kernel.jit import compiled, inlined
from vmshare_env.model.probe import cached_by_scenario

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
    highest = scenario.network.most_held(scenario.vms) + 1
    width = max(int(np.minimum(one.saturation(), highest).max()) for one in episodes) + 1
    stride = peak // _MOST_ROWS + 1
    rows = peak // stride + 2
    fits("the usual curves", 8 * rows * width, "lower vms or the requests")
    totals = np.zeros((rows, width))
    visits = np.zeros(rows)
    for episode in episodes:
        row_of = (_requested(episode) + stride // 2) // stride
        visits += np.bincount(row_of.ravel(), minlength=rows)
        for steps, curves in episode.blocks(width):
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
