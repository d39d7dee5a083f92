"""Agents that ignore the bids."""

from typing import Any

import numpy as np

from vmshare_baselines.agents.base import Agent
from vmshare_baselines.estimators.forecast import usual_curves
from vmshare_baselines.move_selection import EVERY_STATION, Discounts, best_moves, race, routes_of
from vmshare_baselines.optimum.placement import best_placement
from vmshare_baselines.protocol import Memory, Purpose
from vmshare_env import Observation
from vmshare_env.arrays import Floats, Moves, Placements
from vmshare_env.checks import fits
from vmshare_env.model.network import Network


class Stay(Agent):
    """Never moves. From a random start, this is the paper's non-cooperative baseline."""

    def decide(self, seen: Observation, memory: Memory) -> tuple[Moves, Memory]:
        return np.zeros((len(seen), 2), np.int64), None


class Random(Agent):
    """Staying and every legal move are equally likely."""

    def __init__(self, env: Any, seed: int | None = None) -> None:
        super().__init__(env)
        self._rng = np.random.default_rng(seed)
        network = self.scenario.network
        self._has_limits = network.lacks_links or network.capacity is not None
        self._links = network.costs if network.lacks_links else Network.free(network.stations).costs
        self._discounts = Discounts.of(0.0, self._links)

    def decide(self, seen: Observation, memory: Memory) -> tuple[Moves, Memory]:
        if self._has_limits:
            return self._within_limits(seen.held, seen.movable), None
        return self._anywhere(seen.movable), None

    def _within_limits(self, held: Placements, movable: Placements) -> Moves:
        """Each legal move races at the rate 1, and so does staying."""
        zeros = np.zeros(held.shape)
        send, take = self.scenario.network.restrict(held, zeros, zeros, movable=movable)
        uniforms = self._rng.random((len(held), 3))
        everyone = np.full(len(held), EVERY_STATION)
        moves, log_count = race(send, take, 0.0, self._links, everyone, uniforms, self._discounts)
        moves[uniforms[:, 2] * (1 + np.exp(log_count)) < 1] = 0
        return moves

    def _anywhere(self, movable: Placements) -> Moves:
        can_send = self.scenario.network.can_send(movable)
        others = self.scenario.stations - 1
        source = (self._rng.random(can_send.shape) + can_send).argmax(1)
        destination = (source + 1 + self._rng.integers(others, size=len(movable))) % (others + 1)
        stays = self._rng.integers(1 + can_send.sum(1) * others) == 0
        return np.stack([source, np.where(stays, source, destination)], axis=1)


class Fixed(Agent):
    """The static baseline: moves to the placement that was best over the tuning episodes, and stays.

    It leaves out any move whose mean gain over a whole episode would not repay its cost. Where links are missing,
    VMs go by way of other stations.
    """

    def __init__(self, env: Any, seed: int = 0) -> None:
        super().__init__(env)
        by_phase, shares = usual_curves(self.scenario, Purpose.TUNE, seed)
        curves = np.tensordot(shares, by_phase, 1)
        width = self.scenario.vms + 1
        fits("the usual curves", 8 * len(curves) * width, "lower vms or the number of stations")
        whole_curves = np.pad(curves, ((0, 0), (0, width - curves.shape[1])), "edge")
        self.placement = best_placement(whole_curves, self.scenario.capacity).placement
        self._routes = routes_of(self.scenario)
        self._curves = curves * self.scenario.horizon

    def decide(self, seen: Observation, memory: Memory) -> tuple[Moves, Memory]:
        held = seen.held
        missing = self.placement - held
        to_gain = self._earnings(self.placement) - self._earnings(held)
        per_vm = to_gain / np.maximum(abs(missing), 1)
        landed_share = max(1 - self.scenario.migration_time / self.scenario.horizon, 0)
        send = np.where((missing < 0) & self.scenario.network.can_send(seen.movable), per_vm, -np.inf)
        take = np.where(missing > 0, landed_share * per_vm, -np.inf)
        journeys, net_gain = best_moves(send, take, 1.0, self._routes.costs)
        return self._routes.first_moves(seen, journeys * (net_gain > 0)[:, None]), None

    def _earnings(self, held: Placements) -> Floats:
        """Each station's usual revenue over an episode."""
        stations, width = self._curves.shape
        return self._curves[np.arange(stations), np.minimum(held, width - 1)]
