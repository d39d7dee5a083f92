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
