"""The moves that a station policy may choose from, by station and never one by one."""

from typing import NamedTuple

import numpy as np

from vmshare_env import Observation, Scenario
from vmshare_env.arrays import Bools, Masks


class OpenMoves(NamedTuple):
    """Any of the sources may send to any other of the destinations that it has a link to. Both have shape (N, K)."""

    sources: Bools
    destinations: Bools

    @classmethod
    def of(cls, seen: Observation, masks: Masks | None = None) -> "OpenMoves":
        """The legal moves that `masks` allow."""
        scenario = seen.scenario
        sources = scenario.network.can_send(seen.movable)
        # As observed, since a model's zip holds the capacities of the market that it was trained on.
        destinations = np.ones_like(sources) if scenario.capacity is None else seen.room > 0
        legal = cls(sources, destinations)
        if masks is None:
            return legal
        if scenario.actions.name == "flat":
            return _within_flat(legal, masks, scenario)
        allowed_sources, allowed_destinations = np.split(masks, 2, axis=1)
        return cls(sources & allowed_sources, destinations & allowed_destinations)

    @property
    def stays(self) -> Bools:
        """The stations k whose (k, k) a pair mask allows as the way to stay. If none can send, that is (0, 0)."""
        both = self.sources & self.destinations
        return np.where(both.any(1, keepdims=True), both, self.sources)


def _within_flat(legal: OpenMoves, masks: Masks, scenario: Scenario) -> OpenMoves:
    by_source = scenario.actions.by_source(masks)
    if masks[:, 0].all():
        if (by_source == by_source[..., :1]).all():
            return OpenMoves(legal.sources & by_source[..., 0], legal.destinations)
        moves = scenario.network.all_moves()
        source, destination = moves.T
        is_linked = scenario.network.is_linked(moves)
        allowed = masks[:, 1:] & legal.sources[:, source] & legal.destinations[:, destination] & is_linked
        by_pair = np.zeros((len(masks), scenario.stations, scenario.stations), bool)
        by_pair[:, source, destination] = allowed
        found = OpenMoves(by_pair.max(2), by_pair.max(1))
        if np.array_equal(allowed, found.sources[:, source] & found.destinations[:, destination] & is_linked):
            return found
    raise ValueError(
        "StationPolicy takes masks that rule out whole sources, whole destinations and illegal moves; "
        "for others use MlpPolicy"
    )
