"""Fitted value iteration on the differences in value between placements, also where moves take time or are rationed.

A policy gradient learns only from the move that it took. A step also gives a Bellman target for every other small
shift of VMs: its value at the next step, with the best move after it. Regressing on all of those takes far fewer steps.

Write U(x, b) for the value of going into the auction with the placement x and b moves left. With b moves left, the
network's windows are the differences of U(·, b − 1) between placements, and its price is U(x, b) − U(x, b − 1).
Both are regressed on their values at the next step, where the best move may follow. The price is never discounted:
a move that is kept for later would look cheap, and the budget would be spent too soon.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from vmshare_baselines.agents.planner import budget_pressure
from vmshare_baselines.move_selection import Routes, best_runs, tabulated
from vmshare_env import Observation, Scenario
from vmshare_env.arrays import Bools, Floats, Ints, Moves, Observations, Placements
from vmshare_env.checks import MAX_LOOKAHEAD
from vmshare_env.engine.markets import Markets
from vmshare_train.learn.fvi.backups import Shifts, Windows, gains_after, values_after
from vmshare_train.learn.fvi.inputs import BUDGET, REACH, WINDOW, budget_features, landed_margins
from vmshare_train.learn.fvi.policy import Values


class StaggeredMarkets:
    """Plays the episodes of `VMShareVecEnv(scenario, count, staggered=True)` after `seed(seed)`, at less cost.

    If it `is_warm`, a reset first lets a whole episode pass with no move. The copies are then spread evenly over their
    episodes from the first step on, so even a short training sees how episodes end.

    Attributes:
        true_reward: the sum of all rewards so far.
    """

    def __init__(self, scenario: Scenario, count: int, seed: int, is_warm: bool = False) -> None:
        self.scenario = scenario
        self._markets = Markets(scenario, count)
        self.true_reward = 0.0
        self._seed = seed
        self._is_warm = is_warm

    def reset(self) -> Observations:
        markets = self._markets
        markets.reset(self._seed)
        self._lengths = 1 + np.arange(markets.count) * markets.last_step // markets.count
        for _ in range(markets.last_step if self._is_warm else 0):
            self._advance(np.zeros((markets.count, 2), np.int64))
        return markets.observations()

    def step(self, moves: Moves) -> tuple[Observations, Bools]:
        """The next observations, and which copies have ended. Those have begun a new episode."""
        ended = self._advance(moves)
        return self._markets.observations(), ended

    def _advance(self, moves: Moves) -> Bools:
        markets = self._markets
        markets.step(moves)
        self.true_reward += markets.rewards.sum()
        ended = markets.steps_taken() == self._lengths
        if ended.any():
            markets.reset(which=np.flatnonzero(ended))
            self._lengths[ended] = markets.last_step
        return ended


_EXPLORATION = 0.02  # the share of moves that are random
_RUN_CHANCES = (0.6, 0.25, 0.15)  # of shifting 1, 2 or 3 VMs
_FEW_STATIONS = 16  # up to which each is the source of two shifts a step, not one


class Evaluation(NamedTuple):
    """N markets at one step: the network's features, the observations, and its values."""

    features: Tensor
    seen: Observation
    values: Values


class ValuedMarkets(Protocol):
    """`count` staggered copies of a market, seen as a network's features, and that network's values."""

    scenario: Scenario
    count: int
    is_warm: bool  # as in `StaggeredMarkets`

    def reset(self) -> tuple[Tensor, Observation]: ...

    def step(self, moves: Moves) -> tuple[Tensor, Observation, Bools]: ...

    def values(self, features: Tensor) -> Values: ...


