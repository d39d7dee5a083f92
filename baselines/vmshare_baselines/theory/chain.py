"""MAP: the paper's continuous-time Markov chain over placements."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp, softmax

from vmshare_baselines.agents.cmap import CLOCKS, log_chance_to_ring, log_rate_factors, wake
from vmshare_baselines.move_selection import race
from vmshare_baselines.optimum.exact import ILLEGAL, Lattice, binding_capacity, small_lattice
from vmshare_baselines.optimum.placement import checked_curves, network_for
from vmshare_baselines.theory.gibbs import Gibbs
from vmshare_env.arrays import Floats, Placements
from vmshare_env.checks import choice, number, positive, whole
from vmshare_env.kernel.jit import compiled


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A simulated path of `MAP`.

    Attributes:
        placements: shape (jumps, K), the placements visited.
        revenues: shape (jumps,), the total revenue Φ of each.
        log_holding_times: shape (jumps,), the log of the time spent in each.
    """

    placements: Placements
    revenues: Floats
    log_holding_times: Floats

    @property
    def time_shares(self) -> Floats:
        """Each visit's share of the total time, (jumps,). Averages follow π* only with these weights."""
        return softmax(self.log_holding_times)


class MAP:
    """The paper's continuous-time Markov chain over placements, for fixed revenue curves.

    The rate from v to a neighbour v′ is exp(β (Φ(v′) − Φ(v)) / 2), as in the `CMAP` agent. Φ is the total revenue.
    `run` works at any size. The other members list all S placements, and serve up to 5,000 and 16 stations.

    Args:
        curves: shape (K, V + 1). `[k, v]` is the revenue of station k with v VMs.
        beta: the inverse temperature β, per unit of revenue.
        clocks: "all" is the chain of Lemma 1; "station" races one random station's clocks, as Algorithm 4 does.
        capacity: the most VMs that a station can hold, as a number or one for each.
    """

    def __init__(self, curves: ArrayLike, beta: float, clocks: str = "all", capacity: ArrayLike | None = None) -> None:
        self._curves = checked_curves(curves)
        self.beta = number("beta", beta)
        self.clocks = choice("clocks", clocks, CLOCKS)
        if min(self._curves.shape) < 2:
            raise ValueError("the chain needs at least 2 stations and 1 VM")
        self._stations = np.arange(len(self._curves))
        self._network = network_for(self._curves, capacity)
        self._vms = self._curves.shape[1] - 1
        self._most = self._network.most_held(self._vms)
        if self._most.sum() == self._vms:
            raise ValueError("capacity allows only one placement, so the chain has no move")
        self._racers = np.flatnonzero(self._most)  # a station that can hold nothing has no clock to wait for
        self._margins = np.diff(self._curves, prepend=self._curves[:, :1], append=self._curves[:, -1:])

    def __repr__(self) -> str:
        market = f"{self._vms} VMs at {len(self._stations)} stations"
        return f"<MAP(beta={self.beta:g}, clocks={self.clocks!r}) over the placements of {market}>"

    def run(
        self, jumps: int, start: ArrayLike | None = None, rng: int | np.random.Generator | None = None
    ) -> Trajectory:
        """Simulate the chain.

        Args:
            jumps: the number of transitions, up to 10 million.
            start: the first placement, of shape (K,). By default it is uniformly random.
            rng: a seed or a NumPy generator.

        Returns:
            The `Trajectory`, with a row for each jump.
        """
        rng = np.random.default_rng(rng)
        stations = len(self._stations)
        if start is None:
            start = Gibbs(self._curves, 0, self._network.capacity).sample(rng=rng)
        held = self._network.checked_placement(start, self._vms)
        jumps = whole("jumps", jumps, 1, 10**7)

        woken = wake(self.clocks, jumps, len(self._racers), rng)
        if self.clocks == "station":
            woken = self._racers[woken]
        uniforms = rng.random((jumps, 1, 2))
        placements = np.empty((jumps, stations), np.int64)
        log_rates = np.empty(jumps)
        for jump in range(jumps):
            placements[jump] = held
            # `race` serves a batch of markets, and this is a batch of one.
            send, take = self._factors(held[None])
            moves, log_rate = race(send, take, 0.0, self._network.costs, woken[jump : jump + 1], uniforms[jump])
            source, destination = moves[0].tolist()
            held[source] -= 1
            held[destination] += 1
            log_rates[jump] = log_rate[0]

        revenues = self._curves[self._stations, placements].sum(1)
        log_holding_times = np.log(rng.exponential(size=jumps)) - log_rates
        return Trajectory(placements, revenues, log_holding_times)

    @property
    def placements(self) -> Placements:
        """Every legal placement, of shape (S, K), in the order of `log_rates` and `stationary`."""
        return self._lattice.placements.copy()

    def log_rates(self) -> Floats:
        """Compute the transition rates.

        Returns:
            Shape (S, S). `[s, s′]` is the log rate from s to s′, and −∞ unless they are one move apart.
        """
        return self._by_placement(self._log_rates_by_move)

    def stationary(self, dt: float | None = None) -> Floats:
        """Compute the exact stationary distribution.

        Args:
            dt: None weighs placements by the time spent in them. A number weighs them by the steps of a `CMAP`
                agent with that `dt`, and ∞ by jumps.

        Returns:
            Shape (S,), the probability of each of `placements`.
        """
        races = self._log_rates_by_race()
        totals = logsumexp(races, axis=2, keepdims=True)
        step = math.inf if dt is None else positive("dt", dt, math.inf)
        log_chances = races - totals + log_chance_to_ring(totals, step)
        log_law = log_stationary(self._by_placement(logsumexp(log_chances, axis=0)))
        if dt is not None:
            return softmax(log_law)
        log_holding_times = logsumexp(-totals[..., 0], axis=0)
        return softmax(log_law + log_holding_times)

    def _log_rates_by_race(self) -> Floats:
        """`[r, s, m]` is the log rate of move m from placement s in race r: one race in all, or one a station."""
        rates = self._log_rates_by_move
        if self.clocks == "all":
            return rates[None]
        moves = self._lattice.moves
        return np.array([np.where((moves == k).any(1), rates, -np.inf) for k in self._racers])

    @cached_property
    def _lattice(self) -> Lattice:
        return small_lattice(self._curves, binding_capacity(self._most, self._vms))

    @cached_property
    def _log_rates_by_move(self) -> Floats:
        send, take = self._factors(self._lattice.placements)
        sources, destinations = self._lattice.moves.T
        return send[:, sources] + take[:, destinations]

    def _factors(self, held: Placements) -> tuple[Floats, Floats]:
        loss = self._margins[self._stations, held]
        gain = self._margins[self._stations, held + 1]
        return log_rate_factors(loss, gain, held, self.beta, self._network)

    def _by_placement(self, by_move: Floats) -> Floats:
        neighbours = self._lattice.neighbours
        states = len(neighbours)
        legal = neighbours != ILLEGAL
        origins, _ = legal.nonzero()
        matrix = np.full((states, states), -np.inf)
        matrix[origins, neighbours[legal]] = by_move[legal]
        return matrix


@compiled
def log_stationary(log_rates: Floats) -> Floats:
    """The log of a chain's stationary law, up to a constant, by Grassmann, Taksar and Heyman's elimination.

    It never subtracts, so it stays exact where rates differ by hundreds of orders of magnitude.
    """
    rates = log_rates.copy()
    states = len(log_rates)
    for last in range(states - 1, 0, -1):
        targets = np.flatnonzero(rates[last, :last] > -np.inf)
        leaving = -np.inf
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
