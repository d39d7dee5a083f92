"""scores.csv, episodes.csv and moves.csv. In a benchmark, each row names its scenario."""

from collections.abc import Iterator, Sequence
from typing import Any

from vmshare_train.evaluate.metrics import Metric, by_episode, mean_of, metrics_for
from vmshare_train.evaluate.moves import MOVE
from vmshare_train.evaluate.outcomes import Replayed
from vmshare_train.evaluate.replay import Measured
from vmshare_train.evaluate.result_types import AgentRow, ScenarioResults
from vmshare_train.evaluate.results import without_rounding
from vmshare_train.report.document import Csv
from vmshare_train.report.tables import LEADS, training_cost

CSV_FILES = ("scores.csv", "episodes.csv", "moves.csv")


def csv_files(scenarios: Sequence[Any], measured: Sequence[Measured]) -> dict[str, Csv]:
    """The files by name. `measured` has an entry for each of the `scenarios`. Long files are made as they are read."""
    metrics = metrics_for(scenarios)
    named = ["scenario"] * ("name" in scenarios[0])
    played = [([one["name"]] if named else [], one, its) for one, its in zip(scenarios, measured, strict=True)]
    scores = score_lines(scenarios)
    columns = "agent", "seed", "episode"
    episodes = (*named, *columns, "env_seed", "group", *(metric.key for metric in metrics), "optimum", "label")
    moves = (*named, *columns, *(MOVE.names or ()), "label")
    tables = (
        Csv(list(scores[0]), (line.values() for line in scores)),
        Csv(episodes, ((*name, *row) for name, one, its in played for row in _episode_rows(one, its, metrics))),
        Csv(moves, ((*name, *row) for name, one, its in played for row in _move_rows(one, its))),
    )
    return dict(zip(CSV_FILES, tables, strict=True))


def score_lines(scenarios: Sequence[Any]) -> list[dict[str, Any]]:
    """The lines of scores.csv, by column."""
    metrics = metrics_for(scenarios)
    return [_score_line(scenario, agent, metrics) for scenario in scenarios for agent in scenario["agents"]]


def _score_line(scenario: Any, agent: AgentRow, metrics: Sequence[Metric]) -> dict[str, Any]:
    line: dict[str, Any] = {"scenario": scenario.get("name", scenario["scenario"]["title"]), "agent": agent["name"]}
    line |= {"score": agent["score"], "low": agent["low"], "high": agent["high"]}
    line |= {metric.key: mean_of(agent, metric.key) for metric in metrics}
    line["seconds_per_decision"] = agent["seconds_per_decision"]
    for key in LEADS:
        line |= _columns(key, agent[key], "value", "low", "high")
    is_baseline = agent["name"] in scenario["baselines"]
    line |= {f"training_{cost}": 0.0 if is_baseline else training_cost(agent, cost) for cost in ("steps", "seconds")}
    line["play"] = agent["play"]
    line["shaping"] = "unknown" if agent["shaping"] is None else agent["shaping"]
    line["attainable_gain"] = agent["attainable_gain"] and agent["attainable_gain"]["value"]
    line["label"] = agent["label"]
    line["privileged_margins"] = agent["privileged_margins"]
    for metric in metrics:
        line |= _columns(metric.key, agent["intervals"][metric.key], "low", "high")
    line["fork"] = agent["fork"]
    for setting, value in scenario.get("point", {}).items():
        column = f"sweep.{setting}" if setting in line else setting
        line[column] = "None" if value is None else value
    return line


def _columns(name: str, estimate: Any, *parts: str) -> dict[str, Any]:
    return {f"{name}_{part}": estimate and estimate[part] for part in parts}


def _seeds(results: ScenarioResults, measured: Measured) -> Iterator[tuple[AgentRow, int, Replayed]]:
    for agent, seeds in zip(results["agents"], measured.outcomes.values(), strict=True):
        yield from ((agent, seed, outcome) for seed, outcome in enumerate(seeds))


def _episode_rows(results: ScenarioResults, measured: Measured, metrics: Sequence[Metric]) -> Iterator[Sequence[Any]]:
    eval_set, optimal_returns, outcomes, _ = measured
    groups = optimal_returns.groups.tolist()
    optima = without_rounding(eval_set, optimal_returns, outcomes).optimum.tolist()
    for agent, seed, outcome in _seeds(results, measured):
        columns = [by_episode(metric, outcome) for metric in metrics]
        for episode, values in enumerate(zip(groups, *columns, optima, strict=True)):
            yield agent["name"], seed, episode, eval_set.first_seed + episode, *values, agent["label"]


def _move_rows(results: ScenarioResults, measured: Measured) -> Iterator[Sequence[Any]]:
    stations = results["scenario"]["labels"]
    for agent, seed, outcome in _seeds(results, measured):
        for episode, moves in enumerate(outcome.judged_moves):
            for step, source, destination, *rest in moves.tolist():
                yield agent["name"], seed, episode, step, stations[source], stations[destination], *rest, agent["label"]
