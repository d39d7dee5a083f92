"""The most that anyone could earn in an episode: from its start, one move a step, knowing the future."""

import itertools
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

from vmshare_baselines.cores import core_count, in_parallel
from vmshare_baselines.optimum.bound import is_quick, upper_bound
from vmshare_baselines.optimum.exact import best_plan, count_values, is_small
from vmshare_baselines.optimum.problem import Problem
from vmshare_env.arrays import Floats, Ints
from vmshare_env.engine.episode import Episode
from vmshare_env.layers import Stack
from vmshare_env.model.scenario import Scenario

_EPISODES_PER_CORE = 4  # that are held at once
_QUICK_VALUES = 2**24
_QUICK_STATIONS = 500
_QUICK_READING = 2**28  # passes over a bid


@dataclass(frozen=True, eq=False)
class Hindsight:
    """If `exact`, playing `actions` returns `value`. Otherwise `value` is a proven upper bound.

    `revenue` is the plan's at each step. For a bound it is the relaxed plan's, and only a guide.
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
    stack = Stack.of(env)
    if caveat := stack.dropped_rules():
        warnings.warn(caveat, stacklevel=2)
    limit = stack.step_limit()
    if limit and limit < episode.scenario.horizon:
        episode = replace(episode, scenario=episode.scenario.replace(horizon=limit))
    return solve(episode)


def is_solvable(scenario: Scenario) -> bool:
    """Whether the placements are few enough for the exact recursion."""
    return is_small(scenario.stations, scenario.vms, scenario.horizon)


def solve(episode: Episode) -> Hindsight:
    problem = Problem.of(episode)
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


def _is_quick(episode: Episode) -> bool:
    """Whether it takes about a second at most."""
    scenario = episode.scenario
    problem = Problem.of(episode)
    lows, highs = problem.reach()
    reading = scenario.horizon * len(episode.users) * (int((highs - lows).max()) if lows.any() else 1)
    if scenario.stations > _QUICK_STATIONS or reading > _QUICK_READING:
        return False
    if is_solvable(scenario):
        return count_values(scenario.stations, scenario.vms, scenario.horizon) <= _QUICK_VALUES
    return is_quick(problem)
