"""What single VMs are worth near each station's holding, as seen or as estimated.

A window has shape (N, K, 2 × reach). It lists φ(u) − φ(u − 1) ÷ `max_bid` for u from held − reach + 1 up to
held + reach, so its middle two entries are the loss of the last VM and the gain of the next.
"""

import numpy as np

from vmshare_baselines.agents.agent import Memory
from vmshare_env.arrays import Array
from vmshare_env.checks import number
from vmshare_env.kernel.jit import compiled
from vmshare_env.kernel.state import GAINS, HELD, PRICE, REQUESTED, REVENUE
from vmshare_env.model.scenario import Scenario


def holdings(rows: Array) -> Array:
    return rows[..., HELD].astype(np.int64)


def window_levels(held: Array, reach: int) -> Array:
    return held[..., None] + np.arange(1 - reach, reach + 1)


def _check(memory: tuple[Array, ...], *shapes: tuple[int, ...]) -> None:
    if tuple(part.shape for part in memory) != shapes:
        raise ValueError("state comes from another agent or scenario: start with state=None")


class SeenMargins:
    """The observation's own gains and losses. A step's weight in their mean shrinks by `smoothing` per step."""

    def __init__(self, scenario: Scenario, reach: int, smoothing: float = 0.0) -> None:
        gains = GAINS + np.arange(reach)
        self._columns = np.concatenate([gains[::-1] + scenario.lookahead, gains])
        self._smoothing = number("smoothing", smoothing, 0, 1)

    def __call__(self, rows: Array, memory: Memory) -> tuple[Array, Memory]:
        seen = rows[..., self._columns].astype(np.float64, order="C")
        if self._smoothing == 0:
            return seen, None
        held, weights = holdings(rows), np.ones_like(seen)
        if memory is not None:
            _check(memory, seen.shape, seen.shape, held.shape)
            _blend(self._smoothing, seen, weights, held, *memory)
        return seen, (seen, weights, held)


@compiled
def _blend(
    keep: float, seen: Array, weights: Array, held: Array, old: Array, old_weights: Array, old_held: Array
) -> None:
    for n, k in np.ndindex(held.shape):
        for j in range(seen.shape[2]):
            before = j + held[n, k] - old_held[n, k]
            if 0 <= before < seen.shape[2]:
                weights[n, k, j] += keep * old_weights[n, k, before]
                seen[n, k, j] = old[n, k, before] + (seen[n, k, j] - old[n, k, before]) / weights[n, k, j]


class EstimatedMargins:
    """Algorithm 4's "historical data": each station's curve, learnt from what its auctions earned.

    An auction that sold s VMs at price p shows that each of the first s is worth at least p, and the idle ones
    nothing. Supplies not yet tried, up to the D requested, are guessed: the price falls in a line from what a
    held VM earned to `optimism` × that just past D. So optimism explores. The estimate is a mean of such
    curves, in which an auction's weight shrinks by the share `forgetting` each step.
    """

    def __init__(self, scenario: Scenario, reach: int, forgetting: float, optimism: float) -> None:
        self._vms, self._reach = scenario.vms, reach
        self._keep, self._optimism = (1 - number("forgetting", forgetting, 0, 1), number("optimism", optimism, 0, 1))

    def __call__(self, rows: Array, memory: Memory) -> tuple[Array, Memory]:
        if memory is not None:
            _check(memory, (*rows.shape[:2], *memory[0].shape[-1:]), (len(rows),))
        margins, weights = memory or (np.zeros((*rows.shape[:2], 0)), np.zeros(len(rows)))
        # The last level stays 0, and stands for every supply above the largest demand so far.
        levels = min(int(rows[..., REQUESTED].max()), self._vms) + 2
        if levels > margins.shape[2]:
            margins = np.pad(margins, ((0, 0), (0, 0), (0, levels - margins.shape[2])))
        _learn(np.ascontiguousarray(rows), margins, weights, self._keep, self._optimism)
        wanted = window_levels(holdings(rows), self._reach).clip(0, margins.shape[2] - 1)
        return np.take_along_axis(margins, wanted, 2), (margins, weights)


@compiled
def _learn(rows: Array, margins: Array, weights: Array, keep: float, optimism: float) -> None:
    for n in range(len(rows)):
        if weights[n] == 0 and not rows[n, :, REQUESTED].any():
            continue  # no auction has run yet
        weights[n] = keep * weights[n] + 1
        for k in range(rows.shape[1]):
            held, requested, revenue = rows[n, k, HELD], rows[n, k, REQUESTED], rows[n, k, REVENUE]
            price = rows[n, k, PRICE]
            sold, guess = round(revenue / price) if price else 0, 0.0
            # VMs left idle show that no price above revenue ÷ held would have sold them all.
            ceiling = revenue / held if held else (1 + optimism) / 2
            for supply in range(1, margins.shape[2] - 1):
                if supply <= sold:
                    better = supply * price
                elif held < supply <= requested:
                    better = supply * ceiling * (1 - (1 - optimism) * (supply - held) / (requested + 1 - held))
                else:
                    better = guess
                margins[n, k, supply] += (max(better - guess, 0) - margins[n, k, supply]) / weights[n]
                guess = max(guess, better)


def margins_for(
    scenario: Scenario, reach: int, forgetting: float, optimism: float, smoothing: float = 0.0
) -> SeenMargins | EstimatedMargins:
    """The estimator where the scenario shows no counterfactual revenue, and else what it shows."""
    estimated, seen = (EstimatedMargins(scenario, reach, forgetting, optimism), SeenMargins(scenario, reach, smoothing))
    return seen if scenario.lookahead else estimated
