"""What is measured in each episode. Every file and table of results takes its columns from `METRICS`."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from vmshare_baselines.protocol.rollout import EpisodeTotals
from vmshare_env.arrays import Floats, Ints
from vmshare_train.evaluation.result_types import Interval, MetricMeans
from vmshare_train.evaluation.statistics import student_ratio

_UNLIMITED = (-math.inf, math.inf)
_NOT_NEGATIVE = (0, math.inf)
_SHARE = (0, 1)


@dataclass(frozen=True)
class Metric:
    """A column of episodes.csv, whose mean appears in the summaries."""

    key: str  # in JSON and CSV, and the heading in tables
    format: Callable[[float], str]
    read: Callable[[EpisodeTotals], Floats | Ints | None]  # one value for each episode, or None if the record lacks it
    limits: tuple[float, float] = _UNLIMITED  # at which its interval is cut off


def _money(amount: float) -> str:
    """Five significant digits, but never an exponent for a large sum."""
    return f"{amount:#,.5g}" if abs(amount) < 1e4 else f"{amount:,.0f}"


def _of_users(key: str, format: Callable[[float], str], limits: tuple[float, float] = _UNLIMITED) -> Metric:
    return Metric(key, format, lambda record: getattr(record.service, key, None), limits)


SCORE_METRICS = (
    Metric("return", _money, lambda record: record.returns),
    Metric("revenue", _money, lambda record: record.revenue),
    Metric("cost", _money, lambda record: record.cost, _NOT_NEGATIVE),
    Metric("migrations", "{:.1f}".format, lambda record: record.migrations.astype(int), _NOT_NEGATIVE),
)
USER_METRICS = (
    _of_users("served", "{:.1%}".format, _SHARE),
    _of_users("utilisation", "{:.1%}".format, _SHARE),
    _of_users("surplus", _money),
    _of_users("fairness", "{:.3f}".format, _SHARE),
)
METRICS = (*SCORE_METRICS, *USER_METRICS)


def metric_means(seeds: Sequence[EpisodeTotals]) -> MetricMeans:
    """The metrics of an agent's row, each a mean over its seeds and episodes, or None if any seed lacks it."""
    means = {}
    for metric in METRICS:
        values = [of_seed for record in seeds if (of_seed := metric.read(record)) is not None]
        means[metric.key] = float(np.mean(values)) if len(values) == len(seeds) else None
    return cast(MetricMeans, means)


def metric_interval(metric: Metric, seeds: Sequence[EpisodeTotals], groups: Ints) -> Interval | None:
    """The metric's mean with Student's interval over seeds and groups of episodes, or None if any seed lacks it."""
    values = [metric.read(record) for record in seeds]
    if any(of_seed is None for of_seed in values):
        return None
    mean = student_ratio(np.array(values, float), np.ones(len(groups)), groups)
    value, low, high = np.clip(mean, *metric.limits).tolist()
    return {"value": value, "low": low, "high": high}


def by_episode(metric: Metric, record: EpisodeTotals) -> list[float | None]:
    """The metric's value in each episode, or None for each if the record lacks it."""
    values = metric.read(record)
    if values is None:
        return [None] * len(record.revenue)
    return list(values.tolist())


def mean_of(row: MetricMeans, key: str) -> float | None:
    """The mean of the metric `key` in an agent's row, or None if the row lacks it."""
    return cast(Mapping[str, float | None], row).get(key)
