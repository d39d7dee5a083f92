"""Fit the worth network by regression, before PPO: fitted value iteration on the differences between placements.

PPO learns from the one move that it took. A step also shows what every other small shift of VMs would have been
worth: the stations' next windows, plus the best move after it. Regressing all of those takes far fewer steps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from vmshare_baselines.moves.cost_tables import tabulated
from vmshare_baselines.moves.selection import best_moves
from vmshare_env import Observation, Scenario
from vmshare_env.arrays import Bools, Floats, Ints, Moves
from vmshare_train.learning.envs.vec_env import VMShareVecEnv
from vmshare_train.learning.fvi.backups import Shifts, values_after
from vmshare_train.learning.fvi.inputs import REACH, WINDOW
from vmshare_train.learning.fvi.policy import WorthPolicy
from vmshare_train.learning.recipe import Recipe

_EXPLORATION = 0.02  # the share of moves that are random
_RUN_CHANCES = (0.6, 0.25, 0.15)  # of shifting 1, 2 or 3 VMs
_FEW_STATIONS = 16  # up to which each is the source of two shifts a step, not one


class _Look(NamedTuple):
    features: Tensor
    seen: Observation
    worth: Floats


class Fitting:
    """`model.env` plays `scenario` with pair actions, and has just been seeded with `seed`."""

    def __init__(self, model: Any, scenario: Scenario, recipe: Recipe, seed: int) -> None:
        self._model = model
        self._policy: WorthPolicy = model.policy
        self._scenario = scenario
        self._hyper = recipe.hyper
        self._rng = np.random.default_rng(seed)
        self._costs = tabulated(scenario.costs)
        self._most = scenario.network.most_held(scenario.vms)
        self._markets = np.arange(model.n_envs)[:, None]
        # Where the policy sees less than its window, a twin with a longer lookahead shows what it is to learn.
        self._twin = None
        if scenario.lookahead < REACH:
            self._twin = VMShareVecEnv(scenario.replace(lookahead=REACH), model.n_envs, staggered=True)
            self._twin.seed(seed)

    def run(self, last_step: int, on_step: Callable[[], Any]) -> None:
        """Play greedily and regress, until the model has taken `last_step` steps."""
        model = self._model
        look = self._look(model.env.reset())
        in_full: Any = self._twin.reset() if self._twin else None
        while model.num_timesteps < last_step:
            best, gains = self._best_moves(look)
            moves = self._explored(np.where(gains[:, None] > 0, best, 0))
            margins = self._coming_margins(look, in_full)
            observations, _, ended, _ = model.env.step(moves)
            in_full = self._twin.step(moves)[0] if self._twin else None
            after = self._look(observations)

            left = 1 - model.num_timesteps / last_step
            self._policy.optimizer.param_groups[0]["lr"] = self._hyper["learning_rate"] * min(1.5 * left, 1)
            self._regress(look, margins, after, self._shifts(look, best, after, ended))
            look = after
            model.num_timesteps += model.n_envs
            on_step()
        self._policy.optimizer.state.clear()  # PPO's gradients have another size

    def _look(self, observations: Any) -> _Look:
        features, seen = self._policy.parts(torch.from_numpy(observations))
        with torch.no_grad():
            return _Look(features, seen, self._policy.network(features)[0].numpy())

    def _best_moves(self, look: _Look) -> tuple[Moves, Floats]:
        send = -look.worth[..., REACH - 1].astype(float)
        take = look.worth[..., REACH].astype(float)
        scores = self._scenario.network.restrict(look.seen.held, send, take)
        return best_moves(*scores, 1 / self._scenario.bid_scale, self._costs)

    def _explored(self, moves: Moves) -> Moves:
        is_random = self._rng.random((len(moves), 1)) < _EXPLORATION
        return np.where(is_random, self._rng.integers(self._scenario.stations, size=moves.shape), moves)

    def _coming_margins(self, look: _Look, in_full: Any) -> Tensor:
        """The window of the coming auction, in typical bids."""
        if self._twin is None:
            return look.features[..., :WINDOW]
        seen = Observation(self._twin.scenario, in_full)
        window = np.concatenate([seen.losses[..., ::-1], seen.gains], axis=2)
        return torch.from_numpy(window * np.float32(self._scenario.max_bid / self._scenario.bid_scale))

    def _shifts(self, look: _Look, best: Moves, after: _Look, ended: Bools) -> Shifts:
        """From the placement that was played: the other side of the choice just made, and then random ones."""
        markets, stations = look.seen.held.shape
        held = after.seen.held
        change = held - look.seen.held
        sources = np.tile(np.arange(stations), (markets, 2 if stations <= _FEW_STATIONS else 1))
        destinations = (sources + self._rng.integers(1, stations, sources.shape)) % stations
        runs = 1 + np.searchsorted(np.cumsum(_RUN_CHANCES)[:-1], self._rng.random(sources.shape))
        other_side = np.where(change.any(1, keepdims=True), best[:, ::-1], best)
        source = np.hstack([other_side[:, :1], sources])
        destination = np.hstack([other_side[:, 1:], destinations])
        limits = [
            np.pad(runs, ((0, 0), (1, 0)), constant_values=1),
            held[self._markets, source],
            self._most[destination] - held[self._markets, destination],
            # The windows were made before the move, and reach no further.
            REACH + np.minimum(change[self._markets, source], 0),
            REACH - np.maximum(change[self._markets, destination], 0),
        ]
        is_real = (source != destination) & ~ended[:, None]
        return Shifts(source, destination, np.minimum.reduce(limits).clip(0) * is_real)

    def _regress(self, look: _Look, margins: Tensor, after: _Look, shifts: Shifts) -> None:
        # Between auctions nothing is earned, and nothing is discounted.
        is_auction = look.seen.moves_left == 1
        discount = np.where(is_auction, self._hyper["gamma"], 1).astype(np.float32)[:, None]
        held = after.seen.held
        later = values_after(shifts, after.worth, held, self._most, self._costs, 1 / self._scenario.bid_scale)

        worth, _ = self._policy.network(look.features)
        future = worth - margins * torch.from_numpy(is_auction)[:, None, None]
        predicted = self._shifted(future, shifts, held - look.seen.held)
        runs = torch.from_numpy(np.maximum(shifts.run, 1))
        loss = ((predicted - torch.from_numpy(discount * later)) ** 2 / runs).mean()
        self._policy.optimizer.zero_grad()
        loss.backward()
        self._policy.optimizer.step()

    def _shifted(self, windows: Tensor, shifts: Shifts, change: Ints) -> Tensor:
        """What each shift adds by `windows`, whose holdings have since moved by `change`."""
        totals = torch.nn.functional.pad(windows.cumsum(2), (1, 0)).flatten(1)

        def added(station: Ints, vms: Ints) -> Tensor:
            # The change is past the window only where an episode has ended, and there `vms` is 0.
            here = station * (WINDOW + 1) + REACH + change[self._markets, station].clip(-1, 1)
            return totals.gather(1, torch.from_numpy(here + vms)) - totals.gather(1, torch.from_numpy(here))

        return added(shifts.destination, shifts.run) + added(shifts.source, -shifts.run)
