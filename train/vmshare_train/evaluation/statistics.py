"""Scores and their 95% bootstrap intervals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from vmshare_env.arrays import Array

_RESAMPLES = 4000


class Estimate(NamedTuple):
    value: float
    low: float
    high: float

    @property
    def verdict(self) -> str:
        """For a difference: which side of zero its whole interval is on."""
        return "better" if self.low > 0 else "worse" if self.high < 0 else "tie"


def share(returns: Array, optimum: Array) -> float:
    """Total return ÷ total optimum, with no interval."""
    return float(_divide(returns.sum(), optimum.sum()))


def ratio(returns: Array, optimum: Array, groups: Array | None = None) -> Estimate:
    """Total return ÷ total optimum, for `returns` of shape (seeds, episodes).

    The interval covers both the seeds and the episodes. Episodes of one group, such as a day, go together.
    For a paired difference, pass the difference of two agents' returns.
    """
    totals, optima = _by_group(np.atleast_2d(returns), optimum, groups)
    rng = np.random.default_rng(0)
    value = share(totals.mean(0), optima)
    drawn = _resample(len(optima), rng)
    from_episodes = _divide(drawn @ totals.mean(0), drawn @ optima, value) - value
    from_seeds = _resample(len(totals), rng) @ _divide(totals.sum(1), optima.sum()) / len(totals) - value
    return _estimate(value, value + _widening(len(optima)) * from_episodes + _widening(len(totals)) * from_seeds)


def mean(values: Array) -> Estimate:
    return ratio(values, np.ones(len(values)))


class Sample(NamedTuple):
    """One agent on one scenario: the arguments of `ratio`."""

    returns: Array
    optimum: Array
    groups: Array


def interquartile_mean(samples: Sequence[Sample]) -> Estimate:
    """The mean of the middle half of the scores of all scenarios and seeds (Agarwal et al., NeurIPS 2021)."""
    scores = [_resampled_scores(sample, stream) for stream, sample in enumerate(samples)]
    # Repeats give each scenario the same weight, and make the count divisible into quarters.
    columns = 4 * np.lcm.reduce([one.shape[1] for one in scores])
    means = stats.trim_mean(np.hstack([one.repeat(columns // one.shape[1], 1) for one in scores]), 0.25, axis=1)
    return _estimate(means[0], means[1:])


def probability_of_improvement(samples: Sequence[Sample], rivals: Sequence[Sample]) -> Estimate:
    """How often a random seed outscores the rival on a random scenario. A tie counts half."""
    chances = []
    for stream, pair in enumerate(zip(samples, rivals, strict=True)):
        own, rival = (_resampled_scores(sample, stream) for sample in pair)
        chances.append((1 + np.sign(own[:, :, None] - rival[:, None]).mean((1, 2))) / 2)
    overall = np.mean(chances, axis=0)
    return _estimate(overall[0], overall[1:])


def _resampled_scores(sample: Sample, stream: int) -> Array:
    """Each seed's score: as measured in row 0, then resampled. Equal streams draw the same episodes."""
    totals, optima = _by_group(*sample)
    rng = np.random.default_rng(stream)
    drawn = np.vstack([np.ones(len(optima)), _resample(len(optima), rng)])
    seeds = np.vstack([np.arange(len(totals)), rng.integers(len(totals), size=(_RESAMPLES, len(totals)))])
    return np.take_along_axis(_divide(drawn @ totals.T, (drawn @ optima)[:, None]), seeds, 1)


def _by_group(returns: Array, optimum: Array, groups: Array | None) -> tuple[Array, Array]:
    if groups is None:
        return returns, optimum
    _, group = np.unique(groups, return_inverse=True)
    return np.array([np.bincount(group, row) for row in returns]), np.bincount(group, optimum)


def _resample(size: int, rng: np.random.Generator) -> Array:
    """How often each of `size` items is drawn, in each resample."""
    return rng.multinomial(size, np.full(size, 1 / size), _RESAMPLES).astype(float)


def _widening(size: int) -> float:
    """A plain bootstrap of five seeds or six days is too narrow: this stretches it to Student's t."""
    if size < 2:
        return 0.0
    return float(np.sqrt(size / (size - 1)) * stats.t.ppf(0.975, size - 1) / stats.norm.ppf(0.975))


def _divide(top: Array, bottom: Array, otherwise: float = 0.0) -> Array:
    """Where there was nothing to earn, the score is `otherwise`."""
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1), otherwise)


def _estimate(value: float, resampled: Array) -> Estimate:
    low, high = np.quantile(resampled, [0.025, 0.975])
    return Estimate(float(value), float(min(low, value)), float(max(high, value)))
