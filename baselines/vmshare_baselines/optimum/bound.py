"""A proven upper bound on an episode's return, by Lagrangian relaxation.

Let each station plan alone: at step t it pays `rent[t]` for each VM that it holds, `leave[k, t]` to give one up
and `enter[k, t]` to get one. A broker collects the rent of all V VMs and may, at each step, take the two fees
of one move and pay its true cost. In a real plan these payments cancel, so the stations and the broker together
never earn less on their own than the best real plan does, whatever the prices. Subgradient steps on the prices
then lower that total.
"""

from typing import NamedTuple

import numpy as np

from vmshare_baselines.optimum.problem import Problem
from vmshare_baselines.optimum.relaxed import broker, plan_backwards, plan_forwards, step_fees, step_steadily
from vmshare_baselines.optimum.windows import Windows, worth_holding
from vmshare_env.arrays import Floats, Ints
from vmshare_env.engine.episode import Episode
from vmshare_env.model.costs import Costs
from vmshare_env.model.scenario import Scenario

# Above this many stations² × steps, the broker's search of all pairs takes too long.
_MOST_PAIR_STEPS = 2**26
_QUICK_CELLS = 2**22
_LAST_SHARE = 0.15  # of the search for the stations' own fees, whose prices are averaged


class _Search(NamedTuple):
    """How the stations' own fees are sought."""

    shared_rounds: int
    rounds: int
    last_size: float
    here: float  # the step on a fee that is paid and not taken
    nearby: float  # and on those around it in time, together
    span: int

    @classmethod
    def of(cls, problem: Problem) -> "_Search":
        # Among many stations each seldom moves, so its fees bear bolder steps, which arrive sooner.
        if len(problem.start) >= 50 and problem.steps >= 400:
            return cls(shared_rounds=15, rounds=200, last_size=0.03, here=0.4, nearby=8, span=25)
        return cls(shared_rounds=100, rounds=400, last_size=0.015, here=0.2, nearby=3, span=15)

    def nudge(self) -> Floats:
        """A station dodges a fee by moving a step later, so neighbouring steps' fees change together."""
        box = np.full(self.span, 1 / self.span)
        nudge = self.nearby * np.convolve(box, box)
        nudge[self.span - 1] += self.here
        return nudge


def upper_bound(problem: Problem) -> tuple[float, Floats]:
    """The bound, and the revenue at each step of the relaxed plan behind it."""
    relaxation = _Relaxation(problem)
    costs = problem.network.costs
    cheapest = costs.nearest().min() / problem.unit
    if _has_own_fees(costs, problem.steps):
        search = _Search.of(problem)
        rent, fees = relaxation.settle_shared_fee(cheapest, search.shared_rounds)
        relaxation.settle_own_fees(costs.matrix() / problem.unit, rent, fees, search)
    else:
        relaxation.settle_shared_fee(cheapest, rounds=450)
    # Where the bound is tight, rounding must not take it below the optimum.
    return relaxation.bound * problem.unit * (1 + 1e-9), relaxation.revenue() * problem.unit


def is_loose(scenario: Scenario) -> bool:
    """Whether the bound charges every move the cheapest cost, although costs differ."""
    return not (scenario.costs.are_equal or _has_own_fees(scenario.costs, scenario.horizon))


