"""Shortest paths for VMs, in networks where links are missing."""

import numpy as np

from vmshare_baselines.moves.cost_tables import tabulated
from vmshare_env import Observation, Scenario
from vmshare_env.arrays import Floats, Ints, Moves
from vmshare_env.kernel.costs import MATRIX
from vmshare_env.model.costs import Costs
from vmshare_env.model.probe import cached_by_scenario

_MOST_ROUTED = 1024  # stations; the search may take K³
_DELAY = 0.01  # times `bid_scale`: the charge for each further move, so that free routes are short too
_TRANSIT_CHARGE = 0.5  # added to it for each auction that the VM misses
_BUDGET_CHARGE = 1.0  # added to it where moves are rationed


class Routes:
    """An agent picks two stations by `costs`, which are those of whole routes, and makes the `first_moves`.

    Where no link is missing, or in a huge network, every route is a single move.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.costs = tabulated(scenario.network.costs)
        self._network = scenario.network
        self._next: Ints | None = None  # [goal, station]
        if scenario.network.lacks_links and scenario.stations <= _MOST_ROUTED:
            can_hold = scenario.network.most_held(scenario.vms) > 0
            links = np.where(can_hold, scenario.network.costs.table, np.inf)
            charge = _DELAY + _TRANSIT_CHARGE * scenario.migration_time
            if scenario.move_budget is not None:
                charge += _BUDGET_CHARGE
            table, self._next = _cheapest_routes(links, charge * scenario.bid_scale)
            self.costs = Costs(MATRIX, 1.0, table)

    def first_moves(self, seen: Observation, journeys: Moves) -> Moves:
        """A legal move along each journey's route. A full station on the way first passes on a VM of its own.

        It is a stay if none of that station's VMs has landed, or if the budget would run out on the way.
        """
        if self._next is None:
            return journeys
        markets = np.arange(len(seen))
        is_full = ~self._network.can_take(seen.held)
        source, goal = journeys.T
        ahead = self._next[goal, source]
        while (is_blocked := is_full[markets, ahead] & (ahead != goal)).any():
            source = np.where(is_blocked, ahead, source)
            ahead = self._next[goal, source]
        can_go = self._network.can_send(seen.movable[markets, source])
        if seen.scenario.move_budget is not None:
            can_go &= _lengths(self._next, journeys) <= seen.budget_left
        return np.stack([source, np.where(can_go, ahead, source)], axis=1)


def _lengths(next_station: Ints, journeys: Moves) -> Ints:
    """The number of moves on each journey's route."""
    station, goal = journeys.T
    lengths = np.zeros(len(journeys), np.int64)
    while ((ahead := next_station[goal, station]) != station).any():
        lengths += ahead != station
        station = ahead
    return lengths


@cached_by_scenario(4)
def routes_of(scenario: Scenario) -> Routes:
    """The scenario's `Routes`, cached so that all trials of a search share them."""
    return Routes(scenario)


def _cheapest_routes(links: Floats, delay: float) -> tuple[Floats, Ints]:
    """The costs by [source, goal], and the next station by [goal, station], which is itself where there is none."""
    from scipy.sparse import csgraph, csr_matrix  # slow to import

    # Searched backwards from each goal, so that a station's predecessor is its next stop.
    backwards = csr_matrix(np.where(np.isfinite(links), links + delay, 0).T)
    costs, ahead = csgraph.shortest_path(backwards, "D", return_predecessors=True)
    table = np.ascontiguousarray(np.maximum(costs.T - delay, 0))
    return table, np.where(ahead < 0, np.arange(len(links)), ahead)
