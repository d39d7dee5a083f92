"""Choose a run: several VMs that go from one station to another, one at each step.

Revenue curves are not concave, so a run can pay although its first move does not.
"""

import numpy as np

from vmshare_baselines.moves.selection import improve
from vmshare_baselines.tuning.batching import Setting
from vmshare_env import Observation
from vmshare_env.arrays import Floats, Moves
from vmshare_env.kernel.jit import compiled
from vmshare_env.model.costs import Costs


def best_runs(
    window: Floats, seen: Observation, threshold: Setting, cost_weight: Setting, costs: Costs
) -> tuple[Moves, Floats]:
    """In each market, the first move of the run with the best mean gain per VM, and that gain.

    `window` holds the values of the VMs below and above each holding, (N, K, 2 × the longest run). Gains are net of
    `cost_weight` × the cost. Where none is above `threshold`, the move is to stay, and its gain is the threshold.
    """
    markets = len(window)
    held = seen.held
    movable = seen.movable
    cost_weights = np.full(markets, cost_weight, float)
    moves = np.zeros((markets, 2), np.int64)
    best = np.full(markets, threshold, float)
    for run in range(1, window.shape[2] // 2 + 1):
        send, take = seen.scenario.network.restrict(held, *mean_changes(window, run), vms=run, movable=movable)
        improve(moves, best, send, take, cost_weights, costs)
    return moves, best


@compiled
def mean_changes(window: Floats, run: int) -> tuple[Floats, Floats]:
    """Each station's change in value per VM if it sends `run` VMs, and if it takes them."""
    markets, stations, width = window.shape
    reach = width // 2
    send = np.empty((markets, stations))
    take = np.empty((markets, stations))
    for n in range(markets):
        for k in range(stations):
            loss = gain = 0.0
            for m in range(run):
                loss += window[n, k, reach - 1 - m]
                gain += window[n, k, reach + m]
            send[n, k] = -loss / run
            take[n, k] = gain / run
    return send, take
