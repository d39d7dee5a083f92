"""The policy that moves greedily by G, and what its next moves gain."""

from typing import NamedTuple

import numpy as np

from vmshare_baselines.optimum.problem import useful_moves
from vmshare_env import Scenario
from vmshare_env.arrays import Curves, Floats, Ints, Placements
from vmshare_env.kernel.accounting import net_revenue
from vmshare_env.kernel.jit import compiled, inlined
from vmshare_env.kernel.legality import can_send, can_take


class Rules(NamedTuple):
    costs: Floats  # (K, K), infinite where there is no link
    most: Ints  # that each station can hold
    moves: int  # before each auction

    @classmethod
    def of(cls, scenario: Scenario) -> "Rules":
        moves = useful_moves(scenario.network, scenario.vms, scenario.moves_per_auction)
        return cls(scenario.costs.matrix(), scenario.network.most_held(scenario.vms).astype(np.int64), moves)


class Play(NamedTuple):
    held: Placements  # at each auction
    cost: float

    def earned(self, curves: Curves) -> float:
        return float(net_revenue(np.take_along_axis(curves, self.held[..., None], 2).sum(), self.cost))


def play_greedily(worth: Curves, start: Placements, rules: Rules) -> Play:
    """`worth[t]` is G at step t."""
    return Play(*_play(worth, start.astype(np.int64), rules))


@compiled
def move_all(worth: Curves, held: Placements, rules: Rules) -> Floats:
    """Make an auction's moves from each `held[n, s]` by `worth[n]`, in place. Return its worth then, less costs."""
    values = np.empty(held.shape[:2])
    for n in range(len(held)):
        for s in range(held.shape[1]):
            values[n, s] = -_move(worth[n], held[n, s], rules)[1]
            for k in range(held.shape[2]):
                values[n, s] += worth[n, k, held[n, s, k]]
    return values


@compiled
def next_gains(worth: Curves, held: Placements, rules: Rules) -> Curves:
    """`[n, k, v]` is what the moves of one auction gain from `held[n]`, had station k held v instead."""
    gains = np.zeros(worth.shape)
    changed = np.empty(held.shape[1], np.int64)
    for n in range(len(held)):
        for k in range(len(changed)):
            for v in range(rules.most[k] + 1):
                for other in range(len(changed)):
                    changed[other] = held[n, other]
                changed[k] = v
                gains[n, k, v] = _move(worth[n], changed, rules)[0]
    return gains


@compiled
def _play(worth: Curves, held: Placements, rules: Rules) -> tuple[Placements, float]:
    path = np.empty(worth.shape[:2], np.int64)
    cost = 0.0
    for t in range(len(worth)):
        cost += _move(worth[t], held, rules)[1]
        for k in range(len(held)):
            path[t, k] = held[k]
    return path, cost


@inlined
def _move(worth: Curves, held: Placements, rules: Rules) -> tuple[float, float]:
    """Make the best move for as long as one gains. Return the net gain, and the cost."""
    gained = cost = 0.0
    for _ in range(rules.moves):
        best = 0.0
        source = destination = 0
        for j in range(len(held)):
            if not can_take(held[j], rules.most[j], 1):
                continue
            taken = worth[j, held[j] + 1] - worth[j, held[j]]
            for i in range(len(held)):
                if i != j and can_send(held[i], 1):
                    gain = taken + worth[i, held[i] - 1] - worth[i, held[i]] - rules.costs[i, j]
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
