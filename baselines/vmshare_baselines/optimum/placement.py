"""The best placement for one set of revenue curves."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from vmshare_env.arrays import Curves, Floats, Placements
from vmshare_env.checks import MAX_MONEY, floats
from vmshare_env.kernel.jit import compiled


class Best(NamedTuple):
    placement: Placements
    revenue: float


def checked_curves(curves: ArrayLike) -> Curves:
    array = np.ascontiguousarray(floats("curves", curves))
    if array.ndim != 2 or not array.size:
        raise ValueError(f"curves must have shape (stations, VMs + 1), not {array.shape}")
    if not (np.abs(array) <= MAX_MONEY).all():
        raise ValueError("curves must be finite")
    return array


def best_placement(curves: ArrayLike) -> Best:
    """The placement of all V VMs that maximises Σ φ_k(v_k), for `curves` of shape (K, V + 1). Exact.

    The curves may have any form: this is a knapsack recursion over stations.
    """
    curves = checked_curves(curves)
    best = best_totals(curves)
    left = curves.shape[1] - 1
    placement = np.zeros(len(curves), np.int64)
    for k in reversed(range(len(curves))):
        placement[k] = np.argmax(curves[k, : left + 1] + best[k, left::-1])
        left -= placement[k]
    return Best(placement, float(best[-1, -1]))


@compiled
def best_totals(curves: Curves) -> Floats:
    """`[k, v]` is the most that the first k stations earn with exactly v VMs."""
    stations, width = curves.shape
    best = np.full((stations + 1, width), -np.inf)
    best[0, 0] = 0
    for k in range(stations):
        # Along a curve's flat tail one running maximum does for all supplies, so V² becomes V × demand.
        flat = width - 1
        while flat > 0 and curves[k, flat - 1] == curves[k, -1]:
            flat -= 1
        running = -np.inf
        for total in range(flat, width):
            running = max(running, best[k, total - flat])
            best[k + 1, total] = running + curves[k, -1]
        for here in range(flat):
            for total in range(here, width):
                best[k + 1, total] = max(best[k + 1, total], best[k, total - here] + curves[k, here])
    return best
