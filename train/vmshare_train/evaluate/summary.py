"""A benchmark's statistics over all its scenarios."""

from collections.abc import Iterable, Sequence

from vmshare_train.evaluate.outcomes import joint_label
from vmshare_train.evaluate.replay import Measured
from vmshare_train.evaluate.result_types import BenchmarkScenario, OverallRow, ScenarioResults
from vmshare_train.evaluate.results import returns_of, without_rounding
from vmshare_train.evaluate.statistics import Sample, interquartile_mean, probability_of_improvement

RIVALS = ("cmap-tuned", "planner")


def joint_labels(scenarios: Sequence[ScenarioResults]) -> dict[str, str]:
    """Each agent's label over all these scenarios, by its name."""
    rows = [row for scenario in scenarios for row in scenario["agents"]]
    return {row["name"]: joint_label(other["label"] for other in rows if other["name"] == row["name"]) for row in rows}


def overall_rows(measured: Iterable[Measured], scenarios: Sequence[BenchmarkScenario]) -> list[OverallRow]:
    """A row for each agent that played every scenario."""
    samples: dict[str, list[Sample]] = {}
    for eval_set, optimal_returns, outcomes, _ in measured:
        optimal = without_rounding(eval_set, optimal_returns, outcomes)
        for agent, seeds in outcomes.items():
            samples.setdefault(agent, []).append(Sample(returns_of(seeds), optimal.optimum, optimal.groups))
    labels = joint_labels(scenarios)
    rivals = [rival for rival in RIVALS if rival in samples]
    return [
        {
            "name": agent,
            "label": labels[agent],
            "interquartile_mean": interquartile_mean(own).interval(),
            "probability_of_improvement": {
                rival: probability_of_improvement(own, samples[rival]).interval() for rival in rivals if rival != agent
            },
        }
        for agent, own in samples.items()
        if len(own) == len(scenarios)
    ]
