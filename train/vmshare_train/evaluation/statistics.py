"""Scores and their 95% intervals.

An estimate errs through its episodes and through each agent's training seeds. Each source gives a margin, Student's t
times the jackknife's standard error, and margins add in squares. A bootstrap of three seeds is far too narrow.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import betaincinv, stdtrit

from vmshare_env.arrays import Floats, Ints
from vmshare_train.evaluation.result_types import Interval, Verdict

_TAIL = 0.025
_ROUNDING = 1e-12  # a smaller difference of scores is none


class Estimate(NamedTuple):
    value: float
    low: float
    high: float

    @property
    def verdict(self) -> Verdict:
        """For a difference: which side of zero its whole interval is on."""
        if self.low > _ROUNDING:
            return "better"
        if self.high < -_ROUNDING:
            return "worse"
        return "tie"

    def interval(self) -> Interval:
        """As results.json holds it."""
        return {"value": self.value, "low": self.low, "high": self.high}


class Sample(NamedTuple):
    """One agent on one scenario: the arguments of `ratio`."""

    returns: Floats
    optimum: Floats
    groups: Ints


class _Scores(NamedTuple):
    """Each seed's score."""

    whole: Floats  # (seeds,)
    left_out: Floats  # (groups, seeds): without each group of episodes in turn

    @classmethod
    def of(cls, returns: Floats, optimum: Floats, groups: Ints | None) -> "_Scores":
        _, group = np.unique(np.arange(len(optimum)) if groups is None else groups, return_inverse=True)
        totals = np.column_stack([np.bincount(group, of_one_seed) for of_one_seed in np.atleast_2d(returns)])
        optima = np.bincount(group, optimum).astype(float)
        whole = _divide(totals.sum(0), optima.sum())
        left_out = _divide(totals.sum(0) - totals, optima.sum() - optima[:, None], whole)
        return cls(whole, left_out)


def share(returns: Floats, optimum: Floats) -> float:
    """Total return ÷ total optimum, with no interval."""
    return float(_divide(returns.sum(), optimum.sum()))


def ratio(returns: Floats, optimum: Floats, groups: Ints | None = None) -> Estimate:
    """Total return ÷ total optimum, for `returns` of shape (seeds, episodes).

    The interval covers both the seeds and the episodes. Episodes of one group, such as a day, go together.
    It stops at 1 if no return passes its optimum.
    """
    estimate = _uncapped_ratio(returns, optimum, groups)
    return capped(estimate) if _is_within(returns, optimum) else estimate


def mean(values: Floats) -> Estimate:
    return _uncapped_ratio(values, np.ones(len(values)), None)


def difference(returns: Floats, rival_returns: Floats, optimum: Floats, groups: Ints | None = None) -> Estimate:
    """One score less another. Episodes are paired; the two agents' seeds are not, and may differ in number."""
    own = _Scores.of(returns, optimum, groups)
    rival = _Scores.of(rival_returns, optimum, groups)
    by_episodes = _margin(own.left_out.mean(1) - rival.left_out.mean(1))
    value = own.whole.mean() - rival.whole.mean()
    return _around(value, by_episodes, _margin_of_mean(own.whole), _margin_of_mean(rival.whole))


def interquartile_mean(samples: Sequence[Sample]) -> Estimate:
    """The mean of the middle half of the scores of all scenarios and seeds (Agarwal et al., NeurIPS 2021)."""
    scores = [_Scores.of(*sample) for sample in samples]
    whole = [one.whole for one in scores]
    margins = []
    # Scenarios may share their episodes, as in a sweep, or their seeds. So the n-th is left out of all at once.
    for count in {len(one.left_out) for one in scores}:
        left_out = [one.left_out if len(one.left_out) == count else np.tile(one.whole, (count, 1)) for one in scores]
        margins.append(_margin(_middle_mean(left_out)))
    for count in {len(seeds) for seeds in whole} - {1}:
        margins.append(_seed_margin_of_middle(whole, count))
    estimate = _around(float(_middle_mean(whole)), *margins)
    is_bounded = all(_is_within(sample.returns, sample.optimum) for sample in samples)
    return capped(estimate) if is_bounded else estimate


