"""Scores and their 95% confidence intervals.

An estimate has two sources of error: the episodes, and each agent's training seeds. Each source gives a margin (half
an interval): Student's t times the jackknife's standard error. Margins add in quadrature. The bootstrap is not used,
because with three seeds its intervals are far too narrow.

A good agent's shortfalls are rare and skewed, and then Student's interval is too narrow as well. So the episodes'
margin grows on the side of the longer tail, and a further margin allows for episodes of a kind that was not drawn.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, stdtrit

from vmshare_env.arrays import Floats, Ints
from vmshare_train.evaluate.result_types import Interval, Verdict

_TAIL = 0.025
_ROUNDING = 1e-12  # a smaller difference of scores is rounding error

# These are set by the coverage of real episodes, which benchmarks/interval_coverage.py measures.
_FADING = 1.75
_SKEW_WEIGHT = 2  # a sample understates the skewness of a long tail
_LARGEST_T = 2.3  # in the term for skewness: that of about ten items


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
    scores = _Jackknife.of(returns, optimum, groups)
    by_episodes = _skewed_margins(scores.left_out.mean(1))
    unseen = _unseen_margin(returns, optimum, groups)
    estimate = _around(scores.full.mean(), by_episodes, unseen, _margin_of_mean(scores.full))
    return capped(estimate) if _is_within(returns, optimum) else estimate


def student_ratio(numerators: Floats, denominators: Floats, groups: Ints | None = None) -> Estimate:
    """A ratio of totals with Student's interval, which allows neither for skew nor for rare episodes."""
    ratios = _Jackknife.of(numerators, denominators, groups)
    return _around(ratios.full.mean(), _margin(ratios.left_out.mean(1)), _margin_of_mean(ratios.full))


def mean(values: Floats) -> Estimate:
    """The mean of independent values, with Student's interval."""
    return student_ratio(values, np.ones(len(values)))


def difference(returns: Floats, rival_returns: Floats, optimum: Floats, groups: Ints | None = None) -> Estimate:
    """One score less another. Episodes are paired; the two agents' seeds are not, and may differ in number.

    Where the optimum is not positive, scores say nothing: the difference is then one of mean returns.
    """
    unit = 1.0
    if optimum.sum() <= 0:
        optimum = _stand_in_optimum(returns, rival_returns)
        unit = optimum[0]
    own = _Jackknife.of(returns, optimum, groups)
    rival = _Jackknife.of(rival_returns, optimum, groups)
    lead = _around(
        own.full.mean() - rival.full.mean(),
        _skewed_margins(own.left_out.mean(1) - rival.left_out.mean(1)),
        _unseen_margin(np.atleast_2d(returns).mean(0) - np.atleast_2d(rival_returns).mean(0), optimum, groups),
        _margin_of_mean(own.full),
        _margin_of_mean(rival.full),
    )
    return Estimate(*(float(unit * part) for part in lead))


def interquartile_mean(samples: Sequence[Sample]) -> Estimate:
    """The mean of the middle half of the scores of all scenarios and seeds (Agarwal et al., NeurIPS 2021)."""
    scores = [_Jackknife.of(*sample) for sample in samples]
    full = [one.full for one in scores]
    ends = np.cumsum([len(seeds) for seeds in full])
    weights = np.array([of_scenario.sum() for of_scenario in np.split(_iqm_weights(full), ends[:-1])])
    unseen = [_unseen_margin(*sample) for sample in samples]
    margins: list[Floats | float] = [weights @ unseen]
    # Scenarios may share their episodes, as in a sweep, or their seeds. So the n-th is left out of all at once.
    for count in {len(one.left_out) for one in scores}:
        left_out = [one.left_out if len(one.left_out) == count else np.tile(one.full, (count, 1)) for one in scores]
        margins.append(_skewed_margins(_iqm(left_out)))
    for count in {len(seeds) for seeds in full} - {1}:
        margins.append(_iqm_seed_margin(full, weights, count))
    estimate = _around(float(_iqm(full)), *margins)
    is_bounded = all(_is_within(sample.returns, sample.optimum) for sample in samples)
    return capped(estimate) if is_bounded else estimate


def probability_of_improvement(samples: Sequence[Sample], rivals: Sequence[Sample]) -> Estimate:
    """The probability that a random seed outscores the rival's on a random scenario. A tie counts half.

    The episodes' margin is the share of pairs of seeds whose difference is not significant. The seeds' margin is
    Clopper and Pearson's binomial one: three wins of three do not prove that every seed wins.
    """
    pairs = list(zip(samples, rivals, strict=True))
    seed_counts = [[count for one in pair if (count := len(np.atleast_2d(one.returns))) > 1] for pair in pairs]
    variance = sum(1 / min(counts) for counts in seed_counts if counts) / len(pairs) ** 2
    # With single seeds, one wrong comparison puts the truth outside the interval: hence Bonferroni's correction.
    tail = _TAIL if variance else _TAIL / len(pairs)
    value, low, high = np.mean([_win_rates(own, rival, tail) for own, rival in pairs], axis=0)
    if variance:
        trials = 1 / variance
        low = value - math.hypot(value - low, value - _clopper_pearson_low(value * trials, trials))
        high = value + math.hypot(high - value, 1 - value - _clopper_pearson_low((1 - value) * trials, trials))
    return Estimate(float(value), float(max(low, 0)), float(min(high, 1)))


def _stand_in_optimum(returns: Floats, rival_returns: Floats) -> Floats:
    """The usual size of a return, for each episode. Shares of it rank agents as their returns do."""
    size = max(np.abs(returns).mean(), np.abs(rival_returns).mean())
    return np.full(returns.shape[-1], size)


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


