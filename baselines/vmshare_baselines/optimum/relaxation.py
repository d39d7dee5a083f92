"""The search for the prices at which the stations and the broker earn least."""

from typing import NamedTuple

import numpy as np

from vmshare_baselines.optimum.problem import Problem
from vmshare_baselines.optimum.relaxed import broker, plan_backwards, plan_forwards, step_fees, step_steadily
from vmshare_baselines.optimum.relaxed_several import follow_values, trade_fees, value_backwards
from vmshare_baselines.optimum.windows import Windows
from vmshare_env.arrays import Floats, Ints

_LAST_SHARE = 0.15  # of the search for the stations' own fees, whose prices are averaged


class Search(NamedTuple):
    """How the stations' own fees are sought."""

    shared_rounds: int
    rounds: int
    last_size: float
    here: float  # the step on a fee that is paid and not taken
    nearby: float  # and on those around it in time, together
    span: int

    @classmethod
    def of(cls, problem: Problem) -> "Search":
        if problem.moves > 1:
            return cls(
                shared_rounds=150, rounds=400, last_size=0.01, here=0.2, nearby=1, span=max(16 // problem.moves, 2)
            )
        # Among many stations each seldom moves, so its fees bear bolder steps, which arrive sooner.
        if len(problem.start) >= 50 and problem.auctions >= 400:
            return cls(shared_rounds=15, rounds=200, last_size=0.03, here=0.4, nearby=8, span=25)
        return cls(shared_rounds=100, rounds=400, last_size=0.015, here=0.2, nearby=3, span=15)

    def nudge(self) -> Floats:
        """A station dodges a fee by moving a step later, so neighbouring steps' fees change together."""
        box = np.full(self.span, 1 / self.span)
        nudge = self.nearby * np.convolve(box, box)
        nudge[self.span - 1] += self.here
        return nudge


class Relaxation:
    """The lowest bound that any prices have given, in the problem's unit. Fees go by side, auction and payer."""

    def __init__(self, windows: Windows, moves: int) -> None:
        self._windows = windows
        self._moves = moves
        self._auctions = len(windows.curves)
        self._to_go = self._windows.empty_rows(2)
        # With one move to an auction, each cell's best change is kept. With several, its value, which is quicker.
        self._choices = np.zeros(windows.curves.shape, np.int8 if moves == 1 else float)
        self._changes = np.zeros((self._auctions, len(windows.starts)), np.int8 if moves == 1 else np.int32)
        self._changes_at_bound = self._changes.copy()
        self._excess = np.zeros((2, self._auctions))
        self._never_moving = self._windows.curves[:, self._windows.starts].sum(dtype=float) + self._windows.rounding
        self.bound = np.inf

    def revenue(self) -> Floats:
        cells = self._windows.starts + self._changes_at_bound.cumsum(0)
        return np.take_along_axis(self._windows.curves, cells, 1).sum(1, dtype=float)

    def settle_shared_fee(self, cost: float, rounds: int) -> tuple[Floats, Floats]:
        """Every fee is half of the cheapest `cost` plus a toll, so the broker earns at most the toll a move."""
        as_one = self._windows.edges[[0, -1]]
        rent = _Price(np.full(self._auctions, 0.3), lowest=-np.inf)
        toll = _Price(np.zeros(self._auctions), lowest=0.0)
        fees = np.full((2, self._auctions, 1), cost / 2)
        self._plan(np.zeros(self._auctions), fees, as_one, brokerage=0)  # where VMs abound, no rent is the best
        for size in np.geomspace(1, 0.01, rounds):
            if self._is_reached():
                break
            fees[..., 0] = (cost + toll.by_auction) / 2
            excess_vms, excess_moves = self._plan(rent.by_auction, fees, as_one, self._moves * toll.by_auction.sum())
            rent.step(excess_vms, 0.1 * size)
            toll.step(excess_moves, 0.5 * size)
        return rent.by_auction, fees

    def settle_own_fees(self, costs: Floats, first_rent: Floats, shared_fees: Floats, search: Search) -> None:
        """From the shared fees, give each station a fee of its own to leave and another to enter."""
        costs_to = costs.T.copy()
        fees = np.repeat(shared_fees, len(costs), axis=2)
        rent = _Price(first_rent, lowest=-np.inf)
        brokered = np.zeros((self._auctions, 2), np.int64)
        scratch = np.empty(len(costs))
        nudge = search.nudge()
        averaged = int(_LAST_SHARE * search.rounds)
        mean_rent = np.zeros_like(first_rent)
        mean_fees = np.zeros_like(fees)
        for done, size in enumerate(np.geomspace(1, search.last_size, search.rounds)):
            if self._is_reached():
                return
            brokerage = self._moves * broker(fees, costs_to, scratch, brokered)
            excess_vms, _ = self._plan(rent.by_auction, fees, self._windows.edges, brokerage)
            rent.step(excess_vms, 0.01 * size)
            if self._moves == 1:
                step_fees(fees, self._changes, brokered, size * nudge)
            else:
                trade_fees(fees, self._changes, costs, self._moves, size * nudge, scratch)
            if done >= search.rounds - averaged:
                mean_rent += rent.by_auction / averaged
                mean_fees += fees / averaged
        # The last prices jitter around the best, so their mean is often better than any of them.
        brokerage = self._moves * broker(mean_fees, costs_to, scratch, brokered)
        self._plan(mean_rent, mean_fees, self._windows.edges, brokerage)

    def _plan(self, rent: Floats, fees: Floats, payers: Ints, brokerage: float) -> Floats:
        """Keep the bound that these prices give if it is the lowest yet. Return the excess VMs and moves by auction."""
        windows = self._windows
        # The broker's rent is that of the VMs at the start, so stations pay only for those that they gain.
        if self._moves == 1:
            plan_backwards(windows.curves, windows.gained, rent, fees, payers, self._to_go, self._choices)
            plan_forwards(self._choices, windows.starts.copy(), self._changes, self._excess)
        else:
            limits = (windows.edges, windows.widths, self._moves)
            value_backwards(windows.curves, windows.gained, rent, fees, *limits, self._to_go[0], self._choices)
            follow_values(self._choices, fees, *limits, windows.starts.copy(), self._changes, self._excess)
        bound = self._to_go[0, windows.starts].sum() + brokerage + windows.rounding
        if bound < self.bound:
            self.bound = float(bound)
            self._changes_at_bound[:] = self._changes
        return self._excess

    def _is_reached(self) -> bool:
        """Whether the plan that never moves earns the bound, which then cannot fall."""
        return bool(self.bound <= self._never_moving + 1e-12 * abs(self._never_moving))


class _Price:
    """A price for each auction, with the running means of its slope."""

    def __init__(self, by_auction: Floats, lowest: float) -> None:
        self.by_auction = by_auction
        self._lowest = lowest
        self._means = np.zeros((2, len(by_auction)))
        self._weight = 0.0

    def step(self, slope: Floats, size: float) -> None:
        self._weight = 0.9 * self._weight + 1
        step_steadily(self.by_auction, slope, size, self._lowest, self._means, self._weight)
