"""The Lagrangian dual of a market with transit or a budget. `bound.py` defines the multipliers λ and μ.

A station plans the VMs that have landed, and only those count against its capacity. A move at auction t earns the μ of
leaving at t and the μ of entering d auctions later, and pays λ for the auctions between. The migration subproblem
keeps to the budget.

A VM may land at a station just as another leaves it. The stations' subproblems know only net changes, so a station's
two μ never add up to less than 0.
"""

import numpy as np

from vmshare_baselines.optimum.problem import MoveLimits
from vmshare_baselines.optimum.relaxation import Multiplier, Relaxation, StepSchedule
from vmshare_baselines.optimum.subproblems import ENTER, LEAVE, solve_migrations
from vmshare_baselines.optimum.windows import Windows
from vmshare_env.arrays import Floats, Ints


class LimitedRelaxation(Relaxation):
    """The dual problem under `limits`. `move_price` is the multiplier of the budget, in the problem's unit."""

    def __init__(self, windows: Windows, limits: MoveLimits) -> None:
        super().__init__(windows, limits.per_auction)
        self._transit = limits.transit
        self._budget = self._auctions * self._moves if limits.budget is None else limits.budget
        self.move_price = 0.0

    def minimise_shared(self, cost: float, rounds: int) -> tuple[Floats, Floats]:
        """Descend with one μ for all stations, and return the last λ and μ.

        The source pays for a whole move: its cost, the λ of its transit, the budget's multiplier, and ν ≥ 0, the
        multiplier of the limit on moves.
        """
        as_one = self._windows.edges[[0, -1]]
        lam = Multiplier(np.full(self._auctions, 0.3), lowest=-np.inf)
        nu = Multiplier(np.zeros(self._auctions), lowest=0.0)
        price = Multiplier(np.zeros(1), lowest=0.0)
        mu = np.zeros((2, self._auctions, 1))
        mu[LEAVE] = cost
        mu[ENTER, : self._transit] = np.inf  # nothing lands so soon
        self._evaluate(np.zeros(self._auctions), mu, as_one, migration_value=0)  # where VMs abound, λ = 0 is the best
        for size in np.geomspace(1, 0.01, rounds):
            if self._is_reached():
                break
            self.move_price = float(price.by_auction[0])
            true_cost = cost + self._rents(lam.by_auction)
            mu[LEAVE, :, 0] = np.maximum(true_cost + self.move_price + nu.by_auction, 0)
            margins = mu[LEAVE, :, 0] - true_cost
            excess_vms, _ = self._evaluate(lam.by_auction, mu, as_one, margins @ self._best_counts(margins))
            sent = np.maximum(-self._changes, 0).sum(1, dtype=float)
            lam.step(excess_vms + self._in_transit(sent), 0.1 * size)
            nu.step(sent - self._moves, 0.5 * size)
            price.step(sent.sum(keepdims=True) - self._budget, 0.3 * size * (1 + self.move_price / 4))
        return lam.by_auction, mu

    def minimise_by_station(self, costs: Floats, first_lam: Floats, shared_mu: Floats, schedule: StepSchedule) -> None:
        """Continue from the shared multipliers, with a μ for each station and side."""
        from scipy.ndimage import convolve1d  # slow to import

        costs_to = costs.T.copy()
        mu = np.repeat(shared_mu, len(costs), axis=2)
        lam = Multiplier(first_lam, lowest=-np.inf)
        smoothing = schedule.smoothing()
        for size in np.geomspace(1, schedule.last_size, schedule.rounds):
            if self._is_reached():
                return
            migration_value, migrated = self._migrate(lam.by_auction, mu, costs_to)
            excess_vms, _ = self._evaluate(lam.by_auction, mu, self._windows.edges, migration_value)
            lam.step(excess_vms + self._in_transit(migrated[LEAVE].sum(1)), 0.01 * size)
            unmet = np.maximum([-self._changes, self._changes], 0) - migrated
            mu += convolve1d(unmet, size * smoothing / self._moves, axis=1, mode="constant")
            mu[LEAVE] -= np.minimum(mu.sum(0), 0) / 2
            mu[ENTER] = np.maximum(mu[ENTER], -mu[LEAVE])

    def _migrate(self, lam: Floats, mu: Floats, costs_to: Floats) -> tuple[float, Floats]:
        """Solve the migration subproblem. Return its profit, and the VMs that leave and enter, indexed like μ."""
        landing = self._auctions - self._transit  # moves from this auction on never land
        by_departure = np.zeros_like(mu)
        by_departure[LEAVE] = mu[LEAVE] - self._rents(lam)[:, None]
        by_departure[ENTER, :landing] = mu[ENTER, self._transit :]
        moves = np.zeros((self._auctions, 2), np.int64)
        solve_migrations(by_departure, costs_to, np.empty(len(costs_to)), moves)
        sources, destinations = moves.T
        auctions = np.arange(self._auctions)
        earned = by_departure[LEAVE, auctions, sources] + by_departure[ENTER, auctions, destinations]
        margins = np.maximum(earned - costs_to[destinations, sources], 0)
        counts = self._best_counts(margins)
        migrated = np.zeros_like(mu)
        migrated[LEAVE, auctions, sources] = counts
        migrated[ENTER, auctions[self._transit :], destinations[:landing]] = counts[:landing]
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
