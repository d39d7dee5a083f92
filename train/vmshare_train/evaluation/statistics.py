"""Scores and their 95% bootstrap intervals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from vmshare_env.arrays import Floats, Ints
from vmshare_train.evaluation.types import Interval, Verdict

_RESAMPLES = 4000


class Estimate(NamedTuple):
    value: float
    low: float
    high: float

    @property
    def verdict(self) -> Verdict:
        """For a difference: which side of zero its whole interval is on."""
        if self.low > 0:
            return "better"
        if self.high < 0:
            return "worse"
        return "tie"

    def interval(self) -> Interval:
        """As results.json holds it."""
        return {"value": self.value, "low": self.low, "high": self.high}


def share(returns: Floats, optimum: Floats) -> float:
    """Total return ÷ total optimum, with no interval."""
    return float(_divide(returns.sum(), optimum.sum()))


def ratio(returns: Floats, optimum: Floats, groups: Ints | None = None) -> Estimate:
    """Total return ÷ total optimum, for `returns` of shape (seeds, episodes).

    The interval covers both the seeds and the episodes. Episodes of one group, such as a day, go together.
    For a paired difference, pass the difference of two agents' returns.
    """
    totals, optima = _by_group(np.atleast_2d(returns), optimum, groups)
    seed_count = len(totals)
    group_count = len(optima)
    group_returns = totals.mean(0)
    value = share(group_returns, optima)
    rng = np.random.default_rng(0)

    drawn_groups = _resample(group_count, rng)
    group_errors = _divide(drawn_groups @ group_returns, drawn_groups @ optima, value) - value

    seed_scores = _divide(totals.sum(1), optima.sum())
    drawn_seeds = _resample(seed_count, rng)
    seed_errors = drawn_seeds @ seed_scores / seed_count - value

    resampled = value + _widening(group_count) * group_errors + _widening(seed_count) * seed_errors
    return _estimate(value, resampled)


def mean(values: Floats) -> Estimate:
    return ratio(values, np.ones(len(values)))


class Sample(NamedTuple):
    """One agent on one scenario: the arguments of `ratio`."""

    returns: Floats
    optimum: Floats
    groups: Ints


def interquartile_mean(samples: Sequence[Sample]) -> Estimate:
    """The mean of the middle half of the scores of all scenarios and seeds (Agarwal et al., NeurIPS 2021)."""
    by_scenario = [_resampled_scores(sample, stream) for stream, sample in enumerate(samples)]
    # Repeats give each scenario the same weight, and make the count divisible into quarters.
    seed_counts = [scores.shape[1] for scores in by_scenario]
    columns = 4 * np.lcm.reduce(seed_counts)
    repeated = [scores.repeat(columns // scores.shape[1], axis=1) for scores in by_scenario]
    means = stats.trim_mean(np.hstack(repeated), 0.25, axis=1)
    return _estimate(means[0], means[1:])


def probability_of_improvement(samples: Sequence[Sample], rivals: Sequence[Sample]) -> Estimate:
    """How often a random seed outscores the rival on a random scenario. A tie counts half."""
    chances = []
    for stream, (sample, rival) in enumerate(zip(samples, rivals, strict=True)):
        own_scores = _resampled_scores(sample, stream)
        rival_scores = _resampled_scores(rival, stream)
        # For each pair of seeds: 1 for a win, 0 for a tie, -1 for a loss.
        duels = np.sign(own_scores[:, :, None] - rival_scores[:, None])
        chances.append((1 + duels.mean((1, 2))) / 2)
    overall = np.mean(chances, axis=0)
    return _estimate(overall[0], overall[1:])


def _resampled_scores(sample: Sample, stream: int) -> Floats:
    """Each seed's score: as measured in row 0, then resampled. Equal streams draw the same episodes."""
    totals, optima = _by_group(*sample)
    seed_count = len(totals)
    group_count = len(optima)
    rng = np.random.default_rng(stream)

    drawn_groups = _resample(group_count, rng)
    weights = np.vstack([np.ones(group_count), drawn_groups])
    scores = _divide(weights @ totals.T, (weights @ optima)[:, None])

    drawn_seeds = rng.integers(seed_count, size=(_RESAMPLES, seed_count))
    seeds = np.vstack([np.arange(seed_count), drawn_seeds])
    return np.take_along_axis(scores, seeds, axis=1)


def _by_group(returns: Floats, optimum: Floats, groups: Ints | None) -> tuple[Floats, Floats]:
    """Each group's total return, for every seed, and its total optimum."""
    if groups is None:
        return returns, optimum
    _, group = np.unique(groups, return_inverse=True)
    totals = [np.bincount(group, of_one_seed) for of_one_seed in returns]
    optima = np.bincount(group, optimum)
    return np.array(totals, dtype=float), np.array(optima, dtype=float)


def _resample(size: int, rng: np.random.Generator) -> Floats:
    """How often each of `size` items is drawn, in each resample."""
    equal_chances = np.full(size, 1 / size)
    return rng.multinomial(size, equal_chances, _RESAMPLES).astype(float)


def _widening(size: int) -> float:
    """A plain bootstrap of five seeds or six days is too narrow: this stretches it to Student's t."""
    if size < 2:
        return 0.0
    bessel = np.sqrt(size / (size - 1))
    return float(bessel * stats.t.ppf(0.975, size - 1) / stats.norm.ppf(0.975))


def _divide(top: Floats, bottom: Floats, otherwise: float = 0.0) -> Floats:
    """Where there was nothing to earn, the score is `otherwise`."""
    earnable = bottom > 0
    safe_bottom = np.where(earnable, bottom, 1)
    return np.where(earnable, top / safe_bottom, otherwise)


def _estimate(value: float, resampled: Floats) -> Estimate:
    low, high = np.quantile(resampled, [0.025, 0.975])
    return Estimate(float(value), float(min(low, value)), float(max(high, value)))
