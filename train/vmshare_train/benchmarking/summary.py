"""Gather a finished benchmark's jobs into its results."""

from pathlib import Path
from typing import Any

from vmshare_train.benchmarking.plan import OPTIMUM, Plan
from vmshare_train.benchmarking.runner import job_folder
from vmshare_train.benchmarking.work import read_outcome, read_yardstick
from vmshare_train.evaluation.exam import Outcome
from vmshare_train.evaluation.results import episode_rows, returns_of, summarise
from vmshare_train.evaluation.statistics import Sample, interquartile_mean, probability_of_improvement

RIVALS = ("cmap-tuned", "planner")


def gather(plan: Plan, out: Path) -> tuple[dict[str, Any], list[tuple[Any, ...]]]:
    """The content of results.json, and the rows of episodes.csv."""
    scenarios, rows = [], []
    samples: dict[str, list[Sample]] = {}
    for name, exam in plan.exams.items():
        outcomes: dict[str, list[Outcome]] = {}
        for job in plan.jobs:
            if job.scenario == name and job.agent == OPTIMUM:
                yardstick = read_yardstick(job_folder(out, job))
            elif job.scenario == name:
                outcomes.setdefault(job.agent, []).append(read_outcome(job_folder(out, job)))
        scenarios.append({"name": name, **summarise(exam, yardstick, outcomes)})
        rows += [(name, *row) for row in episode_rows(exam, yardstick, outcomes)]
        for agent, seeds in outcomes.items():
            samples.setdefault(agent, []).append(Sample(returns_of(seeds), yardstick.optimum, yardstick.groups))
    overall = [
        {
            "name": agent,
            "interquartile_mean": interquartile_mean(own)._asdict(),
            "probability_of_improvement": {
                rival: probability_of_improvement(own, samples[rival])._asdict() for rival in RIVALS if rival != agent
            },
        }
        for agent, own in samples.items()
        if len(own) == len(scenarios)
    ]
    return {"scenarios": scenarios, "overall": overall, "seeds": plan.seeds}, rows
