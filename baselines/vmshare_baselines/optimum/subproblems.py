"""Kernels for the Lagrangian subproblems with one move to an auction, and for the multipliers' updates."""

import math
from functools import partial

import numpy as np

from vmshare_env.arrays import Floats, Ints, Moves
from vmshare_env.kernel.jit import compiled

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
