"""Gather a finished benchmark's jobs into its results."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from vmshare_train.benchmarking.folder import job_folder, version_caveats
from vmshare_train.benchmarking.plan import OPTIMUM, BenchmarkPlan
from vmshare_train.benchmarking.stored import read_optimal_returns, read_outcome
from vmshare_train.evaluation.labels import joint_label
from vmshare_train.evaluation.outcomes import OptimalReturns, Outcome
from vmshare_train.evaluation.result_types import Benchmark, BenchmarkScenario, OverallRow
from vmshare_train.evaluation.results import EpisodeRow, Outcomes, episode_rows, returns_of, summarise, without_rounding
from vmshare_train.evaluation.statistics import Sample, interquartile_mean, probability_of_improvement
from vmshare_train.io.storage import versions

RIVALS = ("cmap-tuned", "planner")


def gather(plan: BenchmarkPlan, out: Path, command: str) -> tuple[Benchmark, list[EpisodeRow]]:
    """The content of results.json, and the rows of episodes.csv."""
    scenarios: list[BenchmarkScenario] = []
    rows: list[EpisodeRow] = []
    samples: dict[str, list[Sample]] = {}
    for name, eval_set in plan.eval_sets.items():
        optimal_returns, outcomes = _read_scenario(plan, name, out)
        scenarios.append({"name": name, **summarise(eval_set, optimal_returns, outcomes)})
        scenarios[-1]["caveats"] += version_caveats(out)
        if plan.request.sweeps:
            point = plan.request.points[name]
            scenarios[-1]["market"] = point.market
            scenarios[-1]["point"] = point.json_values()
        rows += [(name, *row) for row in episode_rows(eval_set, optimal_returns, outcomes)]
        for agent, seeds in outcomes.items():
            sample = Sample(returns_of(seeds), optimal_returns.optimum, optimal_returns.groups)
            samples.setdefault(agent, []).append(sample)
    in_every_scenario = [agent for agent in samples if len(samples[agent]) == len(scenarios)]
    labels = joint_labels(scenarios)
    sweeps = [sweep.record() for sweep in plan.request.sweeps]
    results: Benchmark = {
        "scenarios": scenarios,
        "overall": [_overall_row(agent, labels[agent], samples) for agent in in_every_scenario],
        "seeds": plan.seeds,
        "sweep": sweeps[0] if sweeps else None,
        "sweeps": sweeps,
        "suite": plan.request.suite,
        "command": command,
        "versions": versions(),
    }
    return results, rows


def joint_labels(scenarios: Sequence[BenchmarkScenario]) -> dict[str, str]:
    """Each agent's label over all these scenarios, by its name."""
    rows = [row for scenario in scenarios for row in scenario["agents"]]
    return {row["name"]: joint_label(other["label"] for other in rows if other["name"] == row["name"]) for row in rows}


def _read_scenario(plan: BenchmarkPlan, name: str, out: Path) -> tuple[OptimalReturns, Outcomes]:
    """Read the stored results of one scenario's jobs."""
    outcomes: dict[str, list[Outcome]] = {}
    for job in plan.jobs:
        if job.scenario != name:
            continue
        folder = job_folder(out, job)
        if job.agent == OPTIMUM:
            optimal_returns = read_optimal_returns(folder, job)
        else:
            outcomes.setdefault(job.agent, []).append(read_outcome(folder, job))
    return without_rounding(plan.eval_sets[name], optimal_returns, outcomes), outcomes


def _overall_row(agent: str, label: str, samples: Mapping[str, Sequence[Sample]]) -> OverallRow:
    """One agent's statistics over all scenarios."""
    own = samples[agent]
    chances = {}
    for rival in RIVALS:
        if rival != agent:
            chances[rival] = probability_of_improvement(own, samples[rival]).interval()
    return {
        "name": agent,
        "label": label,
        "interquartile_mean": interquartile_mean(own).interval(),
        "probability_of_improvement": chances,
    }
