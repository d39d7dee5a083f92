"""Bellman backups: the value of a shift of VMs at the next step, if the best move follows it.

A window lists a station's marginal values, from the `reach`-th VM below its holding to the `reach`-th above it.
"""

from typing import NamedTuple

import numpy as np

from vmshare_env.arrays import Bools, Floats, Ints, Placements
from vmshare_env.kernel.jit import compiled, inlined
from vmshare_env.kernel.rules import can_send, can_take, move_cost
from vmshare_env.model.network import Costs

_KEPT = 3  # best destinations for each source: a shift changes at most two


class Shifts(NamedTuple):
    """In each market, some shifts of `run` VMs from one station to another. All have shape (N, shifts)."""

    source: Ints
    destination: Ints
    run: Ints


class Windows(NamedTuple):
    """The marginal values in N markets, each (N, K, 2 × reach), and which stations' shifted VMs have landed, (N, K).

    Where moves are instant, the three windows are the same.
    """

    landed: Floats
    sent: Floats  # of VMs that a move sends now
    shifted: Floats  # of the VMs that a shift adds or takes away, which may have some auctions to wait
    has_landed: Bools


def values_after(
    shifts: Shifts, windows: Floats, held: Placements, most: Ints, costs: Costs, per_unit: float, chance: float = 1
) -> Floats:
    """For each shift, the value of the VMs shifted, plus the change in the gain of the best move.

    Moves are instant, and that one is made with this `chance`.
    """
    instant = Windows(windows, windows, windows, np.ones(held.shape, bool))
    own, best, unshifted = gains_after(shifts, instant, held, held, most, costs, per_unit)
    return (own + chance * np.maximum(best, 0) - chance * np.maximum(unshifted, 0)).astype(np.float32)


@compiled
def gains_after(
    shifts: Shifts, windows: Windows, held: Placements, landed: Placements, most: Ints, costs: Costs, per_unit: float
) -> tuple[Floats, Floats, Floats]:
    """Each shift's own value, the gain of the best move after it, and that gain with no shift, of shape (N, 1).

    Gains are net of the cost, and −∞ where no move is legal.
    """
    markets, stations, width = windows.landed.shape
    reach = width // 2
    own = np.zeros(shifts.run.shape)
    shifted = np.empty(shifts.run.shape)
    unshifted = np.full((markets, 1), -np.inf)
    send = np.empty(stations)
    take = np.empty(stations)
    targets = np.empty((stations, _KEPT), np.int64)
    gains = np.empty((stations, _KEPT))
    for n in range(markets):
        for k in range(stations):
            send[k], take[k] = _scores(windows, n, k, 0, held[n, k], landed[n, k], most[k])
        for k in range(stations):
            _best_destinations(k, take, costs, per_unit, targets[k], gains[k])
            unshifted[n, 0] = max(unshifted[n, 0], send[k] + gains[k, 0])
        for s in range(shifts.run.shape[1]):
            i = shifts.source[n, s]
            j = shifts.destination[n, s]
            run = shifts.run[n, s]
            if run == 0:
                shifted[n, s] = unshifted[n, 0]
                continue
            send_i, take_i = _scores(windows, n, i, -run, held[n, i], landed[n, i], most[i])
            send_j, take_j = _scores(windows, n, j, run, held[n, j], landed[n, j], most[j])
            best = send_i + take_j - _cost(costs, per_unit, i, j)
            best = max(best, send_j + take_i - _cost(costs, per_unit, j, i))
            for k in range(stations):
                if k in (i, j):
                    continue
                best = max(best, send_i + take[k] - _cost(costs, per_unit, i, k))
                best = max(best, send_j + take[k] - _cost(costs, per_unit, j, k))
                best = max(best, send[k] + take_i - _cost(costs, per_unit, k, i))
                best = max(best, send[k] + take_j - _cost(costs, per_unit, k, j))
                for place in range(_KEPT):
                    if targets[k, place] != i and targets[k, place] != j:
                        best = max(best, send[k] + gains[k, place])
                        break
            shifted[n, s] = best
            for m in range(run):
                own[n, s] += windows.shifted[n, j, reach + m] - windows.shifted[n, i, reach - 1 - m]
    return own, shifted, unshifted


@inlined
def _scores(windows: Windows, n: int, k: int, change: int, held: int, landed: int, most: int) -> tuple[float, float]:
    """A station's scores as a source and as a destination, after `change`. The window's ends stand for all beyond."""
    width = windows.landed.shape[2]
    top = width // 2 - 1
    new_top = max(top + change, 0)
    if windows.has_landed[n, k]:
        loss = float(windows.landed[n, k, new_top])
        movable = landed + change
    else:
        # Until the wait is over, the auctions have the old supply, and the shifted VMs cannot be sent.
        loss = float(windows.landed[n, k, top] - windows.shifted[n, k, top] + windows.shifted[n, k, new_top])
        movable = landed + min(change, 0)
    send = -loss if can_send(movable, 1) else -np.inf
    gain = float(windows.sent[n, k, min(top + change + 1, width - 1)])
    take = gain if can_take(held + change, most, 1) else -np.inf
    return send, take


@inlined
def _cost(costs: Costs, per_unit: float, source: int, destination: int) -> float:
    return per_unit * move_cost(costs.kind, costs.rate, costs.table, source, destination)


@inlined
def _best_destinations(source: int, take: Floats, costs: Costs, per_unit: float, targets: Ints, gains: Floats) -> None:
    """Fill `targets` with the best destinations from `source`, best first, and `gains` with their scores less costs."""
    for place in range(_KEPT):
        targets[place] = source
        gains[place] = -np.inf
    for k in range(len(take)):
        gain = take[k] - _cost(costs, per_unit, source, k)
        place = _KEPT - 1
        if k == source or gain <= gains[place]:
            continue
        while place > 0 and gain > gains[place - 1]:
            targets[place] = targets[place - 1]
            gains[place] = gains[place - 1]
            place -= 1
        targets[place] = k
        gains[place] = gain
