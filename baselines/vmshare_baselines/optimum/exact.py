"""The best plan of a small market, by Bellman's recursion over all placements.

A move passes through a placement of all VMs but one, which is in transit. `landings[i, k]` is the whole placement
in which the i-th of those has that VM at station k, so every move leads from one entry of a row to another.
"""

from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from vmshare_baselines.optimum.lattice import ILLEGAL, count_placements, lattice
from vmshare_baselines.optimum.problem import Problem
from vmshare_env.arrays import Curves, Floats, Ints, Moves
from vmshare_env.kernel.jit import compiled

_MOST_MOVES = 2**19  # placements × moves
_MOST_VALUES = 2**27  # placements × steps
_MOVES_PER_CALL = 2**28  # Ctrl-C waits for a compiled call


class Plan(NamedTuple):
    value: float
    moves: Moves
    revenue: Floats


def is_small(stations: int, vms: int, steps: int) -> bool:
    """Whether the placements within reach are few enough."""
    moves = stations * (stations - 1)
    if moves * stations > _MOST_MOVES:
        return False
    values = count_values(stations, vms, steps)
    return values // steps * moves <= _MOST_MOVES and values <= _MOST_VALUES


def count_values(stations: int, vms: int, steps: int) -> int:
    """Placements × steps, at most. No station can give up more than one VM a step, so its others never move."""
    return count_placements(stations, min(vms, stations * steps)) * steps


def best_plan(problem: Problem) -> Plan:
    """Of equally good plans it takes the one that moves last."""
    lows, _ = problem.reach()
    start = problem.start - lows
    stations = len(start)
    vms = int(start.sum())
    states = lattice(stations, vms)
    placements, landings = _tables(stations, vms)
    costs = problem.network.costs.matrix()
    costs_are_equal = problem.network.costs.are_equal
    blocks = problem.blocks(vms + 1, most_steps=_MOVES_PER_CALL // states.neighbours.size)

    # `values[t, s]` is the most to be earned from step t on, in placement s after that step's move.
    values = np.empty((problem.steps, len(placements)))
    to_go = np.zeros(len(placements))
    for steps in reversed(blocks):
        curves = problem.curves(steps, lows, vms + 1)
        _recurse(curves, placements, landings, costs, costs_are_equal, to_go, values[steps], (0,) * stations)

    first = states.find(start)
    moves, path = _follow(values, states.neighbours, states.moves, costs, first)
    revenue = np.empty(problem.steps)
    for steps in blocks:
        if len(blocks) > 1:
            curves = problem.curves(steps, lows, vms + 1)
        revenue[steps] = np.take_along_axis(curves, states.placements[path[steps], :, None], 2).sum((1, 2))
    return Plan(float(to_go[first]), moves, revenue)


@lru_cache(maxsize=4)
def _tables(stations: int, vms: int) -> tuple[Ints, Ints]:
    """The placements and the landings. They are unsigned, which spares each look-up a test for a negative index."""
    states = lattice(stations, vms)
    return states.placements.astype(np.uint32, order="C"), states.landings.astype(np.uint32, order="C")


@partial(compiled, fastmath={"nnan", "nsz"})
def _recurse(
    curves: Curves,
    placements: Ints,
    landings: Ints,
    costs: Floats,
    costs_are_equal: bool,
    to_go: Floats,
    values: Floats,
    one_per_station: tuple[int, ...],
) -> None:
    """Fill `values` backwards, and take `to_go` from the end of these steps to their beginning."""
    stations = len(one_per_station)  # a tuple's length is known to the compiler, which then unrolls the loops
    for t in range(len(curves) - 1, -1, -1):
        curve = curves[t]
        value = values[t]
        for s in range(len(placements)):
            revenue = 0.0
            for k in range(stations):
                revenue += curve[k, placements[s, k]]
            value[s] = to_go[s] = revenue + to_go[s]
        if costs_are_equal:
            cost = costs[0, 1]
            for i in range(len(landings)):
                best = -np.inf
                for destination in range(stations):
                    best = max(best, value[landings[i, destination]])
                for source in range(stations):
                    s = landings[i, source]
                    to_go[s] = max(to_go[s], best - cost)
        else:
            for i in range(len(landings)):
                for source in range(stations):
                    s = landings[i, source]
                    best = to_go[s]
                    for destination in range(stations):
                        best = max(best, value[landings[i, destination]] - costs[source, destination])
                    to_go[s] = best


@compiled
def _follow(values: Floats, neighbours: Ints, all_moves: Moves, costs: Floats, state: int) -> tuple[Moves, Ints]:
    """The best move at each step from the placement `state`, and the placement that it leads to."""
    moves = np.empty((len(values), 2), np.int64)
    path = np.empty(len(values), np.int64)
    for t in range(len(values)):
        best = values[t, state]
        moves[t, 0] = moves[t, 1] = 0
        path[t] = state
        for m in range(len(all_moves)):
            source = all_moves[m, 0]
            destination = all_moves[m, 1]
            neighbour = neighbours[state, m]
            if neighbour != ILLEGAL and values[t, neighbour] - costs[source, destination] > best:
                best = values[t, neighbour] - costs[source, destination]
                moves[t, 0] = source
                moves[t, 1] = destination
                path[t] = neighbour
        state = path[t]
    return moves, path
