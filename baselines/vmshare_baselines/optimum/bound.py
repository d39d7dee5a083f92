"""A proven upper bound on an episode's return, by Lagrangian relaxation.

Two kinds of constraint couple the stations. Both are moved into the objective, with multipliers:

- The stations hold V VMs in all. Its multiplier at auction t is λ, `lam[t]`: a price for each VM held.
- A station loses or gains a VM only by a migration. Its multipliers are μ, `mu[LEAVE, t, k]` and `mu[ENTER, t, k]`:
  prices that station k pays to give a VM up and to get one.

The problem then splits into independent subproblems. Each station chooses its holdings over time, by dynamic
programming. The migration subproblem chooses the moves that earn most: a move earns its two μ, less its true cost.
In a feasible plan all these payments cancel. So for any multipliers, the sum of the subproblems' optima (the dual
function) is at least the best return. Subgradient descent on the multipliers then tightens the bound.

`LimitedRelaxation` adds transit and a budget. Where placements are few, `deferred.py` bounds those more tightly.
"""

import math

import numpy as np

from vmshare_baselines.optimum.deferred import count_values, deferred_bound
from vmshare_baselines.optimum.placement import best_totals
from vmshare_baselines.optimum.problem import MoveLimits, Problem, Windows, holding_ranges
from vmshare_baselines.optimum.relaxation import LimitedRelaxation, Relaxation, StepSchedule
from vmshare_env import Episode, Scenario
from vmshare_env.arrays import Floats, Ints
from vmshare_env.model.network import Costs, Network

# Above this many stations² × auctions, the migration subproblem takes too long.
_MOST_PAIR_STEPS = 2**26
_SHARED_ROUNDS = 450
_QUICK_CELLS = 2**22
_SEVERAL_MOVES_WORK = 8  # for each cell, beside that with one move to an auction
# Up to these, each auction's best placement takes no longer than the relaxation.
_MOST_PLACED_VMS = 2**13
_MOST_PLACED_CELLS = 2**24


def upper_bound(problem: Problem) -> tuple[float, Floats]:
    """The bound, and the revenue at each auction of the relaxed plan behind it."""
    windows = Windows.of(problem)
    relaxation = relax(problem, windows)
    bound, revenue = relaxation.bound, relaxation.revenue()
    can_defer = count_values(problem.network, int(problem.start.sum()), problem.auctions, problem.limits)
    if can_defer and isinstance(relaxation, LimitedRelaxation):
        deferred, deferred_revenue = deferred_bound(problem, relaxation.move_price * problem.unit)
        if deferred / problem.unit < bound:
            bound = deferred / problem.unit
            revenue = deferred_revenue / problem.unit
    # With moves to spare only the pool binds, and relaxing it leaves a duality gap.
    placed = _best_placements(windows) if problem.moves > 1 and not problem.limits.transit else None
    if placed is not None and placed.sum() + windows.rounding < bound:
        bound = float(placed.sum() + windows.rounding)
        revenue = placed
    # Where the bound is tight, rounding must not take it below the optimum.
    return bound * problem.unit * (1 + math.copysign(1e-9, bound)), revenue * problem.unit


def is_loose(scenario: Scenario) -> bool:
    """Whether the bound charges every move the cheapest cost, although costs differ or links are missing."""
    moves = MoveLimits.of(scenario).per_auction
    return not (scenario.costs.are_equal or _has_own_mu(scenario.costs, scenario.horizon, moves))


def is_quick(problem: Problem) -> bool:
    """Whether the bound takes about a second at most."""
    stations = len(problem.start)
    _, widths = holding_ranges(problem)
    has_own_mu = _has_own_mu(problem.network.costs, problem.auctions, problem.moves)
    pairs = _pairs(stations, problem.moves) if has_own_mu else 0
    work = (int(widths.sum()) + 4 * stations + pairs // 8) * problem.auctions
    return work * (1 if problem.moves == 1 else _SEVERAL_MOVES_WORK) <= _QUICK_CELLS


def curve_widths(episode: Episode) -> Ints:
    """How much of each station's curve the bound holds. Refuses an episode that would not fit."""
    return holding_ranges(Problem.of(episode))[1]


def relax(problem: Problem, windows: Windows) -> Relaxation:
    """The dual problem, after the descent."""
    limits = problem.limits
    relaxation = Relaxation(windows, problem.moves) if limits.are_plain else LimitedRelaxation(windows, limits)
    costs = problem.network.costs
    # With no link at all, no station can leave its start, and any multiplier will do.
    cheapest = np.nan_to_num(costs.nearest().min(), posinf=0) / problem.unit
    if _has_own_mu(costs, problem.auctions, problem.moves):
        schedule = StepSchedule.of(problem)
        # The budget's multiplier may have far to climb.
        rounds = schedule.shared_rounds if limits.budget is None else _SHARED_ROUNDS
        lam, mu = relaxation.minimise_shared(cheapest, rounds)
        relaxation.minimise_by_station(_costs_of_moves(problem.network) / problem.unit, lam, mu, schedule)
    else:
        relaxation.minimise_shared(cheapest, _SHARED_ROUNDS)
    return relaxation


def _costs_of_moves(network: Network) -> Floats:
    """∞ where there is never a move: within a station, or through one that can hold nothing."""
    costs = network.costs.matrix()
    np.fill_diagonal(costs, np.inf)
    is_closed = network.most_held(1) == 0
    costs[is_closed] = costs[:, is_closed] = np.inf
    return costs


def _best_placements(windows: Windows) -> Floats | None:
    """The revenue of each auction's best placement, unless that takes long."""
    firsts = windows.edges[:-1]
    vms = int((windows.starts - firsts).sum())
    if vms > _MOST_PLACED_VMS or vms * len(firsts) > _MOST_PLACED_CELLS:
        return None
    supplies = np.arange(vms + 1)
    cells = np.where(supplies < windows.widths[:, None], firsts[:, None] + supplies, 0)  # cell 0 earns −∞
    return np.array([best_totals(curves[cells].astype(float))[-1, -1] for curves in windows.curves])


def _has_own_mu(costs: Costs, auctions: int, moves: int) -> bool:
    """Whether each station gets multipliers μ of its own: where costs differ, and it is affordable."""
    return not costs.are_equal and _pairs(len(costs.table), moves) * auctions <= _MOST_PAIR_STEPS


def _pairs(stations: int, moves: int) -> int:
    """The pairs of stations that the migration subproblem examines for one auction."""
    return stations * (stations + moves - 1)