def _iqm_seed_margin(by_scenario: Sequence[Floats], weights: Floats, count: int) -> float:
    """The seeds' margin of the interquartile mean, for the scenarios that have `count` seeds.

    A few middle seeds can agree by chance, so it is at least the margin of the mean.
    """
    left_out = []
    for seed in range(count):
        others = [np.delete(seeds, seed) if len(seeds) == count else seeds for seeds in by_scenario]
        left_out.append(_iqm(others))
    weighted = [seeds * weight for seeds, weight in zip(by_scenario, weights, strict=True) if len(seeds) == count]
    return max(_margin(np.array(left_out)), _margin_of_mean(np.sum(weighted, axis=0)))


def _win_rates(own: Sample, rival: Sample, tail: float) -> Floats:
    """The share of pairs of seeds that `own` wins: as measured, at the least, and at the most."""
    optimum = own.optimum if own.optimum.sum() > 0 else _stand_in_optimum(own.returns, rival.returns)
    leads = []
    for mine, theirs in itertools.product(np.atleast_2d(own.returns), np.atleast_2d(rival.returns)):
        lead = _Jackknife.of(mine - theirs, optimum, own.groups)
        margins = _skewed_margins(lead.left_out[:, 0], tail), _unseen_margin(mine - theirs, optimum, own.groups, tail)
        leads.append(_around(lead.full[0], *margins))
    return (1 + np.sign(leads).mean(0)) / 2


def _clopper_pearson_low(wins: float, trials: float) -> float:
    """The lower end of the exact 95% interval of a binomial probability."""
    return float(betaincinv(wins, trials - wins + 1, _TAIL)) if wins > 0 else 0.0


def _margin(left_out: Floats, tail: float = _TAIL) -> float:
    """The jackknife's margin, from a statistic's values with each item left out in turn."""
    degrees = len(left_out) - 1
    return float(stdtrit(degrees, 1 - tail) * np.sqrt(degrees * left_out.var())) if degrees else 0.0


def _skewed_margins(left_out: Floats, tail: float = _TAIL) -> Floats:
    """The jackknife's margins below and above. The one on the side of the longer tail grows with the skewness.

    The growth is the first term of the Cornish-Fisher expansion of Student's statistic (Johnson, JASA 1978).
    """
    margin = _margin(left_out, tail)
    if margin < _ROUNDING:
        return np.full(2, margin)
    t = stdtrit(len(left_out) - 1, 1 - tail)
    # Leaving out a high value lowers the statistic, hence the sign. Few items give a t so large that it suffices.
    z = min(t, _LARGEST_T)
    growth = -_SKEW_WEIGHT * skewness(left_out) / math.sqrt(len(left_out)) * (2 * z**2 + 1) / (6 * t)
    return margin * (1 + np.maximum([-growth, growth], 0))


def _unseen_margin(returns: Floats, optimum: Floats, groups: Ints | None, tail: float = _TAIL) -> float:
    """The margin for episodes, or days, of a kind that the sample lacks."""
    returns = np.atleast_2d(returns).mean(0)
    rounding = 1e-9 * np.abs(optimum).max()
    is_one_episode_replayed = max(np.ptp(returns), np.ptp(optimum)) <= rounding
    if is_one_episode_replayed or optimum.sum() <= 0:
        return 0.0
    usual_score = np.median(returns[optimum > 0] / optimum[optimum > 0])
    deviations = np.abs(returns - usual_score * optimum)
    deviations[deviations <= rounding] = 0
    margin = _fading_rule_of_three(deviations, tail)
    if groups is None:
        return margin
    # Episodes that tie may be replays of the same few days, which say no more than those days do.
    tied_share = (np.count_nonzero(deviations == 0) - 1) / len(deviations)
    by_group = np.bincount(np.unique(groups, return_inverse=True)[1], deviations).astype(float)
    return max(margin, tied_share * _fading_rule_of_three(by_group, tail))


def _fading_rule_of_three(deviations: Floats, tail: float) -> float:
    """If none of n items deviates, a share of about 3.7 / n still may, each by a whole optimum.

    The margin fades as more items show how large deviations are. They are counted by Kish's effective number.
    """
    deviating = deviations.sum() ** 2 / (deviations**2).sum() if deviations.any() else 0
    unseen_share = 1 - tail ** (1 / len(deviations))
    return float(unseen_share / (1 + deviating) ** _FADING)


def skewness(values: Floats) -> float:
    """The third standardised moment, or 0 for equal values."""
    spread = values.std()
    return float((((values - values.mean()) / spread) ** 3).mean()) if spread else 0.0


def _margin_of_mean(values: Floats) -> float:
    return _margin((values.sum() - values) / max(len(values) - 1, 1))


def _around(value: float, *margins: Floats | float) -> Estimate:
    """`value`, with independent margins added in quadrature. A margin is one number, or one below and one above."""
    below, above = np.sqrt(sum((np.square(margin) for margin in margins), np.zeros(2)))
    return Estimate(float(value), float(value - below), float(value + above))


def _is_within(returns: Floats, optimum: Floats) -> bool:
    """Whether no return exceeds its optimum by more than rounding error."""
    return bool(np.all(returns <= optimum + 1e-6 * np.abs(optimum).max()))


def capped(score: Estimate) -> Estimate:
    """The score and its interval, cut off at 1. No true score exceeds 1, so this costs no coverage."""
    return Estimate(min(score.value, 1.0), min(score.low, 1.0), min(score.high, 1.0))


def _divide(numerator: Floats, denominator: Floats, otherwise: Floats | float = 0.0) -> Floats:
    """The quotient, or `otherwise` where the denominator is not positive: there was nothing to earn."""
    earnable = denominator > 0
    return np.where(earnable, numerator / np.where(earnable, denominator, 1), otherwise)
