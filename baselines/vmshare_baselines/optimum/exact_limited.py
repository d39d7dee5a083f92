"""The best plan of a tiny market with transit or a budget, by Bellman's recursion over its whole state.

A state is the VMs that have landed, the destination and the time left of each VM in transit, and the budget left.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from vmshare_baselines.optimum.exact import ILLEGAL, OptimalPlan, binding_capacity, count_within, lattice
from vmshare_baselines.optimum.problem import MoveLimits, Problem
from vmshare_env.arrays import Floats, Ints, Placements
from vmshare_env.model.network import Network, all_moves

_MOST_EDGES = 2**18  # states × actions, for the steps of one auction
_MOST_WORK = 2**26  # edges × budgets × auctions
_MOST_VMS = 2**12

# The landed VMs by station, and a sorted (auctions still to miss, destination) for each VM in transit.
_State = tuple[tuple[int, ...], tuple[tuple[int, int], ...]]


class _Graph(NamedTuple):
    """The states before each of an auction's steps, and where each action leads. Action 0 stays."""

    first_states: dict[_State, int]  # the index of each state before the first step
    successors: list[Ints]  # for each step, by state and action: a state of the next step, or ILLEGAL
    supplies: Placements  # the landed VMs of each state after the last step, which the auction sells
    after_auction: Ints  # the first state that each of those becomes


def is_tiny(network: Network, vms: int, auctions: int, limits: MoveLimits) -> bool:
    """Whether the states are few enough."""
    stations = network.stations
    actions = stations * (stations - 1) + 1
    if vms > _MOST_VMS or actions * stations > _MOST_EDGES:
        return False
    most_moving = limits.most_in_transit(vms)
    placements = count_within(network.most_held(vms), vms)[::-1][: most_moving + 1].astype(float)
    # `sent[n]` counts the ways to choose n destinations at one auction, and `earlier[n]` over the auctions before it.
    most_sent = min(limits.per_auction, most_moving)
    if math.comb(most_sent + stations - 1, most_sent) > _MOST_EDGES:
        return False
    sent = np.array([math.comb(n + stations - 1, n) for n in range(most_sent + 1)], float)
    earlier = np.ones(1)
    for _ in range(limits.transit - 1):
        earlier = np.minimum(np.convolve(earlier, sent)[: most_moving + 1], _MOST_EDGES)
    edges = 0.0
    for step in range(limits.per_auction):
        ways = np.convolve(earlier, sent[: step + 1])[: most_moving + 1]
        edges += actions * (ways @ placements[: len(ways)])
        if edges > _MOST_EDGES:
            return False
    return bool(edges * ((limits.budget or 0) + 1) * auctions <= _MOST_WORK)


def best_limited_plan(problem: Problem) -> OptimalPlan:
    """Solve the problem exactly. Of equally good plans it takes the one that moves last."""
    limits = problem.limits
    stations = len(problem.start)
    vms = int(problem.start.sum())
    most = problem.network.most_held(vms)
    graph = _graph(stations, vms, binding_capacity(most, vms), limits)
    moves = np.concatenate([[(0, 0)], all_moves(stations)])
    costs = problem.network.costs.matrix()[moves[:, 0], moves[:, 1]]
    costs[0] = 0
    revenues, rows = _revenues(problem, graph.supplies)
    spent = int(limits.budget is not None)  # by a move
    left = limits.budget or 0

    # After each step, the most still to be earned, by state and budget left. The last step comes first.
    values = []
    to_go: Floats = np.zeros((len(graph.first_states), left + 1))
    for earned in revenues[::-1]:
        to_go = to_go[graph.after_auction] + earned[rows, None]
        for successors in reversed(graph.successors):
            values.append(np.concatenate([to_go, np.full((1, left + 1), -np.inf)]))  # ILLEGAL indexes the last row
            to_go = _before_step(values[-1], successors, costs, spent)

    state = graph.first_states[tuple(problem.start.tolist()), ()]
    value = float(to_go[state, left])
    made = np.zeros((problem.auctions, limits.per_auction, 2), np.int64)
    revenue = np.empty(problem.auctions)
    for t, earned in enumerate(revenues):
        for step, successors in enumerate(graph.successors):
            after = values.pop()
            returns = after[successors[state], left - spent] - costs
            returns[0] = after[successors[state, 0], left]
            action = returns.argmax() if left >= spent else 0
            made[t, step] = moves[action]
            state = successors[state, action]
            left -= spent if action else 0
        revenue[t] = earned[rows[state]]
        state = graph.after_auction[state]
    return OptimalPlan(value, problem.with_stays(made), revenue)


