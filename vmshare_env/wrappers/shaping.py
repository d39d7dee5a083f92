"""Potential-based reward shaping, shared by the single and the vector form of `ShapedReward`."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from vmshare_env.arrays import Bools, Curves, Floats, Ints, Placements
from vmshare_env.checks import fits, number
from vmshare_env.engine.markets import Markets
from vmshare_env.kernel.jit import compiled, inlined
from vmshare_env.model.scenario import Scenario


class _Transit(NamedTuple):
    """The copies' VMs in transit. Where moves are instant, `auctions` is 0 and `landings` is empty."""

    auctions: int  # that a moved VM misses
    landings: Ints  # `[n, t, k]`: the VMs whose first auction at station k is t. The last t stands for all later ones.


def discount_per_step(gamma: float, scenario: Scenario) -> float:
    """What a learner must discount each step by, to discount each auction by `gamma`."""
    return gamma ** (1 / scenario.moves_per_auction)


def discounts_per_auction(gamma: Any, scenarios: Sequence[Scenario]) -> list[float]:
    """Each market's discount per auction, such that all have one discount per step, as a learner does.

    `gamma` is that of the markets with the most moves to an auction.
    """
    gamma = number("the shaping's gamma", gamma, 0, 1)
    most = max(scenario.moves_per_auction for scenario in scenarios)
    return [gamma ** (scenario.moves_per_auction / most) for scenario in scenarios]


class Shaping:
    """Follows `count` copies, and pays a move at once all that it would add, discounted, if no other move followed.

    This is potential-based shaping (Ng, Harada and Russell, 1999), where the potential is the discounted revenue
    of staying put. `gamma` is the discount per auction, and `step_gamma` the same per step.
    """

    _transit = _Transit(0, np.zeros((0, 0, 0), np.int32))

    def __init__(self, scenario: Scenario, count: int, gamma: Any) -> None:
        self.gamma = number("the shaping's gamma", gamma, 0, 1)
        self.step_gamma = discount_per_step(self.gamma, scenario)
        self._vms = scenario.vms
        # For each move before an auction, the discount over the steps that it has to wait for it.
        self._waits = self.step_gamma ** np.arange(scenario.moves_per_auction - 1, -1, -1.0)
        # `[n, t, k, u]` is the discounted revenue of station k's u-th VM from auction t on. The last level is 0.
        self._values = np.zeros((count, scenario.horizon, scenario.stations, 0), np.float32)
        self._held = np.zeros((count, scenario.stations), np.int64)
        self._steps = np.zeros(count, np.int64)
        self._last_steps = np.zeros(count, np.int64)
        if scenario.migration_time:
            landings = np.zeros((count, scenario.horizon + 1, scenario.stations), np.int32)
            self._transit = _Transit(scenario.migration_time, landings)

    def begin(self, copy: int, markets: Markets, n: int, limit: int | None = None) -> None:
        """Let `copy` follow the episode that market n is in, which a wrapper may end after `limit` steps."""
        last_step = min(markets.last_step, limit or markets.last_step)
        auctions = last_step // len(self._waits)
        episode = markets.episode(n)
        most_held = markets.scenario.network.most_held(self._vms)
        width = int(np.minimum(episode.saturation(), most_held).max()) + 1
        if width >= self._values.shape[3]:
            self._widen(width)
        if auctions:
            _discount(episode.block(0, auctions, width), self.gamma, self._values[copy])
        self._values[copy, auctions:] = 0  # a time limit may leave moves that no auction follows
        self._held[copy] = markets.state.placement[n]
        self._steps[copy] = markets.steps_taken()[n]
        self._last_steps[copy] = last_step
        if self._transit.auctions:
            landings = self._transit.landings[copy]
            landings[:] = 0
            for station, first_auction in markets.in_transit(n):
                landings[min(first_auction, len(landings) - 1), station] += 1

    def pay(self, placements: Placements, costs: Floats) -> Floats:
        """The rewards of a step that led to `placements`. A copy that has finished is paid 0."""
        progress = self._held, self._steps, self._last_steps
        return _pay(self._values, self.gamma, self._waits, self._transit, *progress, placements, costs)

    def finished(self) -> Bools:
        """Which copies have been paid for all of their episode, so that nothing is left to bootstrap."""
        return self._steps >= self._last_steps

    def _widen(self, width: int) -> None:
        # Some room to spare, so that few later episodes need another copy.
        levels = min(width + width // 8, self._vms + 1) + 1
        size = self._values.itemsize * levels * math.prod(self._values.shape[:3])
        fits("reward shaping", size, "lower n_envs or horizon, or train without shaping")
        added = levels - self._values.shape[3]
        self._values = np.pad(self._values, [(0, 0), (0, 0), (0, 0), (0, added)])


@compiled
def _discount(curves: Curves, gamma: float, values: Floats) -> None:
    """Fill `values[t, k, u]` with the discounted marginal revenue of station k's u-th VM from auction t on."""
    steps, stations, width = curves.shape
    later = np.zeros(values.shape[1:])
    for t in range(steps - 1, -1, -1):
        for k in range(stations):
            for u in range(1, width):
                margin = curves[t, k, u] - curves[t, k, u - 1]
                later[k, u] = margin + gamma * later[k, u]
            for u in range(values.shape[2]):
                values[t, k, u] = later[k, u]


@compiled
def _pay(
    values: Floats,
    gamma: float,
    waits: Floats,
    transit: _Transit,
    held: Placements,
    steps: Ints,
    last_steps: Ints,
    now: Placements,
    costs: Floats,
) -> Floats:
    """The value of the VMs that came, less that of those that left and the cost. Advances `held` and `steps`."""
    rewards = np.zeros(len(held))
    for n in range(len(held)):
        if steps[n] >= last_steps[n]:
            continue
        auction, move = divmod(steps[n], len(waits))
        added = np.float32(0)
        for k in range(held.shape[1]):
            for u in range(held[n, k], now[n, k]):
                added += np.float32(gamma**transit.auctions * _value(values[n], auction + transit.auctions, k, u + 1))
                if transit.auctions:
                    transit.landings[n, min(auction + transit.auctions, values.shape[1]), k] += 1
            for u in range(now[n, k], held[n, k]):
                added -= np.float32(_loss(values, gamma, transit, n, auction, k, u + 1))
            held[n, k] = now[n, k]
        rewards[n] = waits[move] * added - costs[n]
        steps[n] += 1
    return rewards


@inlined
def _loss(values: Floats, gamma: float, transit: _Transit, n: int, auction: int, k: int, held: int) -> float:
    """What station k loses by sending one of its `held` VMs. That is its last landed VM, whose level rises in time."""
    last = min(auction + transit.auctions, values.shape[1])
    level = held
    for later in range(auction + 1, last + 1):
        level -= transit.landings[n, later, k]
    loss = _value(values[n], auction, k, level)
    for later in range(auction + 1, last + 1):
        higher = level + transit.landings[n, later, k]
        loss += gamma ** (later - auction) * (_value(values[n], later, k, higher) - _value(values[n], later, k, level))
        level = higher
    return loss


@inlined
def _value(values: Floats, auction: int, k: int, level: int) -> float:
    """One copy's `values`, which are 0 after the last auction and beyond the last level."""
    return values[auction, k, min(level, values.shape[2] - 1)] if auction < len(values) else 0.0
