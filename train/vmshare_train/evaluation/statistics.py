"""Scores and their 95% confidence intervals.

An estimate has two sources of error: the episodes, and each agent's training seeds. Each source gives a margin (half
an interval): Student's t times the jackknife's standard error. Margins add in quadrature. The bootstrap is not used,
because with three seeds its intervals are far too narrow.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, stdtrit

from vmshare_env.arrays import Floats, Ints
from vmshare_train.evaluation.result_types import Interval, Verdict

_TAIL = 0.025
_ROUNDING = 1e-12  # a smaller difference of scores is rounding error


class Estimate(NamedTuple):
    """An estimate with its 95% confidence interval. It is a named tuple of three floats.

    Attributes:
        value: the estimate. From `score`, it is a share of the hindsight optimum, so 1 is the most.
        low: the lower end of the interval.
        high: the upper end of the interval.
    """

    value: float
    low: float
    high: float

    @property
    def verdict(self) -> Verdict:
        """For a difference: "better" if the whole interval is above zero, "worse" if below, and otherwise "tie"."""
        if self.low > _ROUNDING:
            return "better"
        if self.high < -_ROUNDING:
            return "worse"
        return "tie"

    def interval(self) -> Interval:
        """Convert to the form that results.json holds.

        Returns:
            A dict with the keys `value`, `low` and `high`.
        """
        return {"value": self.value, "low": self.low, "high": self.high}


class Sample(NamedTuple):
    """One agent on one scenario: the arguments of `ratio`."""

    returns: Floats
    optimum: Floats
    groups: Ints


class _Jackknife(NamedTuple):
    """Each seed's score on all the episodes, and with each group of them left out."""

    full: Floats  # (seeds,)
    left_out: Floats  # (groups, seeds): without each group of episodes in turn

    @classmethod
    def of(cls, returns: Floats, optimum: Floats, groups: Ints | None) -> "_Jackknife":
        _, group = np.unique(np.arange(len(optimum)) if groups is None else groups, return_inverse=True)
        totals = np.column_stack([np.bincount(group, of_one_seed) for of_one_seed in np.atleast_2d(returns)])
        optima = np.bincount(group, optimum).astype(float)
        full = _divide(totals.sum(0), optima.sum())
        left_out = _divide(totals.sum(0) - totals, optima.sum() - optima[:, None], full)
        return cls(full, left_out)


def share(returns: Floats, optimum: Floats) -> float:
    """Total return ÷ total optimum, with no interval."""
    return float(_divide(returns.sum(), optimum.sum()))


def ratio(returns: Floats, optimum: Floats, groups: Ints | None = None) -> Estimate:
    """Total return ÷ total optimum, for `returns` of shape (seeds, episodes) and `optimum` of shape (episodes,).

    The interval covers both the seeds and the episodes. Episodes of one group, such as a day, are left out together.
    The interval is capped at 1 if no return exceeds its optimum.
    """
    estimate = _uncapped_ratio(returns, optimum, groups)
    return capped(estimate) if _is_within(returns, optimum) else estimate


def mean(values: Floats) -> Estimate:
    """The mean of independent values, with Student's interval."""
    return _uncapped_ratio(values, np.ones(len(values)), None)


def difference(returns: Floats, rival_returns: Floats, optimum: Floats, groups: Ints | None = None) -> Estimate:
    """One score less another. Episodes are paired; the two agents' seeds are not, and may differ in number."""
    own = _Jackknife.of(returns, optimum, groups)
    rival = _Jackknife.of(rival_returns, optimum, groups)
    by_episodes = _margin(own.left_out.mean(1) - rival.left_out.mean(1))
    value = own.full.mean() - rival.full.mean()
    return _around(value, by_episodes, _margin_of_mean(own.full), _margin_of_mean(rival.full))


def interquartile_mean(samples: Sequence[Sample]) -> Estimate:
    """The mean of the middle half of the scores of all scenarios and seeds (Agarwal et al., NeurIPS 2021)."""
    scores = [_Jackknife.of(*sample) for sample in samples]
    full = [one.full for one in scores]
    margins = []
    # Scenarios may share their episodes, as in a sweep, or their seeds. So the n-th is left out of all at once.
    for count in {len(one.left_out) for one in scores}:
        left_out = [one.left_out if len(one.left_out) == count else np.tile(one.full, (count, 1)) for one in scores]
        margins.append(_margin(_iqm(left_out)))
    for count in {len(seeds) for seeds in full} - {1}:
        margins.append(_iqm_seed_margin(full, count))
    estimate = _around(float(_iqm(full)), *margins)
    is_bounded = all(_is_within(sample.returns, sample.optimum) for sample in samples)
    return capped(estimate) if is_bounded else estimate