class FittedValueIteration:
    """Plays `markets` ε-greedily, and gives each step's loss.

    Args:
        markets: copies whose episodes come from `seed`.
        gamma: the discount per auction.
        seed: also that of the exploration.
        routes: if given, a move may go to any station that a route reaches, and its first link is played.
        move_chance: the values are those of a market that allows a move with this chance at each step. At 1, a good
            move beats staying only by one auction's gain, since it could be made next time. Less widens that gap.
        longest_run: it plays the first move of the best run of up to this many VMs.
    """

    def __init__(
        self,
        markets: ValuedMarkets,
        gamma: float,
        seed: int,
        routes: Routes | None = None,
        move_chance: float = 1,
        longest_run: int = 1,
    ) -> None:
        self._played = markets
        self._scenario = scenario = markets.scenario
        self._gamma = gamma
        self._move_chance = move_chance
        self._longest_run = longest_run
        self._rng = np.random.default_rng(seed)
        self._routes = routes
        self._costs = routes.costs if routes else tabulated(scenario.costs)
        self._most = scenario.network.most_held(scenario.vms)
        self._markets = np.arange(markets.count)[:, None]
        # Where the policy sees less than its window, a copy with a longer lookahead gives the true margins.
        self._revealing = None
        most_in_transit = min(scenario.migration_time * scenario.moves_per_auction, scenario.vms)
        lookahead = min(REACH + most_in_transit, MAX_LOOKAHEAD)
        if scenario.lookahead < lookahead:
            revealing = scenario.replace(lookahead=lookahead)
            self._revealing = StaggeredMarkets(revealing, markets.count, seed, markets.is_warm)

    def losses(self) -> Iterator[Tensor]:
        """Take one step of all copies for each loss, without end."""
        before = self._evaluate(*self._played.reset())
        revealed = self._revealing.reset() if self._revealing else None
        while True:
            best, gains = self._best_moves(before)
            if self._routes:
                best = self._routes.first_moves(before.seen, best)
            is_made = gains > 0
            if self._move_chance < 1:
                # A lower chance would seldom reach a good placement.
                is_made &= self._rng.random(len(best)) < np.sqrt(self._move_chance)
            moves = self._explored(np.where(is_made[:, None], best, 0), before.seen)
            margins = self._coming_margins(before, revealed)
            features, seen, ended = self._played.step(moves)
            revealed = self._revealing.step(moves)[0] if self._revealing else None
            after = self._evaluate(features, seen)
            yield self._loss(before, margins, best, after, ended)
            before = after

    def _evaluate(self, features: Tensor, seen: Observation) -> Evaluation:
        with torch.no_grad():
            return Evaluation(features, seen, self._played.values(features))

    def _best_moves(self, before: Evaluation) -> tuple[Moves, Floats]:
        """Each market's best legal move, and its gain net of the cost and the price."""
        values = before.values
        losses = values.landed[..., REACH - self._longest_run : REACH] + values.price[:, None, None]
        gains = values.sent[..., REACH : REACH + self._longest_run]
        window = torch.cat([losses, gains], 2).double().numpy()
        return best_runs(window, before.seen, -np.inf, 1 / self._scenario.last_bid_scale, self._costs)

    def _explored(self, moves: Moves, seen: Observation) -> Moves:
        is_random = self._rng.random((len(moves), 1)) < _EXPLORATION
        return np.where(is_random, self._rng.integers(self._scenario.stations, size=moves.shape), moves)

    def _coming_margins(self, before: Evaluation, revealed: Observations | None) -> Tensor:
        """The true margins of the coming auction, (N, K, `WINDOW`), in typical bids."""
        if self._revealing is None or revealed is None:
            return before.features[..., :WINDOW]
        window = landed_margins(Observation(self._revealing.scenario, revealed))
        return torch.from_numpy(window * np.float32(self._scenario.max_bid / self._scenario.last_bid_scale))

    def _shifts(self, before: Evaluation, best: Moves, held: Placements, movable: Placements, skipped: Bools) -> Shifts:
        """The shifts to regress on, from the new placement: undoing the best move (or making it), then random ones."""
        markets, stations = held.shape
        change = held - before.seen.held
        sources = np.tile(np.arange(stations), (markets, 2 if stations <= _FEW_STATIONS else 1))
        destinations = (sources + self._rng.integers(1, stations, sources.shape)) % stations
        runs = 1 + np.searchsorted(np.cumsum(_RUN_CHANCES)[:-1], self._rng.random(sources.shape))
        alternative = np.where(change.any(1, keepdims=True), best[:, ::-1], best)
        source = np.hstack([alternative[:, :1], sources])
        destination = np.hstack([alternative[:, 1:], destinations])
        limits = [
            np.pad(runs, ((0, 0), (1, 0)), constant_values=1),
            movable[self._markets, source],
            self._most[destination] - held[self._markets, destination],
            # The windows were made before the move, and reach no further.
            REACH + np.minimum(change[self._markets, source], 0),
            REACH - np.maximum(change[self._markets, destination], 0),
        ]
        is_real = (source != destination) & ~skipped[:, None]
        return Shifts(source, destination, np.minimum.reduce(limits).clip(0) * is_real)

    def _loss(self, before: Evaluation, margins: Tensor, best: Moves, after: Evaluation, ended: Bools) -> Tensor:
        """How far each shift's future value is from its discounted value at the next step."""
        # Between auctions nothing is earned, and nothing is discounted.
        is_auction = before.seen.moves_left == 1
        discount = np.where(is_auction, self._gamma, 1).astype(np.float32)[:, None]
        held = after.seen.held
        shifts = self._shifts(before, best, held, held, ended)
        windows = after.values.landed.numpy()
        per_unit = 1 / self._scenario.last_bid_scale
        later = values_after(shifts, windows, held, self._most, self._costs, per_unit, self._move_chance)

        values = self._played.values(before.features)
        future = values.landed - margins * torch.from_numpy(is_auction)[:, None, None]
        predicted = self._shifted(future, shifts, held - before.seen.held)
        runs = torch.from_numpy(np.maximum(shifts.run, 1))
        return ((predicted - torch.from_numpy(discount * later)) ** 2 / runs).mean()

    def _shifted(self, windows: Tensor, shifts: Shifts, change: Ints) -> Tensor:
        """Each shift's value by `windows`, which are centred on the holdings before the move `change`."""
        totals = torch.nn.functional.pad(windows.cumsum(2), (1, 0)).flatten(1)

        def added(station: Ints, vms: Ints) -> Tensor:
            # The change is past the window only where an episode has ended, and there `vms` is 0.
            here = station * (WINDOW + 1) + REACH + change[self._markets, station].clip(-1, 1)
            return totals.gather(1, torch.from_numpy(here + vms)) - totals.gather(1, torch.from_numpy(here))

        return added(shifts.destination, shifts.run) + added(shifts.source, -shifts.run)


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
