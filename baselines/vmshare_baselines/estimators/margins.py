"""Marginal revenues ("margins") of the VMs near each station's holding, observed or estimated.

A window has shape (N, K, 2 × reach). It lists (φ(u) − φ(u − 1)) ÷ `max_bid` for u from held − reach + 1 up to
held + reach, so its middle two entries are the loss of the last VM and the gain of the next.
"""

from typing import TypeAlias

import numpy as np

from vmshare_baselines.protocol import Memory
from vmshare_baselines.tuner import Grid, setting
from vmshare_env import Observation, Scenario
from vmshare_env.arrays import Array, Bools, Floats, Ints, Placements
from vmshare_env.checks import number
from vmshare_env.kernel.jit import compiled


def no_history(observation: Observation) -> Ints:
    """The history to start from. It is empty where `reported_supplies` needs none."""
    scenario = observation.scenario
    if scenario.lookahead or not scenario.migration_time:
        return np.zeros((len(observation), 0), np.int64)
    return np.stack([observation.held, observation.incoming], axis=1)


def reported_supplies(observation: Observation, history: Ints) -> tuple[Placements, Ints]:
    """The VMs behind each station's `revenue` just after an auction, and the next history. Call it at every step.

    With a lookahead, that is the coming auction. In blind play it is the last one, and some VMs may have landed since.
    So the history keeps the previous step's `held` and `incoming`.
    """
    held = observation.held
    if observation.scenario.lending_cost is not None:
        return held - observation.incoming + observation.borrowed, history
    if not observation.scenario.migration_time:
        return held, history
    if observation.scenario.lookahead:
        return held - observation.incoming, history
    just_sent = np.maximum(held - history[:, 0], 0)
    return held - history[:, 1] - just_sent, no_history(observation)


_ESTIMATOR_GRID = {"forgetting": (0.02, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1), "optimism": (0, 0.1, 0.2, 0.4, 0.6, 0.8, 1)}

_Auctions: TypeAlias = tuple[Floats, Floats, Floats, Floats, Ints]  # supplies, requests, revenues, prices and sales


def window_levels(held: Placements, reach: int) -> Ints:
    """The supply u that each entry of a window stands for."""
    return held[..., None] + np.arange(1 - reach, reach + 1)


def estimator_grid(scenario: Scenario) -> Grid:
    """The estimator's settings to tune, where the scenario needs it."""
    return {} if scenario.lookahead else _ESTIMATOR_GRID


def follows_an_auction(seen: Observation) -> Bools:
    """For each market, whether an auction has just run. Between auctions only the holdings change."""
    return seen.moves_left == seen.scenario.moves_per_auction


def check_memory(memory: tuple[Array, ...], *shapes: tuple[int, ...]) -> None:
    """Refuse a memory whose arrays do not have these shapes."""
    if tuple(part.shape for part in memory) != shapes:
        raise ValueError("state comes from another agent or scenario: start with state=None")


class ObservedMargins:
    """An exponentially weighted mean of the observed margins. Weights shrink by `smoothing` per auction."""

    def __init__(self, reach: int, smoothing: float = 0.0) -> None:
        self._reach = reach
        self._smoothing = setting(number, "smoothing", smoothing, 0, 1)
        self._remembers = np.any(self._smoothing)

    def __call__(self, seen: Observation, memory: Memory) -> tuple[Floats, Memory]:
        window = np.empty((*seen.held.shape, 2 * self._reach))
        _fill_window(seen.losses, seen.gains, window)
        if not self._remembers:
            return window, None
        smoothed = window, np.ones_like(window), seen.held
        if memory is not None:
            check_memory(memory, window.shape, window.shape, seen.held.shape)
            _smooth(np.full(len(seen), self._smoothing), follows_an_auction(seen), smoothed, memory)
        return window, smoothed


@compiled
def _fill_window(losses: Floats, gains: Floats, window: Floats) -> None:
    markets, stations, width = window.shape
    reach = width // 2
    for n in range(markets):
        for k in range(stations):
            for m in range(reach):
                window[n, k, reach - 1 - m] = losses[n, k, m]
                window[n, k, reach + m] = gains[n, k, m]


