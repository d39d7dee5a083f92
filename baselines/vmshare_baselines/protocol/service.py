"""Quality-of-service metrics. They are computed on demand from a log of moves, so that play stays fast."""

from typing import NamedTuple

import numpy as np

from vmshare_env import Scenario
from vmshare_env.arrays import Floats, Moves, Records
from vmshare_env.engine.markets import Markets
from vmshare_env.engine.tally import tally


class Service(NamedTuple):
    """One entry for each episode, from its totals."""

    served: Floats  # VMs sold ÷ VMs requested; 1 if none are requested
    utilisation: Floats  # VMs sold ÷ the pool, over the auctions
    surplus: Floats  # bid × allocation − payment
    fairness: Floats  # Jain's index of `served` over the stations that had requests; 1 if none is served


class MoveLog:
    """The moves of the episodes that start from `first_seed`, `first_seed + 1`, …"""

    def __init__(self, scenario: Scenario, first_seed: int, episodes: int) -> None:
        self.scenario = scenario
        self._first_seed = first_seed
        self._moves = np.zeros((scenario.steps, episodes, 2), np.min_scalar_type(scenario.stations))
        self.moved = np.zeros((scenario.steps, episodes), bool)

    def add(self, markets: Markets, step: int, episodes: slice) -> None:
        self._moves[step, episodes] = markets.last_moves
        self.moved[step, episodes] = markets.state.moved

    def moves(self, episode: int) -> Moves:
        """One episode's moves, of shape (steps, 2). A step that moved no VM has equal entries."""
        return self._moves[:, episode] * self.moved[:, episode, None]

    def service(self, width: int) -> Service:
        """Draw the episodes again, `width` at a time, and go through their sales."""
        episodes = self.moved.shape[1]
        rows = []
        for first in range(0, episodes, width):
            markets = Markets(self.scenario, min(width, episodes - first))
            markets.reset(self._first_seed + first)
            for n in range(markets.count):
                rows.append(_service(self.scenario, tally(markets.episode(n), self.moves(first + n))))
        return Service(*np.array(rows).T)


def _service(scenario: Scenario, stations: Records) -> tuple[float, float, float, float]:
    requested = stations["requested"]
    sold = stations["sold"]
    served = sold.sum() / requested.sum() if requested.any() else 1.0
    utilisation = sold.sum() / (scenario.vms * scenario.horizon)
    shares = sold[requested > 0] / requested[requested > 0]
    fairness = shares.sum() ** 2 / (len(shares) * (shares @ shares)) if shares.any() else 1.0
    return served, utilisation, stations["surplus"].sum(), min(fairness, 1.0)
