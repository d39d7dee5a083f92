"""The tables and notes of one scenario's results, which comparisons and benchmarks share."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from vmshare_train.evaluation.labels import is_generalist, method_of
from vmshare_train.evaluation.metrics import METRICS, SCORE_METRICS, USER_METRICS, Metric, mean_of
from vmshare_train.evaluation.result_types import AgentRow, Lead, LeadKey, ScenarioResults, SweptValue
from vmshare_train.report.answer import best_first, reference_name
from vmshare_train.report.document import Note, Table, interval

_LEADS: tuple[LeadKey, ...] = ("vs_cmap_tuned", "vs_best_unlearned")

METHOD = Note(
    "The hindsight optimum is the most that could be earned on the same episodes, one move a step, knowing the future. "
    "Brackets are 95% intervals over episodes and training seeds. Differences are paired by episode, and marked only "
    "where their interval excludes zero."
)


def result_tables(results: ScenarioResults) -> list[Table]:
    """The scores, the paired differences, the shares of the attainable gain, and what the users got.

    A table has no rows where the results lack its figures.
    """
    agents = results["agents"]
    scenario = results["scenario"]
    title = f"{scenario['title']}: {scenario['summary']}; {results['episodes']} episodes"
    header = ["agent", "score [95%]", *(metric.key for metric in SCORE_METRICS)]
    scores = [[agent["label"], _score(agent), *_means(agent, SCORE_METRICS)] for agent in agents]
    if any(agent["play"] for agent in agents):
        header.append("played")
        scores = [[*row, play_text(agent)] for row, agent in zip(scores, agents, strict=True)]

    # Keyed by name, so that a rival who is both gets one column.
    rivals = dict(zip(("vs cmap-tuned", f"vs {results['best_unlearned']}"), _LEADS, strict=True))
    leads = [[agent["label"], *(_lead(agent[key]) for key in rivals.values())] for agent in agents]
    labels = {agent["name"]: agent["label"] for agent in agents}
    pairs = [[labels[pair["agent"]], labels[pair["rival"]], _lead(pair)] for pair in results["differences"]]
    gains = [[agent["label"], interval(**gain, style=".1%")] for agent in agents if (gain := agent["attainable_gain"])]
    users = [[agent["label"], *_means(agent, USER_METRICS)] for agent in agents]
    has_users = any(any(row[1:]) for row in users)
    return [
        Table(title, header, scores),
        Table(f"Paired differences in {'score' if results['optimum'] > 0 else 'return'}", ["agent", *rivals], leads),
        Table("Paired differences between agents", ["agent", "vs", "difference [95%]"], pairs, keys=2),
        Table("Share of the attainable gain", ["agent", "from stay (0%) to the ceiling (100%)"], gains),
        Table("What the users got", ["agent", *(metric.key for metric in USER_METRICS)], users if has_users else []),
    ]


def ranking_table(results: ScenarioResults) -> Table:
    """The agents, best first, each with its score and its paired difference from the best baseline."""
    rows = []
    for agent in best_first(results):
        cells = _score(agent), _lead(agent["vs_best_unlearned"])
        # A narrow page wraps these cells, but never within an interval.
        rows.append([agent["label"], *(cell.replace(", ", ",\N{NO-BREAK SPACE}") for cell in cells)])
    return Table("", ["agent", "score [95%]", f"vs {results['best_unlearned']} [95%]"], rows, wraps=True)


def tuning_table(results: ScenarioResults) -> Table:
    """The grid and the chosen value of each setting that was tuned."""
    rows = [
        [agent["label"], setting, value_text(tuning["chosen"][setting]), ", ".join(map(value_text, values))]
        for agent in results["agents"]
        if (tuning := agent["tuning"])
        for setting, values in tuning["grid"].items()
    ]
    return Table("How the baselines were tuned", ["agent", "setting", "chosen", "grid"], rows)


def scores_line(scenario: str, agent: AgentRow, point: Mapping[str, SweptValue]) -> dict[str, Any]:
    """A line of scores.csv, by column."""
    line: dict[str, Any] = {"scenario": scenario, "agent": agent["name"]}
    line |= {"score": agent["score"], "low": agent["low"], "high": agent["high"]}
    line |= {metric.key: mean_of(agent, metric.key) for metric in METRICS}
    line["seconds_per_decision"] = agent["seconds_per_decision"]
    for key in _LEADS:
        line |= _columns(key, agent[key], "value", "low", "high")
    line |= {f"training_{measure}": training_cost(agent, measure) for measure in ("steps", "seconds")}
    line["play"] = agent["play"]
    line["shaping"] = "unknown" if agent["shaping"] is None else agent["shaping"]
    line["attainable_gain"] = agent["attainable_gain"] and agent["attainable_gain"]["value"]
    line["label"] = agent["label"]
    line["privileged_margins"] = agent["privileged_margins"]
    for metric in METRICS:
        line |= _columns(metric.key, agent["intervals"][metric.key], "low", "high")
    for setting, value in point.items():
        column = f"sweep.{setting}" if setting in line else setting
        line[column] = "None" if value is None else value
    return line


def training_cost(agent: AgentRow, measure: str) -> float:
    """The mean steps or seconds of training over the agent's seeds, or 0 if they are not known."""
    costs: list[Any] = [cost for run in agent["training"] if (cost := run.get(measure)) is not None]
    return float(np.mean(costs)) if costs else 0.0


