"""Agents that ignore the bids."""

from typing import Any

import numpy as np

from vmshare_baselines.agents.agent import Agent, Memory
from vmshare_baselines.agents.forecast import usual_curves
from vmshare_baselines.agents.moves import best_moves
from vmshare_baselines.optimum.placement import best_placement
from vmshare_baselines.protocol.seeds import Purpose
from vmshare_env import Observation
from vmshare_env.arrays import Floats, Moves, Placements
from vmshare_env.checks import fits


class Stay(Agent):
    """Never moves. From a random start, this is the paper's non-cooperative baseline."""

    def decide(self, seen: Observation, memory: Memory) -> tuple[Moves, Memory]:
        return np.zeros((len(seen), 2), np.int64), None


class Random(Agent):
    """Staying and every legal move are equally likely."""

    def __init__(self, env: Any, seed: int | None = None) -> None:
        super().__init__(env)
        self._rng = np.random.default_rng(seed)

    def decide(self, seen: Observation, memory: Memory) -> tuple[Moves, Memory]:
        can_send = self.scenario.network.can_send(seen.held)
        others = self.scenario.stations - 1
        source = (self._rng.random(can_send.shape) + can_send).argmax(1)
        destination = (source + 1 + self._rng.integers(others, size=len(seen))) % (others + 1)
        stays = self._rng.integers(1 + can_send.sum(1) * others) == 0
        return np.stack([source, np.where(stays, source, destination)], axis=1), None


class Fixed(Agent):
    """Walks to the placement that was best over the tuning episodes, and stays: what migration must beat.

    It leaves out any move whose usual gain over a whole episode would not repay its cost.
    """

    def __init__(self, env: Any, seed: int = 0) -> None:
        super().__init__(env)
        by_phase, shares = usual_curves(self.scenario, Purpose.TUNE, seed)
        curves = np.tensordot(shares, by_phase, 1)
        width = self.scenario.vms + 1
        fits("the usual curves", 8 * len(curves) * width, "lower vms or the number of stations")
        self.placement = best_placement(np.pad(curves, ((0, 0), (0, width - curves.shape[1])), "edge")).placement
        self._curves = curves * self.scenario.horizon

    def decide(self, seen: Observation, memory: Memory) -> tuple[Moves, Memory]:
        held = seen.held
        missing = self.placement - held
        to_gain = self._earnings(self.placement) - self._earnings(held)
        per_vm = to_gain / np.maximum(abs(missing), 1)
        send = np.where(missing < 0, per_vm, -np.inf)
        take = np.where(missing > 0, per_vm, -np.inf)
        moves, worth = best_moves(send, take, 1.0, self.scenario.costs)
        return moves * (worth > 0)[:, None], None

    def _earnings(self, held: Placements) -> Floats:
        """Each station's usual revenue over an episode."""
        stations, width = self._curves.shape
        return self._curves[np.arange(stations), np.minimum(held, width - 1)]
