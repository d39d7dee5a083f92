"""Turn the agents' outcomes into the numbers that are published."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias, cast

import numpy as np

from vmshare_env.arrays import Floats
from vmshare_env.model.scenario import Scenario
from vmshare_train.evaluation.entrants import BASELINES
from vmshare_train.evaluation.exam import Exam, Outcome, Yardstick
from vmshare_train.evaluation.metrics import METRICS, metric_means
from vmshare_train.evaluation.statistics import ratio, share
from vmshare_train.evaluation.types import AgentRow, ExamResults, Lead, ScenarioFacts
from vmshare_train.learning.recipe import describe

Outcomes: TypeAlias = Mapping[str, Sequence[Outcome]]  # for each agent, one outcome per seed
EpisodeRow: TypeAlias = tuple[Any, ...]  # a line of episodes.csv

EPISODE_COLUMNS = ("agent", "seed", "episode", "env_seed", "group", *(metric.key for metric in METRICS), "optimum")


def returns_of(seeds: Sequence[Outcome]) -> Floats:
    """Of shape (seeds, episodes)."""
    return np.array([outcome.record.returns for outcome in seeds])


def summarise(exam: Exam, yardstick: Yardstick, outcomes: Outcomes) -> ExamResults:
    """The content of results.json for one scenario."""
    unlearned = [name for name in outcomes if name in BASELINES]
    best_unlearned = max(unlearned, key=lambda name: returns_of(outcomes[name]).mean())
    caveats = exam.caveats()
    if not yardstick.optimum.any():
        caveats.append("Nothing can be earned: every score is 0.")
    return {
        "agents": [_agent_row(name, best_unlearned, exam, yardstick, outcomes) for name in outcomes],
        "best_unlearned": best_unlearned,
        "scenario": _scenario_facts(exam.scenario),
        "episodes": exam.episodes,
        "seed": exam.seed,
        "exact": exam.exact,
        "in_sample": exam.in_sample,
        "caveats": caveats,
        "optimum": float(yardstick.optimum.mean()),
        "optimum_revenue_by_step": yardstick.revenue_by_step.tolist(),
    }


def episode_rows(exam: Exam, yardstick: Yardstick, outcomes: Outcomes) -> list[EpisodeRow]:
    """One row of `EPISODE_COLUMNS` for each agent, seed and episode."""
    groups = yardstick.groups.tolist()
    optima = yardstick.optimum.tolist()
    rows = []
    for name, seeds in outcomes.items():
        for seed, outcome in enumerate(seeds):
            measured = [metric.read(outcome.record).tolist() for metric in METRICS]
            for episode, values in enumerate(zip(groups, *measured, optima, strict=True)):
                env_seed = exam.first_seed + episode
                rows.append((name, seed, episode, env_seed, *values))
    return rows


def _agent_row(name: str, best_unlearned: str, exam: Exam, yardstick: Yardstick, outcomes: Outcomes) -> AgentRow:
    seeds = outcomes[name]
    records = [outcome.record for outcome in seeds]
    returns = returns_of(seeds)
    score = ratio(returns, yardstick.optimum, yardstick.groups)
    revenue_by_step = np.mean([record.revenue_by_step for record in records], axis=0)
    held_by_station = np.mean([record.held_by_station for record in records], axis=0)
    seconds = np.mean([record.seconds for record in records])
    decisions = exam.episodes * exam.scenario.horizon
    return {
        "name": name,
        "score": score.value,
        "low": score.low,
        "high": score.high,
        "vs_cmap_tuned": _lead(name, "cmap-tuned", yardstick, outcomes),
        "vs_best_unlearned": _lead(name, best_unlearned, yardstick, outcomes),
        **metric_means(records),
        "revenue_by_step": revenue_by_step.tolist(),
        "held_by_station": held_by_station.tolist(),
        "seconds_per_decision": float(seconds / decisions),
        "seed_scores": [share(of_one_seed, yardstick.optimum) for of_one_seed in returns],
        "tuning": seeds[0].tuning,
        "training": [outcome.training for outcome in seeds if outcome.training],
    }


def _lead(name: str, rival: str, yardstick: Yardstick, outcomes: Outcomes) -> Lead | None:
    if name == rival:
        return None
    differences = returns_of(outcomes[name]) - returns_of(outcomes[rival])
    lead = ratio(differences, yardstick.optimum, yardstick.groups)
    return {**lead.interval(), "verdict": lead.verdict}


def _scenario_facts(scenario: Scenario) -> ScenarioFacts:
    facts = {**describe(scenario), "labels": scenario.labels, "notes": scenario.demand.notes}
    return cast(ScenarioFacts, facts)
