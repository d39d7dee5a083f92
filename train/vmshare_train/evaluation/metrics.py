"""What is measured in each episode. Every file and table of results takes its columns from `METRICS`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from vmshare_baselines.protocol.play import Record
from vmshare_env.arrays import Floats, Ints
from vmshare_train.evaluation.types import MetricMeans


@dataclass(frozen=True)
class Metric:
    """A column of episodes.csv, whose mean may also appear in the summaries."""

    key: str  # in JSON and CSV
    heading: str  # in tables
    format: Callable[[float], str]
    read: Callable[[Record], Floats | Ints]  # one value for each episode
    in_json: bool = True  # the agents' rows of results.json
    in_tables: bool = True  # the score tables and scores.csv, which are made from those rows


def _money(amount: float) -> str:
    """Five significant digits, but never an exponent for a large sum."""
    return f"{amount:#,.5g}" if abs(amount) < 1e4 else f"{amount:,.0f}"


def _count(mean: float) -> str:
    return f"{mean:.1f}"


METRICS = (
    Metric("return", "return", _money, lambda record: record.returns),
    Metric("revenue", "revenue", _money, lambda record: record.revenue),
    Metric("cost", "cost", _money, lambda record: record.cost),
    Metric("migrations", "migrations", _count, lambda record: record.migrations.astype(int)),
)
TABLE_METRICS = tuple(metric for metric in METRICS if metric.in_tables)


def metric_means(seeds: Sequence[Record]) -> MetricMeans:
    """The metrics of an agent's row, each a mean over its seeds and episodes."""
    means = {}
    for metric in METRICS:
        if metric.in_json:
            values = [metric.read(record) for record in seeds]
            means[metric.key] = float(np.mean(values))
    return cast(MetricMeans, means)


def mean_of(row: MetricMeans, key: str) -> float:
    return cast(Mapping[str, float], row)[key]
