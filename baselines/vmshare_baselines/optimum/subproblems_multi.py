"""Kernels for the Lagrangian subproblems where several moves precede each auction, and share their μ.

A station's two μ never add up to less than 0, so passing a VM on earns it nothing: only its net change counts.
"""

import numpy as np

from vmshare_baselines.optimum.subproblems import ENTER, LEAVE, bound_kernel
from vmshare_baselines.optimum.windows import Windows
from vmshare_env.arrays import Floats, Ints
from vmshare_env.kernel.jit import inlined


@bound_kernel
def value_backwards(windows: Windows, lam: Floats, mu: Floats, moves: int, to_go: Floats, values: Floats) -> None:
    """Set `values[t, cell]` to a station's profit from auction t on, and `to_go[cell]` to that from the start."""
    curves, _, edges, widths, _, gained = windows
    for cell in range(len(to_go)):
        to_go[cell] = 0
    for t in range(len(curves) - 1, -1, -1):
        price = lam[t]
        curve = curves[t]
        value = values[t]
        for cell in range(len(curve)):
            value[cell] = to_go[cell] = curve[cell] - price * gained[cell] + to_go[cell]
        for k in range(len(widths)):
            column = min(k, mu.shape[2] - 1)
            profits = to_go[edges[k] : edges[k] + widths[k]]
            if moves >= widths[k] - 1:
                _go_anywhere(profits, mu[LEAVE, t, column], mu[ENTER, t, column])
            else:
                _go_within(profits, mu[LEAVE, t, column], mu[ENTER, t, column], moves)


@bound_kernel
def _go_anywhere(profits: Floats, leave: float, enter: float) -> None:
    """Raise each holding's profit to that of the best other one, less the μ paid to get there."""
    best = -np.inf
    for cell in range(len(profits)):
        profits[cell] = best = max(profits[cell], best - leave)
    best = -np.inf
    for cell in range(len(profits) - 1, -1, -1):
        profits[cell] = best = max(profits[cell], best - enter)


@bound_kernel
def _go_within(profits: Floats, leave: float, enter: float, moves: int) -> None:
    """Likewise within `moves`, by jumps of 1, 2, 4, … and what is left, some of which add up to any distance."""
    jump = 1
    while jump:
        above = profits[jump:]
        for cell in range(len(above)):
            profits[cell] = max(profits[cell], above[cell] - jump * enter)
        for cell in range(len(above) - 1, -1, -1):
            above[cell] = max(above[cell], profits[cell] - jump * leave)
        moves -= jump
        jump = min(2 * jump, moves)


@bound_kernel
def follow_values(
    values: Floats, mu: Floats, edges: Ints, widths: Ints, moves: int, cells: Ints, changes: Ints, excess: Floats
) -> None:
    """Follow each station from its cell. `excess` gets, by auction, the VMs beyond V and the moves beyond `moves`."""
    vms = 0
    for t in range(len(changes)):
        value = values[t]
        movers = 0
        for k in range(len(cells)):
            column = min(k, mu.shape[2] - 1)
            cell = cells[k]
            best = value[cell]
            change = 0
            for fewer in range(1, min(moves, cell - edges[k]) + 1):
                if value[cell - fewer] - fewer * mu[LEAVE, t, column] > best:
                    best = value[cell - fewer] - fewer * mu[LEAVE, t, column]
                    change = -fewer
            for more in range(1, min(moves, edges[k] + widths[k] - 1 - cell) + 1):
                if value[cell + more] - more * mu[ENTER, t, column] > best:
                    best = value[cell + more] - more * mu[ENTER, t, column]
                    change = more
            changes[t, k] = change
            cells[k] += change
            vms += change
            movers += abs(change)
        excess[0, t] = vms
        excess[1, t] = movers / 2 - moves


@bound_kernel
def step_mu_multi(mu: Floats, changes: Ints, costs: Floats, moves: int, smoothing: Floats, margins: Floats) -> None:
    """A subgradient step on μ: up for each station's change, down for each profitable migration.

    At fixed μ the migration subproblem would spend all its moves on one pair. Here each move lowers its μ before the
    next is chosen. `margins` is scratch.
    """
    auctions, stations = changes.shape
    for t in range(auctions):
        leave = mu[LEAVE, t]
        enter = mu[ENTER, t]
        for k in range(stations):
            if changes[t, k]:
                _shift(mu, ENTER if changes[t, k] > 0 else LEAVE, t, k, abs(changes[t, k]), smoothing)
        for k in range(stations):
            margins[k] = leave[k] + _best_entry(enter, costs[k])
        left = moves
        while left:
            source = int(margins.argmax())
            if margins[source] <= 0:
                break
            entry = _best_entry(enter, costs[source])
            is_stale = leave[source] + entry < margins[source]
            margins[source] = leave[source] + entry
            if not is_stale:
                destination = 0
                while enter[destination] - costs[source, destination] < entry:
                    destination += 1
                _shift(mu, LEAVE, t, source, -1, smoothing)
                _shift(mu, ENTER, t, destination, -1, smoothing)
                left -= 1


@bound_kernel
def _best_entry(enter: Floats, costs: Floats) -> float:
    best = -np.inf
    for k in range(len(enter)):
        best = max(best, enter[k] - costs[k])
    return best


@inlined
def _shift(mu: Floats, side: int, t: int, k: int, vms: int, smoothing: Floats) -> None:
    """Step one μ and its neighbours in time, and project back onto μ_leave + μ_enter ≥ 0."""
    reach = len(smoothing) // 2
    for near in range(max(t - reach, 0), min(t + reach + 1, mu.shape[1])):
        mu[side, near, k] += vms * smoothing[near - t + reach]
        lacking = -(mu[LEAVE, near, k] + mu[ENTER, near, k])
        if lacking > 0:
            mu[LEAVE, near, k] += lacking / 2
            mu[ENTER, near, k] = -mu[LEAVE, near, k]
