"""π* ∝ exp(βΦ), the law that cMAP aims at (Theorem 1), without listing the placements."""

import heapq
import itertools
import math
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax

from vmshare_baselines.optimum.exact import count_placements
from vmshare_baselines.optimum.placement import best_totals, checked_curves, network_for, within_capacity
from vmshare_env.arrays import Floats, Placements
from vmshare_env.checks import number, numbered, placement_of, whole
from vmshare_env.kernel.jit import compiled


class Gibbs:
    """The Gibbs distribution π* ∝ exp(βΦ) over the placements of V VMs, which cMAP aims at.

    The total revenue Φ is a sum over stations, so sums over placements are convolutions: the work is O(K V²).
    At β = 0 every placement is equally likely, and `mean_revenue` is the paper's non-cooperative baseline.

    Args:
        curves: shape (K, V + 1). `[k, v]` is the revenue of station k with v VMs.
        beta: the inverse temperature β, per unit of revenue.
        capacity: the most VMs that a station can hold, as a number or one for each. Other placements have no chance.
    """

    def __init__(self, curves: ArrayLike, beta: float, capacity: ArrayLike | None = None) -> None:
        self._curves = checked_curves(curves)
        self.beta = number("beta", beta)
        self._stations = len(self._curves)
        self._vms = self._curves.shape[1] - 1
        self._network = network_for(self._curves, capacity)
        self._log_weights = within_capacity(self.beta * self._curves, self._network)
        self._before = _log_totals(self._log_weights)

    def __repr__(self) -> str:
        return f"<Gibbs(beta={self.beta:g}) over the placements of {self._vms} VMs at {self._stations} stations>"

    @property
    def log_partition(self) -> float:
        """log Z = log Σ exp(βΦ)."""
        return float(self._before[-1, -1])

    @property
    def log_sum_exp(self) -> float:
        """log Z ÷ β. By Proposition 1 it lies between the best revenue and that plus `gap`."""
        return self.log_partition / self.beta if self.beta else math.inf

    @property
    def gap(self) -> float:
        """log|𝕍| ÷ β, where 𝕍 holds the legal placements. `mean_revenue` is also within this of the best revenue."""
        return self._log_placements / self.beta if self.beta else math.inf

    @cached_property
    def _log_placements(self) -> float:
        if self._network.capacity is None:
            return math.log(count_placements(self._stations, self._vms))
        return Gibbs(self._curves, 0, self._network.capacity).log_partition

    @property
    def marginals(self) -> Floats:
        """Shape (K, V + 1). `[k, v]` is the probability that station k holds v VMs."""
        return self._marginals.copy()

    @cached_property
    def _marginals(self) -> Floats:
        after = _log_totals(self._log_weights[::-1])[::-1]
        others = np.array([_log_convolve(self._before[k], after[k + 1]) for k in range(self._stations)])
        return softmax(self._log_weights + others[:, ::-1], axis=1)

    @property
    def mean_revenue(self) -> float:
        """The expected total revenue under π*."""
        return float((self.marginals * self._curves).sum())

    def probability(self, placement: ArrayLike) -> float:
        """Compute the probability of one placement.

        Args:
            placement: shape (K,), the VMs at each station, V in all.

        Returns:
            Its probability under π*.
        """
        held = placement_of(placement, numbered(self._stations), self._vms)
        # Summed in the order of the recursion, so that rounding cannot lift it above log Z.
        log_weight = self._log_weights[range(self._stations), held].cumsum()[-1]
        return math.exp(log_weight - self.log_partition)

    def most_likely(self, count: int = 5) -> list[tuple[tuple[int, ...], float]]:
        """List the likeliest placements.

        Args:
            count: how many, at most.

        Returns:
            Pairs of a placement and its probability, likeliest first.
        """
        count = whole("count", count, 1)
        curves = within_capacity(self._curves, self._network)
        best = best_totals(curves)
        found: list[tuple[int, ...]] = []
        # Best-first search from the last station: (revenue given up, stations to go, VMs left, their holdings).
        frontier: list[tuple[float, int, int, tuple[int, ...]]] = [(0.0, self._stations, self._vms, ())]
        while frontier and len(found) < count:
            regret, to_go, left, tail = heapq.heappop(frontier)
            if to_go == 0:
                found.append(tail)
                continue
            k = to_go - 1
            revenues = curves[k, : left + 1] + best[k, left::-1]
            best_first = np.argsort(-revenues, kind="stable")[:count]
            for v in best_first[revenues[best_first] > -np.inf].tolist():
                given_up = revenues.max() - revenues[v]
                heapq.heappush(frontier, (regret + given_up, k, left - v, (v, *tail)))
        return [(placement, self.probability(placement)) for placement in found]

    def sample(self, size: int | None = None, rng: int | np.random.Generator | None = None) -> Placements:
        """Draw exact, independent samples.

        Args:
            size: the number of placements, or None for one.
            rng: a seed or a NumPy generator.

        Returns:
            Placements of shape (size, K), or one of shape (K,).
        """
        rng = np.random.default_rng(rng)
        count = 1 if size is None else whole("size", size)
        uniforms = rng.random((count, self._stations))
        placements = np.zeros(uniforms.shape, np.int64)
        left = np.full(count, self._vms)
        for k in reversed(range(self._stations)):
            for total in np.unique(left):
                which = left == total
                chances = softmax(self._log_weights[k, : total + 1] + self._before[k, total::-1])
                below = chances.cumsum()
                placements[which, k] = np.searchsorted(below, uniforms[which, k] * below[-1], "right")
            left -= placements[:, k]
        return placements[0] if size is None else placements


def _log_totals(log_weights: Floats) -> Floats:
    """`[k, v]` is log Z of the first k stations with exactly v VMs."""
    no_stations = np.where(np.arange(log_weights.shape[1]) == 0, 0, -np.inf)
    return np.array(list(itertools.accumulate(log_weights, _log_convolve, initial=no_stations)))


@compiled
def _log_convolve(first: Floats, second: Floats) -> Floats:
    result = np.empty(len(first))
    for total in range(len(first)):
        largest = -np.inf
        scaled = 0.0
        for v in range(total + 1):
            largest = max(largest, first[total - v] + second[v])
        for v in range(total + 1):
            # A term e⁴⁰ times below the largest is lost in rounding.
            below = first[total - v] + second[v] - largest
            if below > -40:
                scaled += math.exp(below)
        result[total] = largest + math.log(scaled) if scaled else largest
    return result
