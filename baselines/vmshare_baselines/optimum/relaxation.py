"""Subgradient descent on the Lagrangian dual, also with transit or a budget. `bound.py` defines λ and μ.

A station plans the VMs that have landed, and only those count against its capacity. A move at auction t earns the μ of
leaving at t and the μ of entering d auctions later, and pays λ for the auctions between. The migration subproblem
keeps to the budget.

A VM may land at a station just as another leaves it. The stations' subproblems know only net changes, so a station's
two μ never add up to less than 0.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from vmshare_baselines.optimum.problem import MoveLimits, Problem, Windows
from vmshare_baselines.optimum.subproblems import (
    ENTER,
    LEAVE,
    adam_step,
    follow_values,
    plan_backwards,
    plan_forwards,
    solve_migrations,
    step_mu,
    step_mu_multi,
    value_backwards,
)
from vmshare_env.arrays import Floats, Ints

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


class LimitedRelaxation(Relaxation):
    """The dual problem under `limits`. `move_price` is the multiplier of the budget, in the problem's unit."""

    def __init__(self, windows: Windows, limits: MoveLimits) -> None:
        super().__init__(windows, limits.per_auction)
        self._transit = limits.transit
        self._budget = self._auctions * self._moves if limits.budget is None else limits.budget
        self._landing = self._auctions - self._transit  # moves from this auction on never land
        self._destinations_share = (np.arange(self._auctions) < self._landing) / 2  # of a move's charge
        self.move_price = 0.0

    def minimise_shared(self, cost: float, rounds: int) -> tuple[Floats, Floats]:
        """Descend with one μ for all stations, and return the last λ and μ.

        A move's two stations each pay half of its cost, of the budget's multiplier, and of ν ≥ 0, the multiplier of the
        limit on moves. The source also pays the λ of its transit.
        """
        price = Multiplier(np.zeros(1), lowest=0.0)
        mu = self._shared_mu(np.full(self._auctions, cost), np.zeros(self._auctions))
        lam, nu = self._begin_shared(mu)
        for size in self._step_sizes(0.01, rounds):
            self.move_price = float(price.by_auction[0])
            rents = self._rents(lam.by_auction)
            mu = self._shared_mu(cost + self.move_price + nu.by_auction, rents)
            margins = self._by_departure(mu).sum(0)[:, 0] - cost - rents
            excess_vms, _ = self._evaluate(lam.by_auction, mu, margins @ self._best_counts(margins))
            sent, landed = self._by_departure(np.maximum([-self._changes, self._changes], 0).sum(2, dtype=float))
            moves = sent + self._destinations_share * (landed - sent)
            lam.step(excess_vms + self._in_transit(sent), 0.1 * size)
            nu.step(moves - self._moves, 0.5 * size)
            price.step(moves.sum(keepdims=True) - self._budget, 0.3 * size * (1 + self.move_price / 2))
        return lam.by_auction, mu

    def minimise_by_station(self, costs: Floats, first_lam: Floats, shared_mu: Floats, schedule: StepSchedule) -> None:
        """Continue from the shared multipliers, with a μ for each station and side."""
        from scipy.ndimage import convolve1d  # slow to import

        costs_to = costs.T.copy()
        mu = np.repeat(shared_mu, len(costs), axis=2)
        lam = Multiplier(first_lam)
        smoothing = schedule.smoothing()
        for size in self._step_sizes(schedule.last_size, schedule.rounds):
            migration_value, migrated = self._migrate(lam.by_auction, mu, costs_to)
            excess_vms, _ = self._evaluate(lam.by_auction, mu, migration_value)
            lam.step(excess_vms + self._in_transit(migrated[LEAVE].sum(1)), 0.01 * size)
            unmet = np.maximum([-self._changes, self._changes], 0) - migrated
            mu += convolve1d(unmet, size * smoothing / self._moves, axis=1, mode="constant")
            mu[LEAVE] -= np.minimum(mu.sum(0), 0) / 2
            mu[ENTER] = np.maximum(mu[ENTER], -mu[LEAVE])

    def _shared_mu(self, charges: Floats, rents: Floats) -> Floats:
        """The μ at which a move pays its auction's charge and rent, or more where these are negative."""
        mu = np.full((2, self._auctions), np.inf)  # nothing lands in the first auctions
        on_landing = self._destinations_share * charges
        mu[ENTER, self._transit :] = on_landing[: self._landing]
        mu[LEAVE] = np.maximum(charges - on_landing + rents, -mu[ENTER])
        return mu[..., None]

    def _by_departure(self, by_side: Floats) -> Floats:
        """An array that is indexed like μ, with each entry moved back to the auction at which its VM left."""
        shifted = np.zeros_like(by_side)
        shifted[LEAVE] = by_side[LEAVE]
        shifted[ENTER, : self._landing] = by_side[ENTER, self._transit :]
        return shifted

    def _migrate(self, lam: Floats, mu: Floats, costs_to: Floats) -> tuple[float, Floats]:
        """Solve the migration subproblem. Return its profit, and the VMs that leave and enter, indexed like μ."""
        by_departure = self._by_departure(mu)
        by_departure[LEAVE] -= self._rents(lam)[:, None]
        moves = np.zeros((self._auctions, 2), np.int64)
        solve_migrations(by_departure, costs_to, np.empty(len(costs_to)), moves)
        sources, destinations = moves.T
        auctions = np.arange(self._auctions)
        earned = by_departure[LEAVE, auctions, sources] + by_departure[ENTER, auctions, destinations]
        margins = np.maximum(earned - costs_to[destinations, sources], 0)
        counts = self._best_counts(margins)
        migrated = np.zeros_like(mu)
        migrated[LEAVE, auctions, sources] = counts
        migrated[ENTER, auctions[self._transit :], destinations[: self._landing]] = counts[: self._landing]
        return float(margins @ counts), migrated

    def _best_counts(self, margins: Floats) -> Ints:
        """The moves at each auction that earn most within the budget, where each earns its auction's margin."""
        ranks = np.empty(self._auctions, np.int64)
        ranks[np.argsort(-margins, kind="stable")] = np.arange(self._auctions)
        return np.clip(self._budget - ranks * self._moves, 0, self._moves) * (margins > 0)

    def _rents(self, lam: Floats) -> Floats:
        """For a move at each auction, the sum of λ over the auctions that it misses."""
        return self._in_transit(lam[::-1])[::-1]

    def _in_transit(self, sent: Floats) -> Floats:
        """The VMs that miss each auction, from those `sent` before each."""
        so_far = sent.cumsum()
        return so_far - np.concatenate([np.zeros(self._transit), so_far])[: self._auctions]
