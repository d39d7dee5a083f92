"""Information relaxation with a penalty (Brown, Smith and Sun, Operations Research, 2010).

The penalty for holding v VMs at a station is their value at the true next step, less their mean value over samples of
that step. An agent that cannot see ahead pays nothing on average, whatever the value function. So the mean of the
penalised hindsight optimum bounds that agent's expected return.

The steps are then independent, so a placement's future value is its mean value over samples of the next step. With that
as the value function, the penalty cancels all gain from foresight, and the penalised optimum is the recursion's own
value. A penalty by station is far looser here, since a good split mostly pays through the choice of the next move.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vmshare_baselines.optimum.exact import ILLEGAL, Lattice, best_plan, binding_capacity, count_placements, lattice
from vmshare_baselines.optimum.problem import Problem
from vmshare_env import Episode, Scenario
from vmshare_env.arrays import Curves, Floats, Ints, Placements
from vmshare_env.demand.synthetic import Residents
from vmshare_env.kernel.jit import compiled
from vmshare_train.evaluate.statistics import mean
from vmshare_train.studies.values import MoveRules, StateEncoder, ValueFunction, next_gains, play_greedily

_CELLS = 2**18  # of curves and users, in the redraws that are held at once
_SHARE_OF_MOVE = 0.75  # below 1, because both ends of a move count its gain
_STRENGTHS = (0.0, 0.2, 0.4, 0.6, 0.8, 1.0)


class PenalisedReturns(NamedTuple):
    """An episode's returns less their penalties: the best in hindsight, and the greedy policy's."""

    optimum: float
    greedy: float

    @property
    def gap(self) -> float:
        """The duality gap. Its mean bounds any agent's expected lead over the greedy policy."""
        return self.optimum - self.greedy


def relax(encoder: StateEncoder, episode: Episode, value_fn: ValueFunction, penalty: Curves) -> PenalisedReturns:
    """Solve an episode in hindsight, and play it greedily, with `penalty` taken off its revenue curves."""
    states = encoder.states(episode)
    play = play_greedily(value_fn(states), episode.start, encoder.rules)
    shifted = states.curves - penalty

    def curves(auctions: slice, lows: Ints, width: int) -> Curves:
        supplies = np.minimum(lows[:, None] + np.arange(width), encoder.width - 1)
        return np.ascontiguousarray(np.take_along_axis(shifted[auctions], supplies[None], 2))

    problem = replace(Problem.of(episode), curves=curves, saturation=lambda: encoder.rules.most, never_falls=False)
    return PenalisedReturns(best_plan(problem).value, play.net_return(shifted))


def best_strength(
    encoder: StateEncoder, episodes: Iterable[Episode], value_fn: ValueFunction, redraws: int, rng: np.random.Generator
) -> float:
    """The multiple of the penalty that gives the smallest gap, or 0 if none clearly helps.

    Any multiple is valid. The full one may not be best, since hindsight exploits the errors of the value function.
    """
    gaps = []
    for episode in episodes:
        penalties = full_penalty(encoder, episode, value_fn, redraws, rng)
        gaps.append([relax(encoder, episode, value_fn, strength * penalties).gap for strength in _STRENGTHS])
    savings = np.array(gaps)[:, :1] - gaps
    helps = any(mean(saving).low > 0 for saving in savings.T)
    return _STRENGTHS[savings.mean(0).argmax()] if helps else 0.0


def full_penalty(
    encoder: StateEncoder, episode: Episode, value_fn: ValueFunction, redraws: int, rng: np.random.Generator
) -> Curves:
    """The penalty at strength 1: `[t, k, v]` is charged if station k holds v VMs at step t."""
    true_values = value_fn(encoder.states(episode))
    # The greedy policy's placement at step t is known by then, so the penalty may depend on it.
    held = play_greedily(true_values, episode.start, encoder.rules).held
    last_step = len(held) - 1
    penalties = np.zeros(true_values.shape)
    penalties[:-1] = _before_moving(true_values[1:], held[:-1], encoder.rules)

    snapshots = encoder.snapshots(episode)
    at_once = max(1, _CELLS // (true_values[0].size + len(snapshots.snapshot) // len(held)))
    stride = max(1, at_once // redraws)
    for first in range(0, last_step, stride):
        last = min(first + stride, last_step)
        for done in range(0, redraws, at_once):
            times = min(at_once, redraws - done)
            states = encoder.redrawn(episode, snapshots.repeated(first, last, times), rng)
            values = _before_moving(value_fn(states), np.tile(held[first:last], (times, 1)), encoder.rules)
            penalties[first:last] -= values.reshape(times, *penalties[first:last].shape).sum(0) / redraws
    return penalties


def _before_moving(values: Curves, held: Placements, rules: MoveRules) -> Curves:
    """The values with the option to move. Each station is valued as if the others held what `held` says."""
    return values + _SHARE_OF_MOVE * next_gains(values, held, rules)


_MOST_MOVES = 10**12  # that are weighed in all: about five minutes


def is_memoryless(scenario: Scenario, redraws: int, episodes: int) -> bool:
    """Whether steps are independent, and the market is small enough to try every move from every placement."""
    moves = count_placements(scenario.stations, scenario.vms) * scenario.stations**2 * scenario.steps
    return isinstance(scenario.demand, Residents) and moves * redraws * episodes <= _MOST_MOVES


def relax_by_recursion(
    encoder: StateEncoder, episode: Episode, value_fn: ValueFunction, redraws: int, rng: np.random.Generator
) -> PenalisedReturns:
    """An episode's penalised returns. `value_fn` guides only the greedy policy, and plays no part in the penalty."""
    scenario = encoder.scenario
    grid = lattice(scenario.stations, scenario.vms, binding_capacity(encoder.rules.most, scenario.vms))
    states = encoder.states(episode)
    snapshots = encoder.snapshots(episode)
    play = play_greedily(value_fn(states), episode.start, encoder.rules)

    later: Floats = np.zeros(len(grid.placements))
    penalty = 0.0
    for step in range(scenario.horizon - 1, 0, -1):
        redrawn = encoder.redrawn(episode, snapshots.repeated(step - 1, step, redraws), rng)
        true = _mean_value(states.curves[step : step + 1], later, grid, encoder.rules)
        later = _mean_value(redrawn.curves, later, grid, encoder.rules)
        held = grid.find(play.held[step - 1])
        penalty += true[held] - later[held]
    first = _mean_value(states.curves[:1], later, grid, encoder.rules)
    return PenalisedReturns(float(first[grid.find(episode.start)]), play.net_return(states.curves) - penalty)


def _mean_value(draws: Curves, later: Floats, grid: Lattice, rules: MoveRules) -> Floats:
    """Each placement's value before an auction's moves, averaged over `draws`. `later` is its value afterwards."""
    revenue = np.zeros((len(later), len(draws)))
    for station, held in enumerate(grid.placements.T):
        revenue += draws[:, station].T[held]
    values: Floats = revenue + later[:, None]
    costs = rules.costs[grid.moves[:, 0], grid.moves[:, 1]]
    for _ in range(rules.moves):
        values = _before_a_move(values, grid.neighbours, costs)
    return values.mean(1)


@compiled
def _before_a_move(values: Floats, neighbours: Ints, costs: Floats) -> Floats:
    """One Bellman backup: for each placement and draw, the value of the best move or of staying."""
    best = values.copy()
    for state in range(len(values)):
        for move in range(len(costs)):
            neighbour = neighbours[state, move]
            if neighbour != ILLEGAL:
                for draw in range(values.shape[1]):
                    best[state, draw] = max(best[state, draw], values[neighbour, draw] - costs[move])
    return best
