"""The inputs of the ceiling's value function, and the policy that moves greedily by it.

Throughout, `values[..., k, v]` is the value of holding v VMs at station k.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from vmshare_baselines.optimum.problem import useful_moves
from vmshare_env import Episode, Scenario
from vmshare_env.arrays import Array, Curves, Floats, Ints, Placements
from vmshare_env.demand.table import Snapshots
from vmshare_env.kernel.jit import compiled, inlined
from vmshare_env.kernel.rules import can_send, can_take, net_revenue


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


_BID_LEVELS = 8
_AGES = 10
_TIME_SCALES = (2, 8, 32)  # in steps, of the features that decay with the distance from an episode's ends


class MarketStates(NamedTuple):
    """A batch of states of a market, each at one step. None holds information about a later step."""

    curves: Curves  # (states, K, width): each station's revenue with 0 to width − 1 VMs
    features: Floats  # (states, K, features): the first width − 1 are the marginal revenues of the VMs


# Gives each station's revenue with v VMs now, plus the future value of holding them, in the shape of the curves.
ValueFunction: TypeAlias = Callable[[MarketStates], Curves]


class StateEncoder:
    """Encodes the steps of a scenario's episodes, and samples of their next steps, as `MarketStates`."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.rules = MoveRules.of(scenario)
        self.width = int(self.rules.most.max()) + 1
        # PUFF's random split of the bidders says nothing of the next step, so the features use OPA's curves.
        self._unsplit = scenario.replace(auction="opa") if scenario.auction_traits.is_redrawn else None

    def snapshots(self, episode: Episode) -> Snapshots:
        """The users who are present at each step of the episode."""
        return self.scenario.demand.snapshots(episode.users, episode.key, self.scenario.horizon)

    def states(self, episode: Episode) -> MarketStates:
        """The state at each step of the episode."""
        return self._encode(episode, self.snapshots(episode))

    def redrawn(self, episode: Episode, now: Snapshots, rng: np.random.Generator) -> MarketStates:
        """For each snapshot, a new sample of the next step's state: its users, and PUFF's split."""
        later = self.scenario.demand.redraw(now, rng)
        return self._encode(replace(episode, users=later.as_table(), key=int(rng.integers(2**63))), later)

    def _encode(self, episode: Episode, snapshots: Snapshots) -> MarketStates:
        count = len(snapshots.steps)
        curves = lasting = episode.block(0, count, self.width)
        if self._unsplit:
            lasting = replace(episode, scenario=self._unsplit).block(0, count, self.width)
        margins = np.diff(lasting) / self.scenario.bid_scale
        parts = [margins, *self._demand(snapshots), self._times[snapshots.steps]]
        return MarketStates(curves, np.concatenate(parts, axis=2, dtype=np.float32))

    def _demand(self, snapshots: Snapshots) -> list[Floats]:
        """Histograms of demand: VMs and users above each level of bid, and where age matters the money bid by age."""
        scenario = self.scenario
        shape = len(snapshots.steps), scenario.stations
        book = snapshots.snapshot * scenario.stations + snapshots.station
        bid = snapshots.bid / scenario.bid_scale

        def totals(group: Floats, groups: int, weights: Array | None) -> Floats:
            cell = book * groups + np.minimum(group, groups - 1).astype(np.int64)
            return np.bincount(cell, weights, shape[0] * shape[1] * groups).reshape(*shape, groups).astype(np.float32)

        above = np.tri(_BID_LEVELS, dtype=np.float32)
        by_level = [totals(bid * _BID_LEVELS, _BID_LEVELS, weights) for weights in (snapshots.vms, None)]
        parts: list[Floats] = [(part.reshape(-1, _BID_LEVELS) @ above).reshape(part.shape) for part in by_level]
        if longest := scenario.demand.longest_stay:
            parts.append(totals(snapshots.age * _AGES / longest, _AGES, snapshots.vms * bid))
        return [np.log1p(part) / 2 for part in parts]

    @cached_property
    def _times(self) -> Floats:
        """Features by step and station: the time left, the station's one-hot code, and that code times the phase."""
        scenario = self.scenario
        step = np.arange(scenario.horizon)
        left = scenario.horizon - 1 - step
        shared = [left / scenario.horizon, np.exp(-step / _TIME_SCALES[1])]
        shared += [np.exp(-left / steps) for steps in _TIME_SCALES]
        parts = [np.repeat(np.stack(shared, 1)[:, None], scenario.stations, 1)]
        own = [np.ones(len(step))]
        if period := scenario.demand.period:
            own += [np.sin(2 * np.pi * step / period), np.cos(2 * np.pi * step / period)]
        parts += [values[:, None, None] * np.eye(scenario.stations) for values in own]
        return np.concatenate(parts, axis=2, dtype=np.float32)
