"""The best plan of a small market, by Bellman's recursion over the lattice of all placements.

A move passes through a placement of all VMs but one, which is in transit. `landings[i, k]` is the whole placement
in which the i-th of those has that VM at station k, so every move leads from one entry of a row to another.
Where station k is full, the entry is a placement beyond the last, whose value is −∞.
"""

import math
from collections.abc import Iterator
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from vmshare_baselines.optimum.lending import Lending
from vmshare_baselines.optimum.problem import Problem, useful_moves
from vmshare_env.arrays import Curves, Floats, Ints, Moves, Placements
from vmshare_env.kernel.jit import compiled
from vmshare_env.model.network import Network

ILLEGAL = -1

_MOST_LISTED = 5000
_MOST_STATIONS = 16


def count_placements(stations: int, vms: int) -> int:
    """The number of ways to place `vms` VMs at `stations` stations: the paper's |𝕍|."""
    return math.comb(vms + stations - 1, stations - 1)


def count_within(most: Ints, vms: int) -> Ints:
    """For each pool up to `vms`, the placements in which no station holds more than `most`. Counting stops at 2³⁰."""
    ways = np.zeros(vms + 1, np.int64)
    ways[0] = 1
    for limit in most:
        totals = ways.cumsum()
        totals[limit + 1 :] -= totals[: -(limit + 1)]
        ways = np.minimum(totals, 2**30)
    return ways


class Lattice(NamedTuple):
    """`neighbours[s, m]` indexes the placement that `moves[m]` makes of `placements[s]`, or is `ILLEGAL`.

    `landings[i, k]` indexes the i-th placement of one VM fewer, with that VM added at station k, or is
    `ILLEGAL` if that is full. Missing links are left to the costs.
    """

    placements: Placements
    moves: Moves
    neighbours: Ints
    landings: Ints

    def find(self, placement: Placements) -> int:
        """The index of `placement` in `placements`."""
        return int((self.placements == placement).all(1).argmax())


def binding_capacity(most: Ints, vms: int) -> tuple[int, ...] | None:
    """The capacities `most` as `lattice` takes them: None where any station can hold all the VMs."""
    return tuple(most.tolist()) if most.min() < vms else None


@lru_cache(maxsize=4)
def lattice(stations: int, vms: int, capacity: tuple[int, ...] | None = None) -> Lattice:
    """Build the `Lattice`. The placements come in lexicographic order."""
    network = Network.free(stations, None if capacity is None else np.array(capacity))
    most = network.most_held(vms)
    placements = _placements_within(most, vms)
    has_room = network.can_take(_placements_within(most, vms - 1))
    # Adding a VM at one station keeps the order, so the i-th placement with a VM there
    # comes from the i-th placement of the other VMs with room there.
    landings = np.full(has_room.shape, ILLEGAL)
    for k, can_send in enumerate(network.can_send(placements).T):
        landings[has_room[:, k], k] = np.flatnonzero(can_send)
    moves = network.all_moves()
    neighbours = np.full((len(placements), len(moves)), ILLEGAL, np.int32)
    for m, (source, destination) in enumerate(moves):
        rows = has_room[:, source]
        neighbours[landings[rows, source], m] = landings[rows, destination]
    return Lattice(placements, moves, neighbours, landings)


def _placements_within(most: Ints, vms: int) -> Placements:
    """Station by station, each partial placement branches into the holdings that leave a way to place the rest."""
    placements = np.zeros((1, 0), np.int64)
    left = np.array([vms])
    for limit, later_room in zip(most, most.sum() - most.cumsum(), strict=True):
        fewest = np.maximum(left - later_room, 0)
        branches = np.minimum(left, limit) - fewest + 1
        parent = np.repeat(np.arange(len(left)), branches)
        held = np.arange(len(parent)) + (fewest + branches - branches.cumsum())[parent]
        placements = np.column_stack([placements[parent], held])
        left = left[parent] - held
    return placements


def small_lattice(curves: Curves, capacity: tuple[int, ...] | None = None) -> Lattice:
    """The lattice of these curves, if matrices over all its placements are affordable."""
    stations = len(curves)
    vms = curves.shape[1] - 1
    if count_placements(stations, vms) > _MOST_LISTED or not 2 <= stations <= _MOST_STATIONS:
        raise ValueError(
            f"exact laws serve 2 to {_MOST_STATIONS} stations and {_MOST_LISTED:,} placements at most, "
            f"not {stations} stations with {vms} VMs; Gibbs works at any size"
        )
    return lattice(stations, vms, capacity)


_MOST_MOVES = 2**19  # placements × moves
_MOST_VALUES = 2**27  # placements × steps
_MOVES_PER_CALL = 2**28  # Ctrl-C waits for a compiled call
_KNAPSACK_WORK = 16  # the placements that a sweep takes in the time of one knapsack


class OptimalPlan(NamedTuple):
    """The best return, and a plan that earns it."""

    value: float
    moves: Moves  # one for each step
    revenue: Floats  # one for each auction, less the fees for loans