def _revenues(problem: Problem, supplies: Placements) -> tuple[list[Floats], Ints]:
    """For each auction, what the distinct `supplies` earn, and which of those each row is."""
    distinct, rows = np.unique(supplies, axis=0, return_inverse=True)
    if problem.lending:
        return list(problem.lending.by_knapsack(distinct)), rows.ravel()
    curves = problem.whole_curves(int(distinct.max()) + 1)
    return [curve[range(len(curve)), distinct].sum(1) for curve in curves], rows.ravel()


def _before_step(after: Floats, successors: Ints, costs: Floats, spent: int) -> Floats:
    """The values before a step, from those `after` it."""
    before = after[successors[:, 0]]
    can_move = before[:, spent:]
    for action in np.flatnonzero(costs < np.inf)[1:]:
        moved = after.take(successors[:, action], 0)[:, : can_move.shape[1]]
        np.maximum(can_move, moved - costs[action], out=can_move)
    return before


@lru_cache(maxsize=4)
def _graph(stations: int, vms: int, capacity: tuple[int, ...] | None, limits: MoveLimits) -> _Graph:
    """Search from every placement, so that all episodes share the graph. Missing links are left to the costs."""
    moves = all_moves(stations).tolist()
    most_moving = limits.most_in_transit(vms)
    indices: list[dict[_State, int]] = [{} for _ in range(limits.per_auction + 1)]
    edges: list[list[list[int]]] = [[] for _ in indices]
    found: list[tuple[int, _State]] = []

    def index_of(step: int, state: _State) -> int:
        if state not in indices[step]:
            indices[step][state] = len(indices[step])
            found.append((step, state))
        return indices[step][state]

    for placement in lattice(stations, vms, capacity).placements.tolist():
        index_of(0, (tuple(placement), ()))
    for step, state in found:  # which grows meanwhile
        if step == limits.per_auction:
            edges[step].append([index_of(0, _after_auction(state))])
            continue
        landed, moving = state
        held = list(landed)
        for _, destination in moving:
            held[destination] += 1
        can_send = not limits.transit or len(moving) < most_moving
        row = [index_of(step + 1, state)]
        for source, destination in moves:
            is_legal = can_send and landed[source] and (capacity is None or held[destination] < capacity[destination])
            row.append(index_of(step + 1, _moved(state, source, destination, limits.transit)) if is_legal else ILLEGAL)
        edges[step].append(row)
    *successors, after_auction = map(np.array, edges)
    return _Graph(indices[0], successors, np.array([landed for landed, _ in indices[-1]]), after_auction[:, 0])


def _moved(state: _State, source: int, destination: int, transit: int) -> _State:
    landed = list(state[0])
    landed[source] -= 1
    if transit:
        return tuple(landed), tuple(sorted([*state[1], (transit, destination)]))
    landed[destination] += 1
    return tuple(landed), ()


def _after_auction(state: _State) -> _State:
    landed = list(state[0])
    for to_miss, destination in state[1]:
        landed[destination] += to_miss == 1
    return tuple(landed), tuple((to_miss - 1, destination) for to_miss, destination in state[1] if to_miss > 1)
