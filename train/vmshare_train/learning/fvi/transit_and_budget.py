"""Fitted value iteration where moves take time, or are rationed.

Write U(x, b) for the value of going into the auction with the placement x and b moves left. With b moves left, the
network's windows are the differences of U(·, b − 1) between placements, and its price is U(x, b) − U(x, b − 1).
Both are regressed on their values at the next step, where the best move may follow. The price is never discounted:
a move that is kept for later would look cheap, and the budget would be spent too soon.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from vmshare_baselines.agents.planner import budget_pressure
from vmshare_env import Observation
from vmshare_env.arrays import Bools, Floats, Ints, Moves
from vmshare_train.learning.fvi.backups import Shifts, Windows, gains_after
from vmshare_train.learning.fvi.fitting import Evaluation, FittedValueIteration
from vmshare_train.learning.fvi.inputs import BUDGET, budget_features
from vmshare_train.learning.fvi.policy import Values

_MOVE_CHANCE = 0.5  # that it makes the move that it has chosen, in training
_PACING = 4  # how steeply that chance falls while the budget is spent too fast
_BUDGET_SPREAD = 0.35  # the standard deviation of the budgets regressed at, as a share of the true one


class _Gains(NamedTuple):
    """Each shift's own value, and the best move's gain after it and without it, net of the cost and the price."""

    own: Floats
    shifted: Floats
    unshifted: Floats


class TransitAndBudgetIteration(FittedValueIteration):
    """Also fits the values of VMs that have to wait, and a move's price. It serves markets with neither rule too.

    A VM in transit cannot be shifted back, so it learns only from steps without a move. It often hesitates, so that
    these include the steps at which a move pays.
    """

    def _explored(self, moves: Moves, seen: Observation) -> Moves:
        chance = np.full(len(moves), _MOVE_CHANCE / np.sqrt(self._move_chance))
        if self._scenario.move_budget is not None:
            # Otherwise an untrained network spends all at once, and never sees a late step with moves left.
            chance /= np.maximum(budget_pressure(seen), 1) ** _PACING
        is_made = self._rng.random(len(moves)) < chance
        return np.where(is_made[:, None], super()._explored(moves, seen), 0)

    def _loss(self, before: Evaluation, margins: Tensor, best: Moves, after: Evaluation, ended: Bools) -> Tensor:
        seen = before.seen
        is_auction = seen.moves_left == 1
        # The end is known only under a budget. Nothing is earned after it, whatever the last move was.
        has_budget = self._scenario.move_budget is not None
        is_last = is_auction & (seen.time_left == 1) if has_budget else np.zeros_like(ended)
        has_stayed = ~ended & (after.seen.held == seen.held).all(1)
        is_used = has_stayed | is_last
        discount = np.where(is_auction, self._gamma, 1) * has_stayed

        shifts = self._shifts(before, best, seen.held, seen.held - seen.incoming, ~is_used)
        waits = self._waits(best)
        waits_after = np.maximum(waits - is_auction[:, None], 0)
        budgets = self._budgets(seen)
        shift_targets, price_targets = self._targets(after, budgets, shifts, waits_after)

        values = self._values(before, budgets)
        serves = torch.from_numpy(is_auction[:, None] & (waits == 0))
        future = values.waiting(self._shares(waits)) - margins * serves[..., None]
        predicted = self._shifted(future, shifts, np.zeros_like(seen.held))
        errors = predicted - torch.from_numpy(discount[:, None] * shift_targets).float()
        price_errors = (values.price - torch.from_numpy(has_stayed * price_targets).float()) * torch.from_numpy(is_used)
        runs = torch.from_numpy(np.maximum(shifts.run, 1))
        return (errors**2 / runs).mean() + (price_errors**2).mean()

    def _waits(self, best: Moves) -> Ints:
        """The auctions until a shift takes effect at each station. In half the markets, the best move's are true."""
        time = self._scenario.migration_time
        waits = self._rng.integers(time + 1, size=(len(best), self._scenario.stations))
        chosen = np.flatnonzero(self._rng.random(len(best)) < 0.5)
        waits[chosen[:, None], best[chosen]] = 0, time
        return waits

    def _shares(self, waits: Ints) -> Tensor:
        return torch.from_numpy(waits / max(self._scenario.migration_time, 1)).float()

    def _budgets(self, seen: Observation) -> Ints:
        """The budgets to regress at, near the true ones. Those fall with the time, and so hide what each one does."""
        if self._scenario.move_budget is None:
            return seen.budget_left
        noise = self._rng.normal(size=len(seen)) * (1 + _BUDGET_SPREAD * seen.budget_left)
        return np.rint(seen.budget_left + noise).astype(np.int64).clip(1, max(self._scenario.move_budget, 1))

    def _targets(self, after: Evaluation, budgets: Ints, shifts: Shifts, waits: Ints) -> tuple[Floats, Floats]:
        """The value of each shift, and of the budget's last move, just before the next move."""
        if self._scenario.move_budget is None:
            values = after.values
            now = poorer = self._gains(values, after.seen, shifts, waits)
        else:
            with torch.no_grad():
                values = self._values(after, budgets)
                poorer_values = self._values(after, budgets - 1)
            now = self._gains(values, after.seen, shifts, waits)
            poorer = self._gains(poorer_values, after.seen, shifts, waits)
        can_move = budgets[:, None] > 1
        shifted = np.where(can_move, np.maximum(now.own, poorer.own + poorer.shifted), now.own)
        unshifted = np.where(can_move, np.maximum(poorer.unshifted, 0), 0)
        chance = self._move_chance
        price = values.price.numpy() + chance * (np.maximum(now.unshifted, 0) - unshifted)[:, 0]
        return chance * (shifted - unshifted) + (1 - chance) * now.own, price

    def _values(self, evaluation: Evaluation, budgets: Ints) -> Values:
        """The network's values, had the markets these budgets left."""
        budget = torch.from_numpy(budget_features(evaluation.seen, budgets))
        return self._played.values(torch.cat([evaluation.features[..., :-BUDGET], budget], 2))

    def _gains(self, values: Values, seen: Observation, shifts: Shifts, waits: Ints) -> _Gains:
        waiting = values.waiting(self._shares(waits))
        windows = Windows(values.landed.numpy(), values.sent.numpy(), waiting.numpy(), waits == 0)
        market = seen.held, seen.held - seen.incoming, self._most, self._costs, 1 / self._scenario.last_bid_scale
        own, shifted, unshifted = gains_after(shifts, windows, *market)
        price = values.price.numpy()[:, None]
        return _Gains(own, shifted - price, unshifted - price)
