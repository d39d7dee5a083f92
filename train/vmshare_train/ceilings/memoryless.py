"""The penalty by backward recursion, for markets in which the users stay and only PUFF's split is random.

The steps are then independent, so a placement's future value is its mean value over samples of the next step. With that
as the value function, the penalty cancels all gain from foresight, and the penalised optimum is the recursion's own
value. A penalty by station is far looser here, since a good split mostly pays through the choice of the next move.
"""

import numpy as np

from vmshare_baselines.optimum.lattice import ILLEGAL, Lattice, binding_capacity, count_placements, lattice
from vmshare_env import Episode, Scenario
from vmshare_env.arrays import Curves, Floats, Ints
from vmshare_env.demand.synthetic import Residents
from vmshare_env.kernel.jit import compiled
from vmshare_train.ceilings.features import StateEncoder, ValueFunction
from vmshare_train.ceilings.greedy import MoveRules, play_greedily
from vmshare_train.ceilings.penalty import PenalisedReturns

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