def play_text(agent: AgentRow) -> str:
    """How the agent chose its actions. The stored word "greedy" is not printed, since it also names a baseline."""
    return (agent["play"] or "").replace("greedy", "likeliest action")


def training_notes(results: ScenarioResults) -> list[str]:
    """By which method the agents were trained, and which of them had privileged information in training."""
    labels_of: dict[str, list[str]] = {}
    for agent in results["agents"]:
        ways = [_method_text(method) for method in dict.fromkeys(map(method_of, agent["training"])) if method]
        for run in filter(is_generalist, agent["training"][:1]):
            ways.append(f"as a generalist, on {run['scenario']['summary']}")
        if agent["shaping"]:
            ways.append("with reward shaping that reads the future of training episodes")
        if agent["privileged_margins"]:
            ways.append("by regression on true margins that the policy cannot see")
        for way in ways:
            labels_of.setdefault(way, []).append(agent["label"])
    sentences = [f"Trained {way}: {', '.join(labels)}." for way, labels in labels_of.items()]
    if unknown := [agent["label"] for agent in results["agents"] if agent["shaping"] is None]:
        sentences.append(f"Whether training used reward shaping is unknown: {', '.join(unknown)}.")
    return sentences


def ceiling_notes(results: ScenarioResults) -> list[str]:
    ceiling = results["ceiling"]
    if not ceiling:
        return []
    notes = [
        f"The ceiling is {interval(ceiling['value'], ceiling['low'], ceiling['high'])}, "
        f"and a policy that sees every bid scores {ceiling['greedy']:.4f} ({ceiling['command']})."
    ]
    if results["scenario"]["lookahead"] == 0:
        notes.append("The ceiling is that of agents who see the bids, so for blind ones it is loose.")
    return notes


def definitions(scenarios: Sequence[ScenarioResults]) -> list[Note]:
    """What the figures of these scenarios' tables mean."""
    reference = " or ".join(dict.fromkeys(map(reference_name, scenarios)))
    texts = [
        f"Score = total return ÷ total {reference}. Return, revenue, cost and migrations are per episode.",
        "Served is the share of the requested VMs that were sold, and utilisation that of the pool. Surplus is "
        "bid × allocation − payment per episode. Fairness is Jain's index of the stations' served shares.",
    ]
    if any(results["ceiling"] for results in scenarios):
        texts.append(
            "A ceiling is the most that an agent can expect to score without knowing the future. "
            "It bounds a mean, so a sample of episodes may pass it by chance."
        )
    return list(map(Note, texts))


def _score(agent: AgentRow) -> str:
    return interval(agent["score"], agent["low"], agent["high"])


def _lead(lead: Lead | None) -> str:
    if lead is None:
        return ""
    numbers = interval(lead["value"], lead["low"], lead["high"], "+.4f")
    return numbers if lead["verdict"] == "tie" else f"{numbers} {lead['verdict']}"


def _means(agent: AgentRow, metrics: Iterable[Metric]) -> list[str]:
    return ["" if (mean := mean_of(agent, metric.key)) is None else metric.format(mean) for metric in metrics]


def _columns(name: str, estimate: Mapping[str, Any] | None, *parts: str) -> dict[str, Any]:
    return {f"{name}_{part}": estimate and estimate[part] for part in parts}


def _method_text(method: str) -> str:
    """Spell out a method: "fvi+ppo" gives "by fitted value iteration, then PPO"."""
    return "by " + method.upper().replace("FVI", "fitted value iteration").replace("+", ", then ")


def value_text(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)
