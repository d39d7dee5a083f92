"""The most that anyone could earn in an episode: from its start, one move a step, knowing the future."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vmshare_baselines.optimum.bound import upper_bound
from vmshare_baselines.optimum.lattice import count_placements, lattice
from vmshare_env.arrays import Curves, Floats, Ints, Placements
from vmshare_env.engine.episode import Episode
from vmshare_env.kernel.jit import compiled
from vmshare_env.layers import Stack
from vmshare_env.model.scenario import Scenario

_MOST_MOVES = 2**19  # placements × moves
_MOST_VALUES = 2**27  # placements × steps
_STAY = -1  # in place of a move's index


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
    moves = scenario.stations * (scenario.stations - 1)
    if moves * scenario.stations > _MOST_MOVES:
        return False
    placements = count_placements(scenario.stations, scenario.vms)
    return placements * moves <= _MOST_MOVES and placements * scenario.horizon <= _MOST_VALUES


def solve_many(episodes: Iterable[Episode], on_episode: Callable[[], None] = lambda: None) -> list[Hindsight]:
    """Each episode's hindsight, in order. `on_episode` is called in this thread, once for each that is done."""
    solved = []
    for episode in episodes:
        solved.append(solve(episode))
        on_episode()
    return solved


def solve(episode: Episode) -> Hindsight:
    scenario = episode.scenario
    if not is_solvable(scenario):
        value, revenue = upper_bound(episode)
        return Hindsight(value, exact=False, actions=None, revenue=revenue)
    states = lattice(scenario.stations, scenario.vms)
    sources, destinations = states.moves.T
    costs = scenario.costs.matrix()[sources, destinations]
    revenue = np.empty((scenario.horizon, len(states.placements)))
    for steps, curves in episode.blocks(scenario.vms + 1):
        _sum_curves(curves, states.placements, revenue[steps])
    value, chosen, path = _best_path(revenue, states.neighbours, costs, states.find(episode.start))
    stays = chosen == _STAY
    moves = np.where(stays[:, None], 0, states.moves[chosen])
    revenue_on_path = revenue[np.arange(len(path)), path]
    return Hindsight(value, exact=True, actions=scenario.actions.encode(moves), revenue=revenue_on_path)


@compiled
def _sum_curves(curves: Curves, placements: Placements, revenue: Floats) -> None:
    for t in range(len(curves)):
        for s in range(len(placements)):
            total = 0.0
            for k in range(placements.shape[1]):
                total += curves[t, k, placements[s, k]]
            revenue[t, s] = total


@compiled
def _best_path(revenue: Floats, neighbours: Ints, costs: Floats, state: int) -> tuple[float, Ints, Ints]:
    """Bellman's recursion, backwards. Of equally good plans it takes the one that moves last.

    Return the plan's value from the placement `state`, and the index of its move and its placement at each step.
    """
    steps, states = revenue.shape
    chosen = np.empty((steps, states), np.int16)
    to_go = np.zeros(states)
    arriving = np.full(states + 1, -np.inf)  # an ILLEGAL neighbour indexes the extra entry
    for t in range(steps - 1, -1, -1):
        for s in range(states):
            arriving[s] = revenue[t, s] + to_go[s]
        for s in range(states):
            best = arriving[s]
            best_move = _STAY
            for m in range(len(costs)):
                value = arriving[neighbours[s, m]] - costs[m]
                if value > best:
                    best = value
                    best_move = m
            to_go[s] = best
            chosen[t, s] = best_move
    value = to_go[state]
    moves = np.empty(steps, np.int64)
    path = np.empty(steps, np.int64)
    for t in range(steps):
        moves[t] = chosen[t, state]
        if moves[t] != _STAY:
            state = neighbours[state, moves[t]]
        path[t] = state
    return value, moves, path
