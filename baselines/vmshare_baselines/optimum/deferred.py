"""Bellman's recursion for equal costs, in which a VM's destination is chosen only when it lands.

A state is then the VMs that have landed and the time left of each other VM, which makes far fewer than in
`exact_limited.py`. Every true plan is such a plan, so the best of them is an upper bound. They have two more freedoms:

- A VM may land where it left. If curves never fall, it could as well have stayed.
- A VM in transit takes up no room. Without capacities, that gains nothing.

The recursion knows no budget. A price on moves, the budget's Lagrange multiplier, stands in for it.
"""

from functools import partial

import numpy as np

from vmshare_baselines.optimum.deferred_states import LAND, SELL, Landed, Stages, count_landed, list_landed, list_stages
from vmshare_baselines.optimum.exact import OptimalPlan
from vmshare_baselines.optimum.lattice import ILLEGAL, binding_capacity
from vmshare_baselines.optimum.problem import Problem
from vmshare_env.arrays import Curves, Floats, Ints
from vmshare_env.kernel.jit import compiled, inlined

_MOST_PRICES = 6  # that are tried for one bound
_TOLERANCE = 1e-5  # the search ends once no price can lower the bound by this share


def best_deferred_plan(problem: Problem) -> OptimalPlan:
    """The exact optimum of a problem with curves that never fall, and with neither capacities nor a budget."""
    value, sources, destinations, revenue = _Recursion(problem).solve(0)
    made = np.zeros((problem.auctions * problem.moves, 2), np.int64)
    # VMs land in the order in which they left. One that lands where it left, or too late, stays instead.
    for step, destination in zip(np.flatnonzero(sources != ILLEGAL), destinations, strict=False):
        if sources[step] != destination:
            made[step] = sources[step], destination
    return OptimalPlan(value, problem.with_stays(made), revenue)


def deferred_bound(problem: Problem, price: float) -> tuple[float, Floats]:
    """An upper bound, and the revenue at each auction of the plan behind it. `price` is a guess at the best price.

    Each plan's priced return is a line in the price, and the bound is the highest of these lines. So this is Kelley's
    cutting-plane method: it next tries where the last plans above and below the budget earn the same.
    """
    recursion = _Recursion(problem)
    budget = problem.limits.most_moves(problem.auctions)
    if problem.limits.budget is None:
        price = 0
    bounds = []
    lines = {}  # by whether the plan exceeds the budget: its return at no price, and the moves that it leaves over
    for _ in range(_MOST_PRICES):
        value, sources, _, revenue = recursion.solve(price)
        moves = int((sources != ILLEGAL).sum())
        bounds.append((value + price * budget, revenue))
        if moves == budget or (moves < budget and price == 0):
            break
        lines[moves > budget] = (value + price * moves, budget - moves)
        if len(lines) == 1:
            price = max(price, 0.05 * problem.unit * (moves > budget)) * (moves / max(budget, 0.5)) ** 2
            continue
        (over, over_slope), (under, under_slope) = lines[True], lines[False]
        price = max((over - under) / (under_slope - over_slope), 0)
        if bounds[-1][0] - (under + price * under_slope) <= _TOLERANCE * abs(under):
            break
    return min(bounds, key=lambda bound: bound[0])


