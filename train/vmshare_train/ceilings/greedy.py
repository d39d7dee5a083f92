"""The policy that moves greedily by a value function.

Throughout, `values[..., k, v]` is the value of holding v VMs at station k.
"""

from typing import NamedTuple

import numpy as np

from vmshare_baselines.optimum.problem import useful_moves
from vmshare_env import Scenario
from vmshare_env.arrays import Curves, Floats, Ints, Placements
from vmshare_env.kernel.accounting import net_revenue
from vmshare_env.kernel.jit import compiled, inlined
from vmshare_env.kernel.legality import can_send, can_take


class MoveRules(NamedTuple):
    """A scenario's limits on migration, in a form that compiled code takes."""

    costs: Floats  # (K, K), infinite where there is no link
    most: Ints  # (K,): the most VMs that each station can hold
    moves: int  # the most moves before each auction

    @classmethod
    def of(cls, scenario: Scenario) -> "MoveRules":
        moves = useful_moves(scenario.network, scenario.vms, scenario.moves_per_auction)
        return cls(scenario.costs.matrix(), scenario.network.most_held(scenario.vms).astype(np.int64), moves)


class GreedyRun(NamedTuple):
    """What the greedy policy did in one episode."""

    held: Placements  # (horizon, K): the placement at each auction
    cost: float  # of all migrations

    def net_return(self, curves: Curves) -> float:
        """The revenue of these placements under `curves`, less the cost of the moves."""
        return float(net_revenue(np.take_along_axis(curves, self.held[..., None], 2).sum(), self.cost))


def play_greedily(values: Curves, start: Placements, rules: MoveRules) -> GreedyRun:
    """Play an episode from the placement `start`, where `values[t]` are the values at step t."""
    return GreedyRun(*_play(values, start.astype(np.int64), rules))


@compiled
def move_all(values: Curves, held: Placements, rules: MoveRules) -> Floats:
    """Make one auction's moves from each `held[n, s]` by `values[n]`, in place. Return its new value less costs."""
    totals = np.empty(held.shape[:2])
    for n in range(len(held)):
        for s in range(held.shape[1]):
            totals[n, s] = -_move(values[n], held[n, s], rules)[1]
            for k in range(held.shape[2]):
                totals[n, s] += values[n, k, held[n, s, k]]
    return totals


@compiled
def next_gains(values: Curves, held: Placements, rules: MoveRules) -> Curves:
    """`[n, k, v]` is what the moves of one auction gain from `held[n]`, had station k held v instead."""
    gains = np.zeros(values.shape)
    changed = np.empty(held.shape[1], np.int64)
    for n in range(len(held)):
        for k in range(len(changed)):
            for v in range(rules.most[k] + 1):
                for other in range(len(changed)):
                    changed[other] = held[n, other]
                changed[k] = v
                gains[n, k, v] = _move(values[n], changed, rules)[0]
    return gains


@compiled
def _play(values: Curves, held: Placements, rules: MoveRules) -> tuple[Placements, float]:
    path = np.empty(values.shape[:2], np.int64)
    cost = 0.0
    for t in range(len(values)):
        cost += _move(values[t], held, rules)[1]
        for k in range(len(held)):
            path[t, k] = held[k]
    return path, cost


@inlined
def _move(values: Curves, held: Placements, rules: MoveRules) -> tuple[float, float]:
    """Make the best move for as long as one gains. Return the net gain, and the cost."""
    gained = cost = 0.0
    for _ in range(rules.moves):
        best = 0.0
        source = destination = 0
        for j in range(len(held)):
            if not can_take(held[j], rules.most[j], 1):
                continue
            taken = values[j, held[j] + 1] - values[j, held[j]]
            for i in range(len(held)):
                if i != j and can_send(held[i], 1):
                    gain = taken + values[i, held[i] - 1] - values[i, held[i]] - rules.costs[i, j]
                    if gain > best:
                        best = gain
                        source = i
                        destination = j
        if source == destination:
            break
        held[source] -= 1
        held[destination] += 1
        gained += best
        cost += rules.costs[source, destination]
    return gained, cost
