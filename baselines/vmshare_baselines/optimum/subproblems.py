"""Kernels for the Lagrangian subproblems, with one or several moves to an auction, and for the multipliers' updates.

A station's two μ never add up to less than 0, so passing a VM on earns it nothing: only its net change counts.
"""

import math
from functools import partial

import numpy as np

from vmshare_baselines.optimum.problem import Windows
from vmshare_env.arrays import Floats, Ints, Moves
from vmshare_env.kernel.jit import compiled, inlined

LEAVE, ENTER = range(2)

# Slices in inner loops must count no references, and where no NaN can occur a maximum is one instruction.
bound_kernel = partial(compiled, _nrt=False, fastmath={"nnan", "nsz"})


@bound_kernel
def plan_backwards(
    curves: Floats, gained: Floats, lam: Floats, mu: Floats, segments: Ints, to_go: Floats, best_change: Ints
) -> None:
    """Solve each station's subproblem by backward induction.

    Set `best_change[t, cell]`, and `to_go[0, cell]` to a station's profit from there. `to_go[1]` is scratch.
    The cells from `segments[j]` up to `segments[j + 1]` pay `mu[:, t, j]`.
    """
    before_move = to_go[0]
    after_move = to_go[1]
    for cell in range(len(before_move)):
        before_move[cell] = 0
    one = np.uint64(1)  # unsigned indices need no test for being negative, which would keep the loop scalar
    for t in range(len(curves) - 1, -1, -1):
        price = lam[t]
        curve = curves[t]
        for cell in range(len(curve)):
            after_move[cell] = curve[cell] - price * gained[cell] + before_move[cell]
        change = best_change[t]
        for j in range(len(segments) - 1):
            leave = mu[LEAVE, t, j]
            enter = mu[ENTER, t, j]
            for cell in range(np.uint64(segments[j]), np.uint64(segments[j + 1])):
                fewer = after_move[cell - one] - leave
                same = after_move[cell]
                more = after_move[cell + one] - enter
                moving = max(fewer, more)
                before_move[cell] = max(same, moving)
                change[cell] = (1 if more > fewer else -1) if moving > same else 0


@bound_kernel
def plan_forwards(best_change: Ints, cells: Ints, changes: Ints, excess: Floats) -> None:
    """Follow each station from its cell. `excess` gets, by step, the VMs held beyond V and the moves beyond one."""
    vms = 0
    for t in range(len(changes)):
        movers = 0
        for k in range(len(cells)):
            change = best_change[t, cells[k]]
            changes[t, k] = change
            cells[k] += change
            vms += change
            movers += change != 0
        excess[0, t] = vms
        excess[1, t] = movers / 2 - 1


@bound_kernel
def solve_migrations(mu: Floats, costs_to: Floats, onward: Floats, moves: Moves) -> float:
    """Solve the migration subproblem: set the best `moves`, and return their profit.

    `costs_to` is indexed by destination, then source. `onward` is scratch.
    """
    profit = 0.0
    last = len(costs_to) - 1
    for t in range(len(moves)):
        leave = mu[LEAVE, t]
        enter = mu[ENTER, t]
        for k in range(len(onward)):
            onward[k] = -np.inf  # the best of μ_enter − cost over the destinations of station k
        # Four destinations to a pass, which saves most of the reads and writes of `onward`.
        for a in range(0, len(enter), 4):
            b = min(a + 1, last)
            c = min(a + 2, last)
            d = min(a + 3, last)
            entry = (enter[a], enter[b], enter[c], enter[d])
            for k in range(len(onward)):
                first_two = max(entry[0] - costs_to[a, k], entry[1] - costs_to[b, k])
                last_two = max(entry[2] - costs_to[c, k], entry[3] - costs_to[d, k])
                onward[k] = max(onward[k], max(first_two, last_two))
        margin = 0.0
        source = destination = 0
        for k in range(len(leave)):
            if leave[k] + onward[k] > margin:
                margin = leave[k] + onward[k]
                source = k
        while margin > 0 and destination < last and enter[destination] - costs_to[destination, source] < onward[source]:
            destination += 1
        moves[t, LEAVE] = source
        moves[t, ENTER] = destination
        profit += margin
    return profit


@bound_kernel
def adam_step(prices: Floats, slope: Floats, size: float, lowest: float, means: Floats, weight: float) -> None:
    """Raise `prices` along `slope`. As in Adam, running `means` turn noisy slopes into steps of about `size`."""
    for t in range(len(prices)):
        means[0, t] = 0.7 * means[0, t] + 0.3 * slope[t]
        means[1, t] += (slope[t] * slope[t] - means[1, t]) / weight
        prices[t] = max(prices[t] + size * means[0, t] / math.sqrt(means[1, t] + 0.1), lowest)


@bound_kernel
def step_mu(mu: Floats, changes: Ints, moves: Moves, smoothing: Floats) -> None:
    """A subgradient step on μ, spread over time by `smoothing`.

    μ rises where a station makes a change that the migration subproblem does not, and falls in the opposite case.
    """
    steps, stations = changes.shape
    reach = len(smoothing) // 2
    for t in range(steps):
        source = moves[t, LEAVE]
        destination = moves[t, ENTER]
        if source == destination:
            source = destination = -1
        first = max(t - reach, 0)
        weights = smoothing[first - t + reach : steps - t + reach]
        for k in range(stations):
            change = changes[t, k]
            if change == (k == destination) - (k == source):
                continue
            for side, unmet in ((LEAVE, (change < 0) - (k == source)), (ENTER, (change > 0) - (k == destination))):
                if unmet:
                    nearby = mu[side, first:, k]
                    for i in range(len(weights)):
                        nearby[i] += unmet * weights[i]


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
