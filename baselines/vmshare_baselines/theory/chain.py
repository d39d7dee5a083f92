"""MAP: the paper's continuous-time Markov chain over placements."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp, softmax

from vmshare_baselines.agents.cmap import CLOCKS, log_chance_to_ring, log_rate_factors, wake
from vmshare_baselines.agents.moves import race
from vmshare_baselines.optimum.lattice import ILLEGAL, Lattice, small_lattice
from vmshare_baselines.optimum.placement import checked_curves
from vmshare_baselines.theory.gibbs import Gibbs
from vmshare_env.arrays import Array
from vmshare_env.checks import choice, number, placement_of, positive, whole
from vmshare_env.kernel.jit import compiled
from vmshare_env.model.costs import Costs


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The placements visited, one row per jump, with Φ and the log of the time spent in each."""

    placements: Array
    revenues: Array
    log_holding_times: Array

    @property
    def time_shares(self) -> Array:
        """Each visit's share of the total time. Averages follow π* only when weighted by these."""
        return softmax(self.log_holding_times)


class MAP:
    """The chain whose rate from v to a neighbour v′ is exp(β (Φ(v′) − Φ(v)) / 2), as in the `CMAP` agent.

    Args:
        curves: shape (K, V + 1), from any auction.
        beta: β.
        clocks: "all" is the chain of Lemma 1; "station" races one random station's clocks, as Algorithm 4 does.
    """

    def __init__(self, curves: ArrayLike, beta: float, clocks: str = "all") -> None:
        self._curves, self.beta = checked_curves(curves), number("beta", beta)
        self.clocks = choice("clocks", clocks, CLOCKS)
        if min(self._curves.shape) < 2:
            raise ValueError("the chain needs at least 2 stations and 1 VM")
        self._stations = np.arange(len(self._curves))
        self._margins = np.diff(self._curves, prepend=self._curves[:, :1], append=self._curves[:, -1:])

    def run(
        self, jumps: int, start: ArrayLike | None = None, rng: int | np.random.Generator | None = None
    ) -> Trajectory:
        """Simulate from `start`, or from a uniformly random placement."""
        rng, stations = np.random.default_rng(rng), len(self._stations)
        start = Gibbs(self._curves, 0).sample(rng=rng) if start is None else start
        held, jumps = (placement_of(start, stations, self._curves.shape[1] - 1), whole("jumps", jumps, 1, 10**7))
        placements, log_rates = np.empty((jumps, stations), np.int64), np.empty(jumps)
        free, woken, dice = (
            Costs.build(0, None, stations),
            wake(self.clocks, jumps, stations, rng),
            rng.random((jumps, 1, 2)),
        )
        for jump in range(jumps):
            placements[jump] = held
            moves, log_rate = race(*self._factors(held[None]), 0.0, free, woken[jump : jump + 1], dice[jump])
            held[moves[0, 0]] -= 1
            held[moves[0, 1]] += 1
            log_rates[jump] = log_rate[0]
        revenues = self._curves[self._stations, placements].sum(1)
        return Trajectory(placements, revenues, np.log(rng.exponential(size=jumps)) - log_rates)

    @property
    def placements(self) -> Array:
        """Every placement of a small market, in the order of `log_rates` and `stationary`."""
        return self._lattice.placements.copy()

    def log_rates(self) -> Array:
        """`[s, s′]` is the log rate between two placements; −∞ unless they are one move apart."""
        return self._by_placement(self._log_rates_by_move)

    def stationary(self, dt: float | None = None) -> Array:
        """The exact long-run law: by time spent, or with `dt` by step of a `CMAP` agent (∞ counts jumps)."""
        rates, moves = self._log_rates_by_move, self._lattice.moves
        races = (
            [rates] if self.clocks == "all" else [np.where((moves == k).any(1), rates, -np.inf) for k in self._stations]
        )
        totals = logsumexp(races, axis=2, keepdims=True)
        rings = log_chance_to_ring(totals, math.inf if dt is None else positive("dt", dt, math.inf))
        log_law = log_stationary(self._by_placement(logsumexp(races - totals + rings, axis=0)))
        return softmax(log_law + logsumexp(-totals[..., 0], axis=0) if dt is None else log_law)

    @cached_property
    def _lattice(self) -> Lattice:
        return small_lattice(self._curves)

    @cached_property
    def _log_rates_by_move(self) -> Array:
        send, take = self._factors(self._lattice.placements)
        return send[:, self._lattice.moves[:, 0]] + take[:, self._lattice.moves[:, 1]]

    def _factors(self, held: Array) -> tuple[Array, Array]:
        loss, gain = self._margins[self._stations, held], self._margins[self._stations, held + 1]
        return log_rate_factors(loss, gain, held, self.beta)

    def _by_placement(self, by_move: Array) -> Array:
        neighbours = self._lattice.neighbours
        matrix, legal = np.full((len(neighbours),) * 2, -np.inf), neighbours != ILLEGAL
        matrix[legal.nonzero()[0], neighbours[legal]] = by_move[legal]
        return matrix


@compiled
def log_stationary(log_rates: Array) -> Array:
    """The log of a chain's stationary law, up to a constant, by Grassmann, Taksar and Heyman's elimination.

    It never subtracts, so it stays exact where rates differ by hundreds of orders of magnitude.
    """
    rates, states = log_rates.copy(), len(log_rates)
    for last in range(states - 1, 0, -1):
        targets, leaving = np.flatnonzero(rates[last, :last] > -np.inf), -np.inf
        for j in targets:
            leaving = np.logaddexp(leaving, rates[last, j])
        for i in np.flatnonzero(rates[:last, last] > -np.inf):
            rates[i, last] -= leaving
            for j in targets:
                rates[i, j] = np.logaddexp(rates[i, j], rates[i, last] + rates[last, j])
    law = np.full(states, -np.inf)
    law[0] = 0
    for state in range(1, states):
        for earlier in range(state):
            law[state] = np.logaddexp(law[state], law[earlier] + rates[earlier, state])
    return law
