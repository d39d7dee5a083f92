"""Where the users stay and only PUFF's split is drawn, the best penalty is found by recursion, and not learnt.

No step tells of the next, so a whole placement's worth is its mean over the next step's redraws. Charged as luck, that
leaves hindsight nothing to gain, and the penalised optimum is the recursion's own value. A penalty by station is far
looser here, since a lucky split mostly pays through the choice of the next move.
"""

import numpy as np

from vmshare_baselines.optimum.lattice import ILLEGAL, Lattice, binding_capacity, count_placements, lattice
from vmshare_env import Episode, Scenario
from vmshare_env.arrays import Curves, Floats, Ints
from vmshare_env.demand.synthetic import Residents
from vmshare_env.kernel.jit import compiled
from vmshare_train.ceilings.features import Reader, ValueFunction
from vmshare_train.ceilings.greedy import Rules, play_greedily
from vmshare_train.ceilings.penalty import Relaxed

_MOST_MOVES = 10**12  # that are weighed in all: about five minutes


def is_memoryless(scenario: Scenario, redraws: int, episodes: int) -> bool:
    """And small enough to weigh every move from every placement, in each redraw."""
    moves = count_placements(scenario.stations, scenario.vms) * scenario.stations**2 * scenario.steps
    return isinstance(scenario.demand, Residents) and moves * redraws * episodes <= _MOST_MOVES


def relax_by_recursion(
    reader: Reader, episode: Episode, worth: ValueFunction, redraws: int, rng: np.random.Generator
) -> Relaxed:
    scenario = reader.scenario
    rules = Rules.of(scenario)
    states = lattice(scenario.stations, scenario.vms, binding_capacity(rules.most, scenario.vms))
    books = reader.books(episode)
    snapshots = reader.snapshots(episode)
    play = play_greedily(worth(books), episode.start, rules)

    later: Floats = np.zeros(len(states.placements))
    luck = 0.0
    for step in range(scenario.horizon - 1, 0, -1):
        redrawn = reader.redrawn(episode, snapshots.repeated(step - 1, step, redraws), rng)
        true = _mean_value(books.curves[step : step + 1], later, states, rules)
        later = _mean_value(redrawn.curves, later, states, rules)
        held = states.find(play.held[step - 1])
        luck += true[held] - later[held]
    first = _mean_value(books.curves[:1], later, states, rules)
    return Relaxed(float(first[states.find(episode.start)]), play.earned(books.curves) - luck)


def _mean_value(draws: Curves, later: Floats, states: Lattice, rules: Rules) -> Floats:
    """Of each placement before an auction's moves, over these draws of the auction."""
    revenue = np.zeros((len(later), len(draws)))
    for station, held in enumerate(states.placements.T):
        revenue += draws[:, station].T[held]
    values: Floats = revenue + later[:, None]
    costs = rules.costs[states.moves[:, 0], states.moves[:, 1]]
    for _ in range(rules.moves):
        values = _before_a_move(values, states.neighbours, costs)
    return values.mean(1)


@compiled
def _before_a_move(values: Floats, neighbours: Ints, costs: Floats) -> Floats:
    best = values.copy()
    for state in range(len(values)):
        for move in range(len(costs)):
            neighbour = neighbours[state, move]
            if neighbour != ILLEGAL:
                for draw in range(values.shape[1]):
                    best[state, draw] = max(best[state, draw], values[neighbour, draw] - costs[move])
    return best