def is_quick(problem: Problem) -> bool:
    """Whether the bound takes about a second at most."""
    stations = len(problem.start)
    _, widths = worth_holding(problem)
    pairs = stations**2 if _has_own_fees(problem.network.costs, problem.steps) else 0
    return (int(widths.sum()) + 4 * stations + pairs // 8) * problem.steps <= _QUICK_CELLS


def curve_widths(episode: Episode) -> Ints:
    """How much of each station's curve the bound holds. Refuses an episode that would not fit."""
    return worth_holding(Problem.of(episode))[1]


def _has_own_fees(costs: Costs, steps: int) -> bool:
    return not costs.are_equal and len(costs.table) ** 2 * steps <= _MOST_PAIR_STEPS


class _Relaxation:
    """The lowest bound that any prices have given, in the problem's unit. Fees are indexed by side, step and payer."""

    def __init__(self, problem: Problem) -> None:
        self._windows = Windows.of(problem)
        self._steps, width = self._windows.curves.shape
        self._best_change = np.zeros((self._steps, width), np.int8)
        self._to_go = self._windows.empty_rows(2)
        self._changes = np.zeros((self._steps, len(problem.start)), np.int8)
        self._changes_at_bound = self._changes.copy()
        self._excess = np.zeros((2, self._steps))
        self._never_moving = self._windows.curves[:, self._windows.starts].sum(dtype=float) + self._windows.rounding
        self.bound = np.inf

    def revenue(self) -> Floats:
        cells = self._windows.starts + self._changes_at_bound.cumsum(0)
        return np.take_along_axis(self._windows.curves, cells, 1).sum(1, dtype=float)

    def settle_shared_fee(self, cost: float, rounds: int) -> tuple[Floats, Floats]:
        """Every fee is half of the cheapest `cost` plus a toll, so the broker earns at most the toll."""
        as_one = self._windows.edges[[0, -1]]
        rent = _Price(np.full(self._steps, 0.3), lowest=-np.inf)
        toll = _Price(np.zeros(self._steps), lowest=0.0)
        fees = np.full((2, self._steps, 1), cost / 2)
        self._plan(np.zeros(self._steps), fees, as_one, brokerage=0)  # where VMs abound, no rent is the best
        for size in np.geomspace(1, 0.01, rounds):
            if self._is_reached():
                break
            fees[..., 0] = (cost + toll.by_step) / 2
            excess_vms, excess_moves = self._plan(rent.by_step, fees, as_one, toll.by_step.sum())
            rent.step(excess_vms, 0.1 * size)
            toll.step(excess_moves, 0.5 * size)
        return rent.by_step, fees

    def settle_own_fees(self, costs: Floats, first_rent: Floats, shared_fees: Floats, search: _Search) -> None:
        """From the shared fees, give each station a fee of its own to leave and another to enter."""
        costs_to = costs.T.copy()
        np.fill_diagonal(costs_to, np.inf)
        fees = np.repeat(shared_fees, len(costs), axis=2)
        rent = _Price(first_rent, lowest=-np.inf)
        brokered = np.zeros((self._steps, 2), np.int64)
        scratch = np.empty(len(costs))
        nudge = search.nudge()
        averaged = int(_LAST_SHARE * search.rounds)
        mean_rent = np.zeros_like(first_rent)
        mean_fees = np.zeros_like(fees)
        for done, size in enumerate(np.geomspace(1, search.last_size, search.rounds)):
            if self._is_reached():
                return
            brokerage = broker(fees, costs_to, scratch, brokered)
            excess_vms, _ = self._plan(rent.by_step, fees, self._windows.edges, brokerage)
            rent.step(excess_vms, 0.01 * size)
            step_fees(fees, self._changes, brokered, size * nudge)
            if done >= search.rounds - averaged:
                mean_rent += rent.by_step / averaged
                mean_fees += fees / averaged
        # The last prices jitter around the best, so their mean is often better than any of them.
        self._plan(mean_rent, mean_fees, self._windows.edges, broker(mean_fees, costs_to, scratch, brokered))

    def _plan(self, rent: Floats, fees: Floats, payers: Ints, brokerage: float) -> Floats:
        """Keep the bound that these prices give if it is the lowest yet. Return the excess VMs and moves by step."""
        windows = self._windows
        # The broker's rent is that of the VMs at the start, so stations pay only for those that they gain.
        plan_backwards(windows.curves, windows.gained, rent, fees, payers, self._to_go, self._best_change)
        plan_forwards(self._best_change, windows.starts.copy(), self._changes, self._excess)
        bound = self._to_go[0, windows.starts].sum() + brokerage + windows.rounding
        if bound < self.bound:
            self.bound = float(bound)
            self._changes_at_bound[:] = self._changes
        return self._excess

    def _is_reached(self) -> bool:
        """Whether the plan that never moves earns the bound, which then cannot fall."""
        return bool(self.bound <= self._never_moving * (1 + 1e-12))


class _Price:
    """A price for each step, with the running means of its slope."""

    def __init__(self, by_step: Floats, lowest: float) -> None:
        self.by_step = by_step
        self._lowest = lowest
        self._means = np.zeros((2, len(by_step)))
        self._weight = 0.0

    def step(self, slope: Floats, size: float) -> None:
        self._weight = 0.9 * self._weight + 1
        step_steadily(self.by_step, slope, size, self._lowest, self._means, self._weight)