@compiled
def _smooth(keep: Floats, is_fresh: Bools, present: tuple[Array, ...], past: tuple[Array, ...]) -> None:
    """Average the present window with the past in place, matching entries by supply where the holding has changed."""
    window, weights, held = present
    old, old_weights, old_held = past
    markets, stations, width = window.shape
    for n in range(markets):
        if keep[n] == 0:
            continue
        for k in range(stations):
            shift = held[n, k] - old_held[n, k]
            for j in range(width):
                before = j + shift
                if not 0 <= before < width:
                    continue
                if is_fresh[n]:
                    weight = 1 + keep[n] * old_weights[n, k, before]
                    weights[n, k, j] = weight
                    window[n, k, j] = old[n, k, before] + (window[n, k, j] - old[n, k, before]) / weight
                elif old_weights[n, k, before] > 0:
                    weights[n, k, j] = old_weights[n, k, before]
                    window[n, k, j] = old[n, k, before]


class EstimatedMargins:
    """Algorithm 4's "historical data": each station's curve, learnt from what its auctions earned.

    An auction that sold s VMs at price p shows that each of the first s is worth at least p, and the idle ones
    nothing. Supplies not yet tried, up to the D requested, are guessed: the price falls in a line from what a
    held VM earned to `optimism` × that just past D. So optimism explores. The estimate is a mean of such
    curves, in which an auction's weight shrinks by the share `forgetting` at each later one. Under a user's
    auction all of this is only a guess.
    """

    def __init__(self, reach: int, forgetting: float, optimism: float) -> None:
        self._reach = reach
        self._keep = 1 - setting(number, "forgetting", forgetting, 0, 1)
        self._optimism = setting(number, "optimism", optimism, 0, 1)

    def __call__(self, seen: Observation, memory: Memory) -> tuple[Floats, Memory]:
        if memory is None:
            memory = np.zeros((*seen.held.shape, 0)), np.zeros(len(seen)), no_history(seen)
        check_memory(memory, (*seen.held.shape, *memory[0].shape[-1:]), (len(seen),), memory[-1].shape)
        margins, weights, history = memory
        supplies, history = reported_supplies(seen, history)
        # The last level stays 0, and stands for every supply above the largest demand so far.
        levels = min(int(seen.requested.max()), seen.scenario.vms) + 2
        if levels > margins.shape[2]:
            margins = np.pad(margins, ((0, 0), (0, 0), (0, levels - margins.shape[2])))
        auctions = supplies.astype(np.float32), seen.requested, seen.revenue, seen.price, seen.sold
        top_bid = seen.scenario.last_bid_scale / seen.scenario.max_bid
        settings = np.full(len(seen), self._keep), np.full(len(seen), self._optimism)
        _update_estimates(follows_an_auction(seen), auctions, top_bid, margins, weights, *settings)
        wanted = window_levels(seen.held, self._reach).clip(0, margins.shape[2] - 1)
        return np.take_along_axis(margins, wanted, 2), (margins, weights, history)


@compiled
def _update_estimates(
    is_fresh: Bools, last: _Auctions, top_bid: float, margins: Floats, weights: Floats, keeps: Floats, optimisms: Floats
) -> None:
    """Add the curve that each station's last auction suggests to the running mean in `margins`."""
    holdings, requests, revenues, prices, sales = last
    markets, stations, levels = margins.shape
    for n in range(markets):
        if not is_fresh[n]:
            continue
        if weights[n] == 0 and not requests[n].any():
            continue  # no auction has run yet
        optimism = optimisms[n]
        weights[n] = keeps[n] * weights[n] + 1
        for k in range(stations):
            held = holdings[n, k]
            requested = requests[n, k]
            # VMs left idle show that no price above revenue ÷ held would have sold them all.
            mean_revenue = revenues[n, k] / held if held else top_bid * (1 + optimism) / 2
            guess = 0.0
            for supply in range(1, levels - 1):
                if supply <= sales[n, k]:
                    better = supply * prices[n, k]
                elif held < supply <= requested:
                    better = supply * mean_revenue * (1 - (1 - optimism) * (supply - held) / (requested + 1 - held))
                else:
                    better = guess
                margins[n, k, supply] += (max(better - guess, 0) - margins[n, k, supply]) / weights[n]
                guess = max(guess, better)


def margins_for(
    scenario: Scenario, reach: int, forgetting: float, optimism: float, smoothing: float = 0.0
) -> ObservedMargins | EstimatedMargins:
    """The source of margins: the observation if it has a lookahead, and otherwise the estimator."""
    # Both are built, so that every setting is checked in any scenario.
    estimated = EstimatedMargins(reach, forgetting, optimism)
    observed = ObservedMargins(reach, smoothing)
    return observed if scenario.lookahead else estimated
