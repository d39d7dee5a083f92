"""The bound's kernels where several moves precede each auction. Their fees are the same for all of them.

A station's two fees never add up to less than 0, so passing a VM on earns it nothing: only its net change counts.
"""

import numpy as np

from vmshare_baselines.optimum.relaxed import ENTER, LEAVE, bound_kernel
from vmshare_env.arrays import Floats, Ints
from vmshare_env.kernel.jit import inlined


@bound_kernel
def value_backwards(
    curves: Floats,
    gained: Floats,
    rent: Floats,
    fees: Floats,
    edges: Ints,
    widths: Ints,
    moves: int,
    to_go: Floats,
    values: Floats,
) -> None:
    """Set `values[t, cell]` to a station's profit from auction t on, and `to_go[cell]` to that from the start."""
    for cell in range(len(to_go)):
        to_go[cell] = 0
    for t in range(len(curves) - 1, -1, -1):
        price = rent[t]
        curve = curves[t]
        value = values[t]
        for cell in range(len(curve)):
            value[cell] = to_go[cell] = curve[cell] - price * gained[cell] + to_go[cell]
        for k in range(len(widths)):
            payer = min(k, fees.shape[2] - 1)
            profits = to_go[edges[k] : edges[k] + widths[k]]
            if moves >= widths[k] - 1:
                _go_anywhere(profits, fees[LEAVE, t, payer], fees[ENTER, t, payer])
            else:
                _go_within(profits, fees[LEAVE, t, payer], fees[ENTER, t, payer], moves)


@bound_kernel
def _go_anywhere(profits: Floats, leave: float, enter: float) -> None:
    """Raise each holding's profit to that of the best other one, less the fees of getting there."""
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
    values: Floats, fees: Floats, edges: Ints, widths: Ints, moves: int, cells: Ints, changes: Ints, excess: Floats
) -> None:
    """Follow each station from its cell. `excess` gets, by auction, the VMs beyond V and the moves beyond `moves`."""
    vms = 0
    for t in range(len(changes)):
        value = values[t]
        movers = 0
        for k in range(len(cells)):
            payer = min(k, fees.shape[2] - 1)
            cell = cells[k]
            best = value[cell]
            change = 0
            for fewer in range(1, min(moves, cell - edges[k]) + 1):
                if value[cell - fewer] - fewer * fees[LEAVE, t, payer] > best:
                    best = value[cell - fewer] - fewer * fees[LEAVE, t, payer]
                    change = -fewer
            for more in range(1, min(moves, edges[k] + widths[k] - 1 - cell) + 1):
                if value[cell + more] - more * fees[ENTER, t, payer] > best:
                    best = value[cell + more] - more * fees[ENTER, t, payer]
                    change = more
            changes[t, k] = change
            cells[k] += change
            vms += change
            movers += abs(change)
        excess[0, t] = vms
        excess[1, t] = movers / 2 - moves


@bound_kernel
def trade_fees(fees: Floats, changes: Ints, costs: Floats, moves: int, nudge: Floats, margins: Floats) -> None:
    """Raise each fee that a station pays, and lower each that the broker takes. `margins` is scratch.

    At fixed fees the broker would spend all its moves on one pair. Here each lowers its fees before the next is chosen.
    """
    auctions, stations = changes.shape
    for t in range(auctions):
        leave = fees[LEAVE, t]
        enter = fees[ENTER, t]
        for k in range(stations):
            if changes[t, k]:
                _shift(fees, ENTER if changes[t, k] > 0 else LEAVE, t, k, abs(changes[t, k]), nudge)
        for k in range(stations):
            margins[k] = leave[k] + _best_sale(enter, costs[k])
        left = moves
        while left:
            source = int(margins.argmax())
            if margins[source] <= 0:
                break
            sale = _best_sale(enter, costs[source])
            is_stale = leave[source] + sale < margins[source]
            margins[source] = leave[source] + sale
            if not is_stale:
                destination = 0
                while enter[destination] - costs[source, destination] < sale:
                    destination += 1
                _shift(fees, LEAVE, t, source, -1, nudge)
                _shift(fees, ENTER, t, destination, -1, nudge)
                left -= 1


@bound_kernel
def _best_sale(enter: Floats, costs: Floats) -> float:
    best = -np.inf
    for k in range(len(enter)):
        best = max(best, enter[k] - costs[k])
    return best


@inlined
def _shift(fees: Floats, side: int, t: int, k: int, vms: int, nudge: Floats) -> None:
    reach = len(nudge) // 2
    for near in range(max(t - reach, 0), min(t + reach + 1, fees.shape[1])):
        fees[side, near, k] += vms * nudge[near - t + reach]
        lacking = -(fees[LEAVE, near, k] + fees[ENTER, near, k])
        if lacking > 0:
            fees[LEAVE, near, k] += lacking / 2
            fees[ENTER, near, k] = -fees[LEAVE, near, k]
