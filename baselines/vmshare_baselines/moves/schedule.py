"""The best schedule of moves over a few auctions, as a mixed-integer program for SciPy's HiGHS."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from vmshare_env import Scenario
from vmshare_env.arrays import Bools, Floats, Ints, Moves, Placements

_LARGEST_PROGRAM = 2**15  # a decision then takes about a second
_MOST_NODES = 200  # of branch and bound. Unlike a time limit, this gives the same plan on any machine.


class Prospect(NamedTuple):
    """One market's present state, and what the planned auctions are expected to pay. All money has one unit.

    Attributes:
        held: (K,), with the VMs in transit.
        absent: (auctions, K), the VMs now in transit that will miss each auction.
        budget: the most moves that may be planned.
        margins: (auctions, K, 2 × reach), a window of margins for each auction, already weighted.
        charges: (auctions with moves, links), what a move is charged.
    """

    held: Placements
    absent: Ints
    budget: int
    margins: Floats
    charges: Floats


class Scheduler:
    """Plans the moves before each of `steps` auctions, and counts the revenue until the last of them has landed.

    There are two kinds of binary variable: whether a step's move uses a link, and whether a station's supply in an
    auction reaches a level of its window. So a plan keeps each station within `reach` VMs of its holding.

    Args:
        moves_left: the moves before the first auction.

    Attributes:
        links: (links, 2), the pairs of stations that a move may join.
    """

    def __init__(self, scenario: Scenario, steps: int, reach: int, moves_left: int) -> None:
        from scipy import sparse  # slow to import

        stations = scenario.stations
        delay = scenario.migration_time
        self.links = links_of(scenario, steps)
        self._reach = reach
        self._most = scenario.network.most_held(scenario.vms)
        self._auction_of_step = np.repeat(np.arange(steps), [moves_left] + [scenario.moves_per_auction] * (steps - 1))
        when = self._auction_of_step
        auctions = np.arange(steps + delay)[:, None]
        leaves, enters = (sparse.eye(stations, format="csc")[:, ends] for ends in self.links.T)

        def outflow(has_left: Bools, has_entered: Bools) -> Any:
            """By row and station, the VMs that left less those that entered, in the steps that the row marks."""
            return sparse.kron(has_left.astype(float), leaves) - sparse.kron(has_entered.astype(float), enters)

        so_far = np.tri(len(when), dtype=bool)
        has_landed = np.tri(len(when), k=-1, dtype=bool) & (when + delay <= when[:, None])
        windows = sparse.eye(len(auctions) * stations)
        width = 2 * reach
        blocks = [
            [sparse.kron(sparse.eye(len(when)), np.ones((1, len(self.links)))), None],  # one move to a step
            [np.ones((1, len(when) * len(self.links))), None],  # the budget
            [outflow(so_far, has_landed), None],  # only a VM that has landed may leave
            [-outflow(so_far, so_far), None],  # capacities
            [None, sparse.kron(windows, np.diff(np.eye(width), axis=0))],  # a level needs the one below
            [outflow(when <= auctions, when + delay <= auctions), sparse.kron(windows, np.ones((1, width)))],  # supply
        ]
        self._matrix = sparse.bmat(blocks, format="csc")
        self._matrix.eliminate_zeros()

    def best(self, prospect: Prospect) -> Moves:
        """A move for each step of the plan. It is the best plan, unless the search reaches its limit.

        If the search has found none by then, it is the best plan that moves at the first step alone.
        """
        from scipy.optimize import milp  # slow to import

        charges = prospect.charges[self._auction_of_step]
        objective = np.concatenate([charges.ravel(), -prospect.margins.ravel()])
        least, most = self._bounds(prospect)
        solve = partial(milp, objective, constraints=self._constraints(prospect))
        # The linear relaxation is several times quicker, and its solution is often whole.
        solution = solve(bounds=(least, most), options={"presolve": False}).x
        if solution is None or not np.allclose(solution, solution.round(), atol=1e-6):
            limited = {"presolve": False, "node_limit": _MOST_NODES}
            solution = solve(bounds=(least, most), integrality=1, options=limited).x
        if solution is None:
            most[len(self.links) : charges.size] = 0
            solution = solve(bounds=(least, most), integrality=1).x
        plan = np.zeros((len(charges), 2), np.int64)
        step, link = np.nonzero(solution[: charges.size].reshape(charges.shape) > 0.5)
        plan[step] = self.links[link]
        return plan

    def _bounds(self, prospect: Prospect) -> tuple[Floats, Floats]:
        """Levels up to 0 are always reached, and those above the capacity never. That tightens the relaxation."""
        moves = len(self._auction_of_step) * len(self.links)
        levels = prospect.held[:, None] + np.arange(1 - self._reach, self._reach + 1)
        levels = np.broadcast_to(levels, prospect.margins.shape)
        least = np.concatenate([np.zeros(moves), (levels <= 0).ravel()], dtype=float)
        most = np.concatenate([np.ones(moves), (levels <= self._most[:, None]).ravel()], dtype=float)
        return least, most

    def _constraints(self, prospect: Prospect) -> tuple[Any, Floats, Floats]:
        """The matrix, and the least and the most of each of its rows."""
        held, absent, budget, margins, _ = prospect
        steps = len(self._auction_of_step)
        landed = held - absent[self._auction_of_step]
        room = np.tile(self._most - held, steps)
        supplies = np.maximum(self._reach - absent, 0).ravel()  # without a move, counted from the window's start
        most = np.concatenate(
            [np.ones(steps), [budget], landed.ravel(), room, np.zeros(margins[..., 1:].size), supplies]
        )
        least = np.concatenate([np.full(len(most) - len(supplies), -np.inf), supplies])
        return self._matrix, least, most


def links_of(scenario: Scenario, steps: int) -> Moves:
    """The pairs of stations with a link. Refuses a market whose plan of `steps` auctions would be too large."""
    moves = steps * scenario.moves_per_auction
    size = moves * (moves + scenario.migration_time) * scenario.stations**2
    if size > _LARGEST_PROGRAM:
        raise ValueError(
            f"MPC's program would have about {size:,} entries, over the limit of {_LARGEST_PROGRAM:,}: "
            "lower its steps, moves_per_auction, migration_time or the number of stations, or use the planner"
        )
    pairs = scenario.network.all_moves()
    return pairs[scenario.network.is_linked(pairs)]