def probability_of_improvement(samples: Sequence[Sample], rivals: Sequence[Sample]) -> Estimate:
    """How often a random seed outscores the rival on a random scenario. A tie counts half.

    The episodes' margin is the duels that they leave undecided. The seeds' is Clopper and Pearson's binomial one:
    three wins of three do not prove that every seed wins.
    """
    pairs = [(_Scores.of(*sample), _Scores.of(*rival)) for sample, rival in zip(samples, rivals, strict=True)]
    seed_counts = [[len(one.whole) for one in pair if len(one.whole) > 1] for pair in pairs]
    variance = sum(1 / min(counts) for counts in seed_counts if counts) / len(pairs) ** 2
    # With no seeds to allow for, one wrong duel spoils the interval, so the scenarios share the risk.
    tail = _TAIL if variance else _TAIL / len(pairs)
    value, low, high = np.mean([_duels_won(own, rival, tail) for own, rival in pairs], axis=0)
    if variance:
        trials = 1 / variance
        low = value - math.hypot(value - low, value - _least_chance(value * trials, trials))
        high = value + math.hypot(high - value, 1 - value - _least_chance((1 - value) * trials, trials))
    return Estimate(float(value), float(max(low, 0)), float(min(high, 1)))


def _uncapped_ratio(returns: Floats, optimum: Floats, groups: Ints | None) -> Estimate:
    scores = _Scores.of(returns, optimum, groups)
    return _around(scores.whole.mean(), _margin(scores.left_out.mean(1)), _margin_of_mean(scores.whole))


def _middle_mean(by_scenario: Sequence[Floats]) -> Floats:
    """The interquartile mean along the last axis, the seeds. Each scenario weighs the same."""
    scores = np.concatenate(by_scenario, axis=-1)
    return (scores * _middle_weights(by_scenario)).sum(-1)


def _middle_weights(by_scenario: Sequence[Floats]) -> Floats:
    counts = np.array([scores.shape[-1] for scores in by_scenario])
    order = np.concatenate(by_scenario, axis=-1).argsort(-1)
    masses = np.repeat(1 / (counts * len(counts)), counts)[order]
    ends = masses.cumsum(-1)
    weights = 2 * (ends.clip(0.25, 0.75) - (ends - masses).clip(0.25, 0.75))
    return np.take_along_axis(weights, order.argsort(-1), axis=-1)


def _seed_margin_of_middle(by_scenario: Sequence[Floats], count: int) -> float:
    """For the scenarios with `count` seeds. A few middle seeds can agree by luck, so the mean's margin is a floor."""
    left_out = []
    for seed in range(count):
        others = [np.delete(seeds, seed) if len(seeds) == count else seeds for seeds in by_scenario]
        left_out.append(_middle_mean(others))
    ends = np.cumsum([len(seeds) for seeds in by_scenario])
    weights = np.split(_middle_weights(by_scenario), ends[:-1])
    weighted = [seeds * weight.sum() for seeds, weight in zip(by_scenario, weights, strict=True) if len(seeds) == count]
    return max(_margin(np.array(left_out)), _margin_of_mean(np.sum(weighted, axis=0)))


def _duels_won(own: _Scores, rival: _Scores, tail: float) -> list[float]:
    """The share of the pairs of seeds that is won: as measured, surely, and possibly."""
    leads = np.subtract.outer(own.whole, rival.whole)
    margins = np.array([[_margin(mine - theirs, tail) for theirs in rival.left_out.T] for mine in own.left_out.T])
    return [(1 + np.sign(lead).mean()) / 2 for lead in (leads, leads - margins, leads + margins)]


def _least_chance(wins: float, trials: float) -> float:
    return float(betaincinv(wins, trials - wins + 1, _TAIL)) if wins > 0 else 0.0


def _margin(left_out: Floats, tail: float = _TAIL) -> float:
    """Half an interval, from a statistic's values without each item in turn."""
    freedom = len(left_out) - 1
    if not freedom:
        return 0.0
    return float(stdtrit(freedom, 1 - tail) * np.sqrt(freedom * left_out.var()))


def _margin_of_mean(values: Floats) -> float:
    return _margin((values.sum() - values) / max(len(values) - 1, 1))


def _around(value: float, *margins: float) -> Estimate:
    margin = math.hypot(*margins)
    return Estimate(float(value), float(value - margin), float(value + margin))


def _is_within(returns: Floats, optimum: Floats) -> bool:
    return bool(np.all(returns <= optimum + 1e-6 * np.abs(optimum).max()))


def capped(score: Estimate) -> Estimate:
    """No true score passes 1, so this costs no coverage. Only rounding can take a measured one past it."""
    return Estimate(min(score.value, 1.0), min(score.low, 1.0), min(score.high, 1.0))


def _divide(top: Floats, bottom: Floats, otherwise: Floats | float = 0.0) -> Floats:
    """Where there was nothing to earn, the score is `otherwise`."""
    earnable = bottom > 0
    safe_bottom = np.where(earnable, bottom, 1)
    return np.where(earnable, top / safe_bottom, otherwise)
