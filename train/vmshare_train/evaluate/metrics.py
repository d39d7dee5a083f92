"""What is measured in each episode, and over its course. Every table of results takes its columns from `METRICS`."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from vmshare_baselines.protocol import Purpose, sampled_auctions, sampled_stations
from vmshare_env.arrays import Floats, Ints
from vmshare_train.evaluate.evaluation_set import EvaluationSet
from vmshare_train.evaluate.outcomes import Outcome, Replayed
from vmshare_train.evaluate.result_types import Interval, MetricMeans, ScenarioResults, TimelineFacts
from vmshare_train.evaluate.statistics import student_ratio
from vmshare_train.store.identity import TUNING_SEED
from vmshare_train.store.migration import is_same_tuning

_UNLIMITED = (-math.inf, math.inf)
_NOT_NEGATIVE = (0, math.inf)
_SHARE = (0, 1)


@dataclass(frozen=True)
class Metric:
    """A column of episodes.csv, whose mean appears in the summaries."""

    key: str  # in JSON and CSV, and the heading in tables
    format: Callable[[float], str]
    read: Callable[[Replayed], Floats | Ints | None]  # one value for each episode, or None if the outcome lacks it
    limits: tuple[float, float] = _UNLIMITED  # at which its interval is cut off
    rule: str | None = None  # without which it is 0, and tables leave it out


def money(amount: float, digits: int = 5) -> str:
    """So many significant digits, but never an exponent for a large sum."""
    return f"{amount:#,.{digits}g}" if abs(amount) < 10 ** (digits - 1) else f"{amount:,.0f}"


def _of_users(key: str, format: Callable[[float], str], limits: tuple[float, float] = _UNLIMITED) -> Metric:
    return Metric(key, format, lambda outcome: getattr(outcome.record.service, key, None), limits)


def _of_lending(
    key: str, format: Callable[[float], str], read: Callable[[Replayed], Any], limits: tuple[float, float]
) -> Metric:
    def or_zeros(outcome: Replayed) -> Any:
        return np.zeros_like(outcome.record.revenue, float) if outcome.record.fees is None else read(outcome)

    return Metric(key, format, or_zeros, limits, "lending_cost")


SCORE_METRICS = (
    Metric("return", money, lambda outcome: outcome.record.returns),
    Metric("revenue", money, lambda outcome: outcome.record.revenue),
    Metric("cost", money, lambda outcome: outcome.record.cost, _NOT_NEGATIVE),
    _of_lending("lending_cost", money, lambda outcome: outcome.record.fees, _NOT_NEGATIVE),
    Metric("migrations", "{:.1f}".format, lambda outcome: outcome.record.migrations.astype(int), _NOT_NEGATIVE),
)
USER_METRICS = (
    _of_users("served", "{:.1%}".format, _SHARE),
    _of_users("utilisation", "{:.1%}".format, _SHARE),
    _of_users("surplus", money),
    _of_users("fairness", "{:.3f}".format, _SHARE),
    _of_lending("remote", "{:.1%}".format, lambda outcome: getattr(outcome.record.service, "remote", None), _SHARE),
)
METRICS = (*SCORE_METRICS, *USER_METRICS)


def own_metric(key: str) -> Metric:
    """A metric of the user's, which the replay has measured."""
    return Metric(key, money, lambda outcome: outcome.own_metrics.get(key))


def metrics_for(scenarios: Sequence[ScenarioResults], metrics: Sequence[Metric] | None = None) -> list[Metric]:
    """Those of `metrics` that need no rule, or one that any of these markets sets. By default, ours and the user's."""
    if metrics is None:
        metrics = [*METRICS, *map(own_metric, scenarios[0]["metrics"])]
    rules = {rule for results in scenarios for rule in results["scenario"]["rules"]}
    return [metric for metric in metrics if metric.rule is None or metric.rule in rules]


def metric_means(metrics: Sequence[Metric], seeds: Sequence[Replayed]) -> MetricMeans:
    """The metrics of an agent's row, each a mean over its seeds and episodes, or None if any seed lacks it."""
    means = {}
    for metric in metrics:
        values = [of_seed for outcome in seeds if (of_seed := metric.read(outcome)) is not None]
        means[metric.key] = float(np.mean(values)) if len(values) == len(seeds) else None
    return cast(MetricMeans, means)


def metric_interval(metric: Metric, seeds: Sequence[Replayed], groups: Ints) -> Interval | None:
    """The metric's mean with Student's interval over seeds and groups of episodes, or None if any seed lacks it."""
    values = [metric.read(outcome) for outcome in seeds]
    if any(of_seed is None for of_seed in values):
        return None
    mean = student_ratio(np.array(values, float), np.ones(len(groups)), groups)
    value, low, high = np.clip(mean, *metric.limits).tolist()
    return {"value": value, "low": low, "high": high}


def by_episode(metric: Metric, outcome: Replayed) -> list[float | None]:
    """The metric's value in each episode, or None for each if the outcome lacks it."""
    values = metric.read(outcome)
    if values is None:
        return [None] * len(outcome.record.revenue)
    return list(values.tolist())


def mean_of(row: MetricMeans, key: str) -> float | None:
    """The mean of the metric `key` in an agent's row, or None if the row lacks it."""
    return cast(Mapping[str, float | None], row).get(key)


def timeline_facts(
    eval_set: EvaluationSet, outcomes: Mapping[str, Sequence[Outcome]], best_unlearned: str
) -> TimelineFacts | None:
    """The course of an episode, for the agents whose stored play has it. None if `stay` is not among them."""
    timelines = {}
    for name, seeds in outcomes.items():
        recorded = [outcome.record.timeline for outcome in seeds if outcome.record.timeline]
        if len(recorded) == len(seeds):
            timelines[name] = recorded
    if "stay" not in timelines:
        return None
    returns = {name: np.mean([one.returns for one in seeds], axis=0) for name, seeds in timelines.items()}
    others = set(eval_set.baselines) - {best_unlearned, "cmap-tuned"}
    auctions = sampled_auctions(eval_set.scenario)
    stations = sampled_stations(eval_set.scenario)
    users = next(eval_set.each_episode()).users
    requested = []
    for auction in auctions:
        present = users[(users["start"] < auction) & (auction <= users["end"])]
        by_station = np.bincount(present["station"], present["vms"], eval_set.scenario.stations)
        requested.append(by_station[stations].astype(int).tolist())
    return {
        "auctions": auctions,
        "stations": stations.tolist(),
        "gain": {name: (so_far - returns["stay"]).tolist() for name, so_far in returns.items()},
        "requested": requested,
        "held": {name: seeds[0].held.tolist() for name, seeds in timelines.items() if name not in others},
    }


def score_curve(eval_set: EvaluationSet, outcome: Outcome) -> list[list[float]]:
    """Steps, and the score on tuning episodes then. It is empty if training recorded none on this market."""
    if outcome.scores:
        return [list(point) for point in outcome.scores]
    curve = outcome.training.get("tuning_curve") if outcome.training else None
    if not curve or not is_same_tuning(curve["key"], eval_set.scenario, curve["episodes"]):
        return []
    tuning_set = EvaluationSet(eval_set.scenario, curve["episodes"], TUNING_SEED, Purpose.TUNE)
    optimum = float(tuning_set.optimal_returns().optimum.mean())
    return [[steps, mean_return / optimum] for steps, mean_return in curve["returns"]] if optimum > 0 else []
