"""The most that anyone could earn in an episode: from its start, one move a step, knowing the future."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vmshare_baselines.optimum.bound import is_quick, upper_bound
from vmshare_baselines.optimum.exact import best_plan, count_states, is_small
from vmshare_baselines.optimum.problem import Problem
from vmshare_baselines.parallel import core_count, in_parallel
from vmshare_env.arrays import Floats, Ints
from vmshare_env.engine.episode import Episode
from vmshare_env.model.rules import SupportedRules
from vmshare_env.model.scenario import Scenario
from vmshare_env.wrapper_stack import WrapperStack

_EPISODES_PER_CORE = 4  # that are held at once
_QUICK_VALUES = 2**24
_QUICK_STATIONS = 500
_QUICK_READING = 2**28  # passes over a bid
_MANY_CALLS = 2**21  # of a user's auction: about a minute
_RULES = SupportedRules("the hindsight optimum", "capacity", "missing_links", "moves_per_auction", "own_auction")


@dataclass(frozen=True, eq=False)
class Hindsight:
    """If `exact`, playing `actions` returns `value`. Otherwise `value` is a proven upper bound.

    `actions` has an entry for each step, and `revenue` one for each auction.
    For a bound it is the relaxed plan's revenue, and only a guide.
    """

    value: float
    exact: bool
    actions: Ints | None
    revenue: Floats


def hindsight(env: Any) -> Hindsight:
    """The best return of the episode that `env` is playing, counted from its start."""
    markets = getattr(getattr(env, "unwrapped", None), "markets", None)
    if markets is None or markets.count != 1:
        raise ValueError(f"hindsight needs one VMShare environment, not {env!r:.80}")
    episode = markets.episode(0)
    stack = WrapperStack.of(env)
    if caveat := stack.ignored_wrappers_caveat():
        warnings.warn(caveat, stacklevel=2)
    limit = stack.step_limit()
    return _solve_until(episode, limit) if limit and limit < episode.scenario.steps else solve(episode)


def is_solvable(scenario: Scenario) -> bool:
    """Whether the placements are few enough for the exact recursion."""
    _RULES.check(scenario.rules)
    return is_small(scenario.network, scenario.vms, scenario.horizon, scenario.moves_per_auction)


def solve(episode: Episode) -> Hindsight:
    problem = Problem.of(episode)
    if episode.scenario.own_auction and _count_calls(episode, problem) > _MANY_CALLS:
        advice = "A capacity, or a lower vms or horizon, makes it quicker."
        warnings.warn(f"The optimum may call your auction millions of times an episode. {advice}", stacklevel=2)
    if not is_solvable(episode.scenario):
        value, revenue = upper_bound(problem)
        return Hindsight(value, exact=False, actions=None, revenue=revenue)
    plan = best_plan(problem)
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
    """Moves after the last auction within the limit can only cost, so the plan stays."""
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
    if is_solvable(scenario):
        states = count_states(scenario.network, scenario.vms, scenario.horizon, scenario.moves_per_auction)
        return math.prod(states) <= _QUICK_VALUES
    return is_quick(problem)