class _Recursion:
    """One problem's tables, to be solved at several prices."""

    def __init__(self, problem: Problem) -> None:
        vms = int(problem.start.sum())
        most = problem.network.most_held(vms)
        counts = count_landed(problem.network, vms, problem.limits)
        stages = list_stages(counts, problem.limits)
        assert stages is not None, "ask count_values first"
        self._stages = stages
        self._landed = list_landed(len(most), vms, binding_capacity(most, vms), len(counts) - 1)
        self._start = 1 + int((self._landed.supplies[1:] == problem.start).all(1).argmax())
        self._cost = float(problem.network.costs.matrix()[0, 1])
        self._moves = problem.moves
        self._curves = problem.whole_curves(int(most.max()) + 1)
        self._values = np.zeros((problem.auctions + 1, stages.edges[-1]))
        self._values[:, stages.edges[:-1]] = -np.inf

    def solve(self, price: float) -> tuple[float, Ints, Ints, Floats]:
        """The best return if each move costs `price` more, and the plan that earns it.

        That is each step's source or `ILLEGAL`, the stations where VMs land in turn, and each auction's revenue.
        """
        auctions, stations, _ = self._curves.shape
        cost = self._cost + price
        _recurse(self._curves, self._stages, self._landed, cost, self._values, (0,) * stations)
        steps = auctions * self._moves
        sources, destinations, rows = _trace_plan(self._values, self._stages, self._landed, cost, self._start, steps)
        value = float(self._values[0, self._stages.edges[self._stages.first] + self._start])
        revenue = np.take_along_axis(self._curves, self._landed.supplies[rows, :, None], 2).sum((1, 2))
        return value, sources, destinations, revenue


@partial(compiled, fastmath={"nnan", "nsz"})
def _recurse(
    curves: Curves, stages: Stages, placements: Landed, cost: float, values: Floats, one_per_station: tuple[int, ...]
) -> None:
    """Fill `values[t, cell]`, the most to be earned from that state of auction t on."""
    stations = len(one_per_station)  # a tuple's length is known to the compiler, which then unrolls the loops
    supplies = placements.supplies
    revenues = np.empty(len(supplies))
    for t in range(len(curves) - 1, -1, -1):
        curve = curves[t]
        for row in range(len(supplies)):
            revenue = 0.0
            for k in range(stations):
                revenue += curve[k, supplies[row, k]]
            revenues[row] = revenue
        for stage, kind in enumerate(stages.kinds):
            first_row = placements.edges[stages.in_transit[stage]]
            value = values[t, stages.edges[stage] : stages.edges[stage + 1]]
            following = values[t + (kind == SELL), stages.edges[stages.following[stage]] :]
            if kind == SELL:
                sold = revenues[first_row:]
                for s in range(len(value)):
                    value[s] = sold[s] + following[s]
            elif kind == LAND:
                more = placements.more[first_row:]
                for s in range(len(value)):
                    best = -np.inf
                    for k in range(stations):
                        best = max(best, following[more[s, k]])
                    value[s] = best
            else:
                fewer = placements.fewer[first_row:]
                after_leaving = values[t, stages.edges[stages.after_leaving[stage]] :]
                for s in range(len(value)):
                    best = -np.inf
                    for k in range(stations):
                        best = max(best, after_leaving[fewer[s, k]])
                    value[s] = max(following[s], best - cost)


@compiled
def _trace_plan(
    values: Floats, stages: Stages, placements: Landed, cost: float, state: int, steps: int
) -> tuple[Ints, Ints, Ints]:
    """From `state` on: each step's source, each landing's station, and each auction's row of `placements`."""
    sources = np.empty(steps, np.int64)
    destinations = np.empty(steps, np.int64)
    rows = np.empty(len(values) - 1, np.int64)
    stage = stages.first
    t = step = landed = 0
    while t < len(rows):
        row = placements.edges[stages.in_transit[stage]] + state
        kind = stages.kinds[stage]
        following = stages.following[stage]
        if kind == SELL:
            rows[t] = row
            t += 1
        elif kind == LAND:
            k = _best_station(values[t, stages.edges[following] :], placements.more[row])
            destinations[landed] = k
            state = placements.more[row, k]
            landed += 1
        else:
            after_leaving = values[t, stages.edges[stages.after_leaving[stage]] :]
            k = _best_station(after_leaving, placements.fewer[row])
            sources[step] = ILLEGAL
            if after_leaving[placements.fewer[row, k]] - cost > values[t, stages.edges[following] + state]:
                sources[step] = k
                state = placements.fewer[row, k]
                following = stages.after_leaving[stage]
            step += 1
        stage = following
    return sources, destinations[:landed], rows


@inlined
def _best_station(values: Floats, states: Ints) -> int:
    best = 0
    for k in range(len(states)):
        if values[states[k]] > values[states[best]]:
            best = k
    return best