def probability_of_improvement(samples: Sequence[Sample], rivals: Sequence[Sample]) -> Estimate:
    """The probability that a random seed outscores the rival's on a random scenario. A tie counts half.

    The episodes' margin is the share of pairs of seeds whose difference is not significant. The seeds' margin is
    Clopper and Pearson's binomial one: three wins of three do not prove that every seed wins.
    """
    pairs = [(_Jackknife.of(*sample), _Jackknife.of(*rival)) for sample, rival in zip(samples, rivals, strict=True)]
    seed_counts = [[len(one.full) for one in pair if len(one.full) > 1] for pair in pairs]
    variance = sum(1 / min(counts) for counts in seed_counts if counts) / len(pairs) ** 2
    # With single seeds, one wrong comparison puts the truth outside the interval: hence Bonferroni's correction.
    tail = _TAIL if variance else _TAIL / len(pairs)
    value, low, high = np.mean([_win_rates(own, rival, tail) for own, rival in pairs], axis=0)
    if variance:
        trials = 1 / variance
        low = value - math.hypot(value - low, value - _clopper_pearson_low(value * trials, trials))
        high = value + math.hypot(high - value, 1 - value - _clopper_pearson_low((1 - value) * trials, trials))
    return Estimate(float(value), float(max(low, 0)), float(min(high, 1)))


def _uncapped_ratio(returns: Floats, optimum: Floats, groups: Ints | None) -> Estimate:
    scores = _Jackknife.of(returns, optimum, groups)
    return _around(scores.full.mean(), _margin(scores.left_out.mean(1)), _margin_of_mean(scores.full))


def _iqm(by_scenario: Sequence[Floats]) -> Floats:
    """The interquartile mean along the last axis, the seeds. Each scenario weighs the same."""
    scores = np.concatenate(by_scenario, axis=-1)
    return (scores * _iqm_weights(by_scenario)).sum(-1)


def _iqm_weights(by_scenario: Sequence[Floats]) -> Floats:
    """Each score's weight in the interquartile mean: twice the part of its mass that lies between the quartiles."""
    counts = np.array([scores.shape[-1] for scores in by_scenario])
    order = np.concatenate(by_scenario, axis=-1).argsort(-1)
    masses = np.repeat(1 / (counts * len(counts)), counts)[order]
    ends = masses.cumsum(-1)
    weights = 2 * (ends.clip(0.25, 0.75) - (ends - masses).clip(0.25, 0.75))
    return np.take_along_axis(weights, order.argsort(-1), axis=-1)


def _iqm_seed_margin(by_scenario: Sequence[Floats], count: int) -> float:
    """The seeds' margin of the interquartile mean, for the scenarios that have `count` seeds.

    A few middle seeds can agree by chance, so it is at least the margin of the mean.
    """
    left_out = []
    for seed in range(count):
        others = [np.delete(seeds, seed) if len(seeds) == count else seeds for seeds in by_scenario]
        left_out.append(_iqm(others))
    ends = np.cumsum([len(seeds) for seeds in by_scenario])
    weights = np.split(_iqm_weights(by_scenario), ends[:-1])
    weighted = [seeds * weight.sum() for seeds, weight in zip(by_scenario, weights, strict=True) if len(seeds) == count]
    return max(_margin(np.array(left_out)), _margin_of_mean(np.sum(weighted, axis=0)))


def _win_rates(own: _Jackknife, rival: _Jackknife, tail: float) -> list[float]:
    """The share of pairs of seeds that `own` wins: as measured, at the least, and at the most."""
    leads = np.subtract.outer(own.full, rival.full)
    margins = np.array([[_margin(mine - theirs, tail) for theirs in rival.left_out.T] for mine in own.left_out.T])
    return [(1 + np.sign(lead).mean()) / 2 for lead in (leads, leads - margins, leads + margins)]


def _clopper_pearson_low(wins: float, trials: float) -> float:
    """The lower end of the exact 95% interval of a binomial probability."""
    return float(betaincinv(wins, trials - wins + 1, _TAIL)) if wins > 0 else 0.0


def _margin(left_out: Floats, tail: float = _TAIL) -> float:
    """The jackknife's margin, from a statistic's values with each item left out in turn."""
    degrees_of_freedom = len(left_out) - 1
    if not degrees_of_freedom:
        return 0.0
    return float(stdtrit(degrees_of_freedom, 1 - tail) * np.sqrt(degrees_of_freedom * left_out.var()))


def _margin_of_mean(values: Floats) -> float:
    return _margin((values.sum() - values) / max(len(values) - 1, 1))


def _around(value: float, *margins: float) -> Estimate:
    """`value`, with independent margins added in quadrature."""
    margin = math.hypot(*margins)
    return Estimate(float(value), float(value - margin), float(value + margin))


def _is_within(returns: Floats, optimum: Floats) -> bool:
    """Whether no return exceeds its optimum by more than rounding error."""
    return bool(np.all(returns <= optimum + 1e-6 * np.abs(optimum).max()))


def capped(score: Estimate) -> Estimate:
    """The score and its interval, cut off at 1. No true score exceeds 1, so this costs no coverage."""
    return Estimate(min(score.value, 1.0), min(score.low, 1.0), min(score.high, 1.0))


def _divide(numerator: Floats, denominator: Floats, otherwise: Floats | float = 0.0) -> Floats:
    """The quotient, or `otherwise` where the denominator is not positive: there was nothing to earn."""
    earnable = denominator > 0
    safe_denominator = np.where(earnable, denominator, 1)
    return np.where(earnable, numerator / safe_denominator, otherwise)
