"""The hindsight optimum: the best return of an episode for an agent that knows all future demand."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vmshare_baselines.optimum.bound import is_quick, upper_bound
from vmshare_baselines.optimum.deferred import best_deferred_plan, count_values
from vmshare_baselines.optimum.exact import OptimalPlan, best_plan, count_states, is_small
from vmshare_baselines.optimum.exact_limited import best_limited_plan, is_tiny
from vmshare_baselines.optimum.problem import MoveLimits, Problem
from vmshare_baselines.parallel import core_count, in_parallel
from vmshare_env import Episode, Scenario
from vmshare_env.arrays import Floats, Ints
from vmshare_env.model.given_env import checked_wrappers

_EPISODES_PER_CORE = 4  # that are held at once
_QUICK_VALUES = 2**24
_QUICK_STATIONS = 500
_QUICK_READING = 2**28  # passes over a bid
_MANY_CALLS = 2**21  # of a user's auction: about a minute


@dataclass(frozen=True, eq=False)
class Hindsight:
    """The hindsight optimum of an episode, or an upper bound on it.

    Attributes:
        value: the return, in the user's currency.
        exact: if true, playing `actions` returns `value`. Otherwise `value` is a proven upper bound.
        actions: an optimal action for each step, or None for a bound.
        revenue: shape (auctions,), the plan's revenue at each auction, less any fees for loans. For a bound it is that
            of the relaxed plan, and only a guide.
    """

    value: float
    exact: bool
    actions: Ints | None
    revenue: Floats


def hindsight(env: Any) -> Hindsight:
    """Compute the best return of the current episode, from its start, with all future demand known.

    A small market is solved exactly, by dynamic programming. A large one gets an upper bound, by Lagrangian relaxation.

    Args:
        env: one VMShare environment that has been reset. It is not changed. A time limit is respected.

    Returns:
        A `Hindsight`, with the `value`, whether it is `exact`, and if so the `actions`.

    Raises:
        ValueError: if `env` is not one VMShare environment, if a wrapper or a subclass may change its market, or if
            the episode is too large even for the bound.
    """
    markets = getattr(getattr(env, "unwrapped", None), "markets", None)
    if markets is None or markets.count != 1:
        raise ValueError(f"hindsight needs one VMShare environment, not {env!r:.80}")
    episode = markets.episode(0)
    limit = checked_wrappers(env, {}).step_limit()
    return _solve_until(episode, limit) if limit and limit < episode.scenario.steps else solve(episode)


def is_solvable(scenario: Scenario) -> bool:
    """Whether the states are few enough for an exact recursion."""
    return _exact_solver(scenario) is not None


def _exact_solver(scenario: Scenario) -> Callable[[Problem], OptimalPlan] | None:
    """The quickest recursion that is exact for this scenario, if any."""
    limits = MoveLimits.of(scenario)
    market = (scenario.network, scenario.vms, scenario.horizon)
    if limits.are_plain:
        return best_plan if is_small(*market, scenario.moves_per_auction) else None
    has_room = scenario.network.most_held(scenario.vms).min() == scenario.vms
    can_defer = limits.budget is None and has_room and scenario.auction_traits.never_falls
    if can_defer and scenario.lending_cost is None and count_values(*market, limits):
        return best_deferred_plan
    return best_limited_plan if is_tiny(*market, limits) else None


def solve(episode: Episode) -> Hindsight:
    """The exact optimum where the market is small enough, and otherwise the bound."""
    problem = Problem.of(episode)
    if episode.scenario.own_auction and _count_calls(episode, problem) > _MANY_CALLS:
        advice = "A capacity, or a lower vms or horizon, makes it quicker."
        warnings.warn(f"The optimum may call your auction millions of times an episode. {advice}", stacklevel=2)
    solver = _exact_solver(episode.scenario)
    if solver is None:
        value, revenue = upper_bound(problem)
        return Hindsight(value, exact=False, actions=None, revenue=revenue)
    plan = solver(problem)
    return Hindsight(plan.value, exact=True, actions=episode.scenario.actions.encode(plan.moves), revenue=plan.revenue)


def solve_many(episodes: Iterable[Episode], on_episode: Callable[[], None] = lambda: None) -> list[Hindsight]:
    """What `solve` gives for each episode, on every core. `on_episode` is called in this thread, once for each."""
    solved: list[Hindsight] = []
    waiting = iter(episodes)
    for episode in waiting:
        # A slow episode stays in this thread, where Ctrl-C reaches it, and has the memory to itself.
        size = _EPISODES_PER_CORE * core_count() if _is_quick(episode) else 1
        for best in in_parallel(solve, [episode, *itertools.islice(waiting, size - 1)]):
            solved.append(best)
            on_episode()
    return solved


def _solve_until(episode: Episode, limit: int) -> Hindsight:
    """Solve the first `limit` steps. Moves after the last auction can only cost, so the plan stays there."""
    scenario = episode.scenario
    auctions, spare_steps = divmod(limit, scenario.moves_per_auction)
    stays = scenario.actions.encode(np.zeros((spare_steps, 2), np.int64))
    if not auctions:
        return Hindsight(0.0, exact=True, actions=stays, revenue=np.zeros(0))
    best = solve(replace(episode, scenario=scenario.replace(horizon=auctions)))
    return best if best.actions is None else replace(best, actions=np.concatenate([best.actions, stays]))


def _count_calls(episode: Episode, problem: Problem) -> int:
    """Of a user's auction, at most: one for each supply within reach and each set of users at a station."""
    stations = len(problem.start)
    changes = np.count_nonzero(episode.users["start"]) + np.count_nonzero(episode.users["end"] < problem.auctions)
    return int(min(stations + changes, stations * problem.auctions) * (problem.reach()[1].max() + 1))


def _is_quick(episode: Episode) -> bool:
    """Whether it takes about a second at most."""
    scenario = episode.scenario
    if scenario.own_auction:
        return False  # it runs as Python, so threads would only wait for each other
    problem = Problem.of(episode)
    lows, highs = problem.reach()
    reading = scenario.horizon * len(episode.users) * (int((highs - lows).max()) if lows.any() else 1)
    if scenario.stations > _QUICK_STATIONS or reading > _QUICK_READING:
        return False
    market = (scenario.network, scenario.vms, scenario.horizon)
    if not problem.limits.are_plain:
        return (count_values(*market, problem.limits) or 0) <= _QUICK_VALUES and is_quick(problem)
    if is_solvable(scenario):
        return math.prod(count_states(*market, scenario.moves_per_auction)) <= _QUICK_VALUES
    return is_quick(problem)
