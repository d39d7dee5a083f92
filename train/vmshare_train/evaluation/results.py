"""Turn the agents' outcomes into the numbers that are published."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from vmshare_env.arrays import Array
from vmshare_train.evaluation.entrants import BASELINES
from vmshare_train.evaluation.exam import Exam, Outcome, Yardstick
from vmshare_train.evaluation.statistics import ratio, share
from vmshare_train.learning.recipe import describe

Outcomes = Mapping[str, Sequence[Outcome]]  # for each agent, one outcome per seed

EPISODE_COLUMNS = (
    "agent",
    "seed",
    "episode",
    "env_seed",
    "group",
    "return",
    "revenue",
    "cost",
    "migrations",
    "optimum",
)


def returns_of(seeds: Sequence[Outcome]) -> Array:
    return np.array([outcome.record.returns for outcome in seeds])


def summarise(exam: Exam, yardstick: Yardstick, outcomes: Outcomes) -> dict[str, Any]:
    """The content of results.json for one scenario."""
    best_unlearned = max((name for name in outcomes if name in BASELINES), key=lambda n: returns_of(outcomes[n]).mean())
    rivals = {"vs_cmap_tuned": "cmap-tuned", "vs_best_unlearned": best_unlearned}
    agents = []
    for name, seeds in outcomes.items():
        returns, records = returns_of(seeds), [outcome.record for outcome in seeds]
        score, low, high = ratio(returns, yardstick.optimum, yardstick.groups)
        row: dict[str, Any] = {"name": name, "score": score, "low": low, "high": high}
        for key, rival in rivals.items():
            lead = ratio(returns - returns_of(outcomes[rival]), yardstick.optimum, yardstick.groups)
            row[key] = {**lead._asdict(), "verdict": lead.verdict} if name != rival else None
        for key in "revenue", "cost", "migrations":
            row[key] = float(np.mean([getattr(record, key) for record in records]))
        for key in "revenue_by_step", "held_by_station":
            row[key] = np.mean([getattr(record, key) for record in records], axis=0).tolist()
        decisions = exam.episodes * exam.scenario.horizon
        row["seconds_per_decision"] = float(np.mean([record.seconds for record in records]) / decisions)
        row["seed_scores"] = [share(one, yardstick.optimum) for one in returns]
        row["tuning"], row["training"] = seeds[0].tuning, [one.training for one in seeds if one.training]
        agents.append(row)
    return {
        "agents": agents,
        "best_unlearned": best_unlearned,
        "scenario": describe(exam.scenario) | {"labels": exam.scenario.labels, "notes": exam.scenario.demand.notes},
        "episodes": exam.episodes,
        "seed": exam.seed,
        "exact": exam.exact,
        "in_sample": exam.in_sample,
        "caveats": exam.caveats() + ([] if yardstick.optimum.any() else ["Nothing can be earned: every score is 0."]),
        "optimum": float(yardstick.optimum.mean()),
        "optimum_revenue_by_step": yardstick.revenue_by_step.tolist(),
    }


def episode_rows(exam: Exam, yardstick: Yardstick, outcomes: Outcomes) -> list[tuple[Any, ...]]:
    """One row of `EPISODE_COLUMNS` for each agent, seed and episode."""
    rows = []
    for name, seeds in outcomes.items():
        for seed, outcome in enumerate(seeds):
            record = outcome.record
            columns = (yardstick.groups, record.returns, record.revenue, record.cost, record.migrations.astype(int))
            values = zip(*(column.tolist() for column in (*columns, yardstick.optimum)), strict=True)
            rows += [(name, seed, i, exam.first_seed + i, *row) for i, row in enumerate(values)]
    return rows
