"""Bellman's recursion for equal costs, in which a VM's destination is chosen only when it lands.

A state is then the VMs that have landed and the time left of each other VM, which makes far fewer than in
`exact_limited.py`. Every true plan is such a plan, so the best of them is an upper bound. They have two more freedoms:

- A VM may land where it left. If curves never fall, it could as well have stayed.
- A VM in transit takes up no room. Without capacities, that gains nothing.

The recursion knows no budget. A price on moves, the budget's Lagrange multiplier, stands in for it.
"""

from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from vmshare_baselines.optimum.exact import ILLEGAL, OptimalPlan, binding_capacity, count_within, lattice
from vmshare_baselines.optimum.problem import MoveLimits, Problem
from vmshare_env.arrays import Curves, Floats, Ints
from vmshare_env.kernel.jit import compiled, inlined
from vmshare_env.model.network import Network

_MOST_MOVES = 2**19  # placements × moves
_MOST_VALUES = 2**25  # states × auctions
_MOST_STAGES = 2**12
_MOST_VMS = 2**12

# What happens at a stage: a VM lands, a VM may leave, or the auction sells.
LAND, LEAVE, SELL = range(3)


class Stages(NamedTuple):
    """The stages of one auction, each after those that it leads to.

    A stage is a step of the auction, and the time left of each VM in transit. It has a state for each placement of
    the other VMs, after one cell of −∞ that stands for an illegal placement.
    """

    kinds: Ints
    in_transit: Ints  # how many VMs
    following: Ints  # the next stage, if no VM leaves. After `SELL`, it belongs to the next auction
    after_leaving: Ints
    edges: Ints  # stage i has the cells from `edges[i]` up to `edges[i + 1]`
    first: int  # the first step, with no VM in transit


class Landed(NamedTuple):
    """The placements of the landed VMs. With n in transit, they have the rows from `edges[n]` up to `edges[n + 1]`.

    Like a stage's cells, these begin with an illegal placement. `fewer` and `more` count from there.
    """

    supplies: Ints
    fewer: Ints  # by row and station: the placement once a VM has left there
    more: Ints  # and once one has landed there
    edges: Ints


def count_values(network: Network, vms: int, auctions: int, limits: MoveLimits) -> int | None:
    """The recursion's states × auctions, or None where it does not apply or would be too large."""
    moves = network.stations * (network.stations - 1)
    if limits.are_plain or not network.costs.are_equal or vms > _MOST_VMS or moves * network.stations > _MOST_MOVES:
        return None
    counts = count_landed(network, vms, limits)
    stages = list_stages(counts, limits) if max(counts) * moves <= _MOST_MOVES else None
    if stages is None or stages.edges[-1] * auctions > _MOST_VALUES:
        return None
    return int(stages.edges[-1]) * auctions


def count_landed(network: Network, vms: int, limits: MoveLimits) -> tuple[int, ...]:
    """The placements of the landed VMs, for each number in transit. Even an instant move has one, within its step."""
    most_in_transit = max(limits.most_in_transit(vms), 1)
    return tuple(count_within(network.most_held(vms), vms)[::-1][: most_in_transit + 1].tolist())


@lru_cache(maxsize=4)
def list_stages(counts: tuple[int, ...], limits: MoveLimits) -> Stages | None:
    """Search from the first step, and give up if the stages are too many."""
    first: tuple[int, tuple[int, ...]] = (0, ())  # a step, and the auctions that each VM in transit has still to miss
    links = {}
    reached = [first]
    for stage in reached:  # which grows meanwhile
        if stage in links:
            continue
        step, to_miss = stage
        if 0 in to_miss:
            kind, following = LAND, (step, to_miss[1:])
        elif step < limits.per_auction:
            kind, following = LEAVE, (step + 1, to_miss)
        else:
            kind, following = SELL, (0, tuple(auctions - 1 for auctions in to_miss))
        can_leave = kind == LEAVE and len(to_miss) + 1 < len(counts)
        after_leaving = (step + 1, (*to_miss, limits.transit)) if can_leave else following
        links[stage] = (kind, following, after_leaving)
        reached += following, after_leaving
        if len(links) > _MOST_STAGES:
            return None
    order = sorted(links, key=lambda stage: (-stage[0], stage[1].count(0)))
    index = {stage: i for i, stage in enumerate(order)}
    in_transit = np.array([len(to_miss) for _, to_miss in order])
    return Stages(
        kinds=np.array([links[stage][0] for stage in order]),
        in_transit=in_transit,
        following=np.array([index[links[stage][1]] for stage in order]),
        after_leaving=np.array([index[links[stage][2]] for stage in order]),
        edges=np.concatenate([[0], np.cumsum(np.array(counts)[in_transit] + 1)]),
        first=index[first],
    )


@lru_cache(maxsize=4)
def list_landed(stations: int, vms: int, capacity: tuple[int, ...] | None, most_in_transit: int) -> Landed:
    """The tables are unsigned, which spares each look-up a test for a negative index."""
    lattices = [lattice(stations, vms - n, capacity) for n in range(most_in_transit + 1)]
    edges = np.cumsum([0, *(len(states.placements) + 1 for states in lattices)])
    supplies, fewer, more = np.zeros((3, edges[-1], stations), np.uint32)
    for n, states in enumerate(lattices):
        supplies[edges[n] + 1 : edges[n + 1]] = states.placements
        if n < most_in_transit:
            rows, columns = np.nonzero(states.landings != ILLEGAL)
            landed = states.landings[rows, columns]
            more[edges[n + 1] + 1 + rows, columns] = 1 + landed
            fewer[edges[n] + 1 + landed, columns] = 1 + rows
    return Landed(supplies, fewer, more, edges)


_MOST_PRICES = 6  # that are tried for one bound
_TOLERANCE = 1e-5  # the search ends once no price can lower the bound by this share


def best_deferred_plan(problem: Problem) -> OptimalPlan:
    """The exact optimum of a problem with curves that never fall, and with no capacity, budget or lending."""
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