def is_small(network: Network, vms: int, auctions: int, moves_per_auction: int) -> bool:
    """Whether the placements within reach are few enough."""
    moves = network.stations * (network.stations - 1)
    if moves * network.stations > _MOST_MOVES:
        return False
    placements, steps = count_states(network, vms, auctions, moves_per_auction)
    return placements * moves <= _MOST_MOVES and placements * steps <= _MOST_VALUES


def count_states(network: Network, vms: int, auctions: int, moves_per_auction: int) -> tuple[int, int]:
    """Upper bounds on the placements and the steps. A station gives up one VM a step at most."""
    steps = auctions * useful_moves(network, vms, moves_per_auction)
    placements = count_placements(network.stations, min(vms, network.stations * steps))
    if network.capacity is not None:
        # Where room is scarce, those with a VM in transit are the more.
        placements = min(placements, int(count_within(network.most_held(vms), vms)[-2:].max()))
    return placements, steps


def best_plan(problem: Problem) -> OptimalPlan:
    """Solve the problem exactly. Of equally good plans it takes the one that moves last."""
    lows, _ = problem.reach()
    start = problem.start - lows
    stations = len(start)
    vms = int(start.sum())
    most = np.minimum(problem.network.most_held(int(problem.start.sum())) - lows, vms)
    capacity = binding_capacity(most, vms)
    states = lattice(stations, vms, capacity)
    placements, landings = _tables(stations, vms, capacity)
    costs = problem.network.costs.matrix()
    costs_are_equal = problem.network.costs.are_equal
    width = int(most.max()) + 1
    work = max(len(placements), len(landings)) * len(states.moves) * problem.moves
    blocks = problem.blocks(width, longest=_MOVES_PER_CALL // work)

    # `values[t, i, s]` is the most to be earned from auction t on, in placement s after the i-th move before it.
    values = np.empty((problem.auctions, problem.moves, len(placements) + 1))
    values[..., -1] = -np.inf
    to_go = np.zeros(len(placements) + 1)
    if problem.lending:
        for t, net in enumerate(_net_revenues(problem.lending, lows + states.placements)):
            values[t, -1, :-1] = net
    for auctions in reversed(blocks):
        curves = np.empty((0, 0, 0)) if problem.lending else problem.curves(auctions, lows, width)
        _recurse(curves, placements, landings, costs, costs_are_equal, to_go, values[auctions], (0,) * stations)

    first = states.find(start)
    made, path = _trace_plan(values.reshape(-1, len(to_go)), states.neighbours, states.moves, costs, first)
    held = states.placements[path[problem.moves - 1 :: problem.moves]]
    if problem.lending:
        return OptimalPlan(float(to_go[first]), problem.with_stays(made), problem.lending.along(lows + held))
    revenue = np.empty(problem.auctions)
    for auctions in blocks:
        if len(blocks) > 1:
            curves = problem.curves(auctions, lows, width)
        revenue[auctions] = np.take_along_axis(curves, held[auctions, :, None], 2).sum((1, 2))
    return OptimalPlan(float(to_go[first]), problem.with_stays(made), revenue)


def _net_revenues(lending: Lending, legal: Placements) -> Iterator[Floats]:
    """For each auction, R of the placements of a lattice. Loans may lead beyond its capacities and its reach."""
    stations, vms = legal.shape[1], int(legal[0].sum())
    if count_placements(stations, vms) > _KNAPSACK_WORK * len(legal):
        return lending.by_knapsack(legal)
    placements, landings = _tables(stations, vms, None)
    is_legal = ((legal.min(0) <= placements) & (placements <= legal.max(0))).all(1)
    return (net[is_legal] for net in lending.by_sweeps(placements, landings))


@lru_cache(maxsize=4)
def _tables(stations: int, vms: int, capacity: tuple[int, ...] | None) -> tuple[Ints, Ints]:
    """The placements and the landings. They are unsigned, which spares each look-up a test for a negative index."""
    states = lattice(stations, vms, capacity)
    landings = np.where(states.landings == ILLEGAL, len(states.placements), states.landings)
    return states.placements.astype(np.uint32, order="C"), landings.astype(np.uint32, order="C")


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
    """Fill `values` backwards, and take `to_go` from the end of these auctions to their beginning.

    With no `curves`, `values` comes with each auction's revenues at its last step.
    """
    stations = len(one_per_station)  # a tuple's length is known to the compiler, which then unrolls the loops
    moves = values.shape[1]
    for step in range(len(values) * moves - 1, -1, -1):
        value = values[step // moves, step % moves]
        if step % moves < moves - 1:
            for s in range(len(placements)):
                value[s] = to_go[s]
        elif len(curves):
            curve = curves[step // moves]
            for s in range(len(placements)):
                revenue = 0.0
                for k in range(stations):
                    revenue += curve[k, placements[s, k]]
                value[s] = to_go[s] = revenue + to_go[s]
        else:
            for s in range(len(placements)):
                value[s] = to_go[s] = value[s] + to_go[s]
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
def _trace_plan(values: Floats, neighbours: Ints, all_moves: Moves, costs: Floats, state: int) -> tuple[Moves, Ints]:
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
