"""Subgradient descent on the Lagrangian dual. `bound.py` defines the multipliers λ and μ."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from vmshare_baselines.optimum.problem import Problem
from vmshare_baselines.optimum.subproblems import adam_step, plan_backwards, plan_forwards, solve_migrations, step_mu
from vmshare_baselines.optimum.subproblems_multi import follow_values, step_mu_multi, value_backwards
from vmshare_baselines.optimum.windows import Windows
from vmshare_env.arrays import Floats

_LAST_SHARE = 0.15  # of the rounds with multipliers by station: the last iterates are averaged


class StepSchedule(NamedTuple):
    """The numbers of rounds and the step sizes of the descent, where μ differs by station."""

    shared_rounds: int
    rounds: int
    last_size: float
    here: float  # the step on a multiplier whose constraint is violated
    nearby: float  # and on those around it in time, together
    span: int

    @classmethod
    def of(cls, problem: Problem) -> "StepSchedule":
        if problem.moves > 1:
            span = max(16 // problem.moves, 2)
            return cls(shared_rounds=150, rounds=400, last_size=0.01, here=0.2, nearby=1, span=span)
        # Among many stations each seldom moves, so larger steps are stable and converge sooner.
        if len(problem.start) >= 50 and problem.auctions >= 400:
            return cls(shared_rounds=15, rounds=200, last_size=0.03, here=0.4, nearby=8, span=25)
        return cls(shared_rounds=100, rounds=400, last_size=0.015, here=0.2, nearby=3, span=15)

    def smoothing(self) -> Floats:
        """The step on μ over nearby auctions. A station could avoid a single high μ by moving later."""
        box = np.full(self.span, 1 / self.span)
        smoothing = self.nearby * np.convolve(box, box)
        smoothing[self.span - 1] += self.here
        return smoothing


class Relaxation:
    """The dual problem. `bound` is the lowest value of the dual function so far, in the problem's unit.

    `mu` is indexed by side (`LEAVE` or `ENTER`), auction and station. Its last axis is 1 long while stations share it.
    """

    def __init__(self, windows: Windows, moves: int) -> None:
        self._windows = windows
        self._moves = moves
        self._auctions = len(windows.curves)
        self._to_go = self._windows.empty_rows(2)
        # With one move to an auction, each cell's best change is kept. With several, its value, which is quicker.
        self._choices = np.zeros(windows.curves.shape, np.int8 if moves == 1 else float)
        self._changes = np.zeros((self._auctions, len(windows.starts)), np.int8 if moves == 1 else np.int32)
        self._changes_at_bound = self._changes.copy()
        self._excess = np.zeros((2, self._auctions))
        self._never_moving = self._windows.curves[:, self._windows.starts].sum(dtype=float) + self._windows.rounding
        self.bound = np.inf

    def revenue(self) -> Floats:
        """The revenue at each auction of the stations' plans that gave `bound`."""
        cells = self._windows.starts + self._changes_at_bound.cumsum(0)
        return np.take_along_axis(self._windows.curves, cells, 1).sum(1, dtype=float)

    def minimise_shared(self, cost: float, rounds: int) -> tuple[Floats, Floats]:
        """Descend with one μ for all stations, and return the last λ and μ.

        μ is half of the cheapest `cost` plus half of ν ≥ 0, the multiplier of the limit on moves. A move then earns
        the migration subproblem at most ν.
        """
        mu = np.full((2, self._auctions, 1), cost / 2)
        lam, nu = self._begin_shared(mu)
        for size in self._step_sizes(0.01, rounds):
            mu[..., 0] = (cost + nu.by_auction) / 2
            excess_vms, excess_moves = self._evaluate(lam.by_auction, mu, self._moves * nu.by_auction.sum())
            lam.step(excess_vms, 0.1 * size)
            nu.step(excess_moves, 0.5 * size)
        return lam.by_auction, mu

    def minimise_by_station(self, costs: Floats, first_lam: Floats, shared_mu: Floats, schedule: StepSchedule) -> None:
        """Continue from the shared multipliers, with a μ for each station and side."""
        costs_to = costs.T.copy()
        mu = np.repeat(shared_mu, len(costs), axis=2)
        lam = Multiplier(first_lam)
        migrations = np.zeros((self._auctions, 2), np.int64)
        scratch = np.empty(len(costs))
        smoothing = schedule.smoothing()
        averaged = int(_LAST_SHARE * schedule.rounds)
        mean_lam = np.zeros_like(first_lam)
        mean_mu = np.zeros_like(mu)
        for done, size in enumerate(self._step_sizes(schedule.last_size, schedule.rounds)):
            migration_value = self._moves * solve_migrations(mu, costs_to, scratch, migrations)
            excess_vms, _ = self._evaluate(lam.by_auction, mu, migration_value)
            lam.step(excess_vms, 0.01 * size)
            if self._moves == 1:
                step_mu(mu, self._changes, migrations, size * smoothing)
            else:
                step_mu_multi(mu, self._changes, costs, self._moves, size * smoothing, scratch)
            if done >= schedule.rounds - averaged:
                mean_lam += lam.by_auction / averaged
                mean_mu += mu / averaged
        # The last iterates oscillate around the optimum, so their mean is often better than any of them.
        if self._can_fall():
            self._evaluate(mean_lam, mean_mu, self._moves * solve_migrations(mean_mu, costs_to, scratch, migrations))

    def _begin_shared(self, mu: Floats) -> tuple["Multiplier", "Multiplier"]:
        """Try λ = 0, which is the best where VMs abound, and return the first λ and ν."""
        self._evaluate(np.zeros(self._auctions), mu, migration_value=0)
        return Multiplier(np.full(self._auctions, 0.3)), Multiplier(np.zeros(self._auctions), lowest=0.0)

    def _step_sizes(self, last: float, rounds: int) -> Iterator[float]:
        """One for each round, while the bound can fall."""
        return itertools.takewhile(lambda _: self._can_fall(), np.geomspace(1, last, rounds))

    def _can_fall(self) -> bool:
        """The bound cannot, once the plan that never moves earns it."""
        return bool(self.bound > self._never_moving + 1e-12 * abs(self._never_moving))

    def _evaluate(self, lam: Floats, mu: Floats, migration_value: float) -> Floats:
        """Evaluate the dual function, and keep it if it is the lowest yet.

        Return the subgradients by auction: the excess of VMs, and that of moves.
        """
        windows = self._windows
        # The constant λ × V is spread over the stations, which so pay only for the VMs that they have gained.
        if self._moves == 1:
            segments = windows.edges if mu.shape[2] > 1 else windows.edges[[0, -1]]
            plan_backwards(windows.curves, windows.gained, lam, mu, segments, self._to_go, self._choices)
            plan_forwards(self._choices, windows.starts.copy(), self._changes, self._excess)
        else:
            value_backwards(windows, lam, mu, self._moves, self._to_go[0], self._choices)
            limits = (windows.edges, windows.widths, self._moves)
            follow_values(self._choices, mu, *limits, windows.starts.copy(), self._changes, self._excess)
        bound = self._to_go[0, windows.starts].sum() + migration_value + windows.rounding
        if bound < self.bound:
            self.bound = float(bound)
            self._changes_at_bound[:] = self._changes
        return self._excess


class Multiplier:
    """A multiplier for each auction, with the running moments of its subgradient."""

    def __init__(self, by_auction: Floats, lowest: float = -np.inf) -> None:
        self.by_auction = by_auction
        self._lowest = lowest
        self._means = np.zeros((2, len(by_auction)))
        self._weight = 0.0

    def step(self, slope: Floats, size: float) -> None:
        self._weight = 0.9 * self._weight + 1
        adam_step(self.by_auction, slope, size, self._lowest, self._means, self._weight)
