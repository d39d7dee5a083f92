"""Fitted value iteration on the differences in value between placements.

A policy gradient learns only from the move that it took. A step also gives a Bellman target for every other small
shift of VMs: its value at the next step, with the best move after it. Regressing on all of those takes far fewer steps.
"""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from vmshare_baselines.moves.cost_tables import tabulated
from vmshare_baselines.moves.routes import Routes
from vmshare_baselines.moves.runs import best_runs
from vmshare_env import Observation, Scenario
from vmshare_env.arrays import Bools, Floats, Ints, Moves, Observations, Placements
from vmshare_env.checks import MAX_LOOKAHEAD
from vmshare_train.learning.envs.staggered import StaggeredMarkets
from vmshare_train.learning.fvi.backups import Shifts, values_after
from vmshare_train.learning.fvi.inputs import REACH, WINDOW, landed_margins
from vmshare_train.learning.fvi.policy import Values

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
