"""Turn the agents' outcomes into the numbers that are published."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias, cast

import numpy as np

from vmshare_env import Demand, Scenario
from vmshare_env.arrays import Floats
from vmshare_train.evaluation.evaluation_set import EvaluationSet
from vmshare_train.evaluation.labels import had_privileged_margins, label_of
from vmshare_train.evaluation.metrics import METRICS, by_episode, metric_interval, metric_means
from vmshare_train.evaluation.outcomes import OptimalReturns, Outcome
from vmshare_train.evaluation.reliability import interval_caveats, score_doubts, warn_of
from vmshare_train.evaluation.result_types import AgentRow, Difference, Lead, ScenarioResults, ScenarioSummary
from vmshare_train.evaluation.series import score_curve, timeline_facts
from vmshare_train.evaluation.shipped_ceilings import are_apart, share_of_gain, shipped_ceiling
from vmshare_train.evaluation.statistics import difference, ratio, share
from vmshare_train.io.scenario_record import describe

Outcomes: TypeAlias = Mapping[str, Sequence[Outcome]]  # for each agent, one outcome per seed
EpisodeRow: TypeAlias = tuple[Any, ...]  # a line of episodes.csv

_METRIC_KEYS = [metric.key for metric in METRICS]
EPISODE_COLUMNS = ("agent", "seed", "episode", "env_seed", "group", *_METRIC_KEYS, "optimum", "label")

# The rounding error of one step's revenue, as a share of the highest bid. The bound works in single precision.
_EXACT_ROUNDING = 1e-12
_BOUND_ROUNDING = 1e-6


def returns_of(seeds: Sequence[Outcome]) -> Floats:
    """An agent's returns, of shape (seeds, episodes)."""
    return np.array([outcome.record.returns for outcome in seeds])


def without_rounding(eval_set: EvaluationSet, optimal_returns: OptimalReturns, outcomes: Outcomes) -> OptimalReturns:
    """Set the optimum to exactly 0 where nothing can be earned, and only a rounding error is left."""
    if eval_set.scenario.own_auction:
        return optimal_returns  # whose revenue may be negative
    optimum = np.maximum(optimal_returns.optimum, 0)  # staying put costs nothing
    rounding = _EXACT_ROUNDING if eval_set.exact else _BOUND_ROUNDING
    is_negligible = optimum.max() <= rounding * eval_set.scenario.demand.highest_bid * eval_set.scenario.horizon
    if is_negligible and all(returns_of(seeds).max() <= 0 for seeds in outcomes.values()):
        optimum = np.zeros_like(optimum)
    return replace(optimal_returns, optimum=optimum)


def summarise(eval_set: EvaluationSet, optimal_returns: OptimalReturns, outcomes: Outcomes) -> ScenarioResults:
    """The content of results.json for one scenario. It warns of scores and intervals that are not to be trusted."""
    optimal_returns = without_rounding(eval_set, optimal_returns, outcomes)
    unlearned = [name for name in outcomes if name in eval_set.baselines]
    best_unlearned = max(unlearned, key=lambda name: returns_of(outcomes[name]).mean())
    caveats = eval_set.caveats()
    if optimal_returns.optimum.sum() <= 0:
        cause = "The optimum is negative" if optimal_returns.optimum.sum() else "Nothing can be earned"
        caveats.append(f"{cause}: every score is 0. Differences and verdicts are of mean returns, not of scores.")
    ceiling = shipped_ceiling(eval_set.scenario)
    unreliable = interval_caveats(eval_set.scenario, eval_set.episodes)
    doubts = []
    for name, seeds in outcomes.items():
        distinct = dict.fromkeys(caveat for outcome in seeds for caveat in outcome.caveats)
        caveats += [f"{label_of(name, seeds, outcomes)}: {caveat}" for caveat in distinct]
        too_good = score_doubts(returns_of(seeds), optimal_returns, ceiling)
        doubts += [f"{label_of(name, seeds, outcomes)}: {doubt}" for doubt in too_good]
    warn_of(doubts)
    agents = {name: _agent_row(name, best_unlearned, eval_set, optimal_returns, outcomes) for name in outcomes}
    differences = _differences(eval_set, optimal_returns, outcomes)
    if unreliable:
        _withhold_verdicts(agents.values(), differences)
    if ceiling and are_apart(agents["stay"], ceiling):
        (stayed,) = returns_of(outcomes["stay"])
        for name, agent in agents.items():
            agent["attainable_gain"] = share_of_gain(
                returns_of(outcomes[name]), stayed, optimal_returns.optimum, ceiling
            )
    return {
        "agents": list(agents.values()),
        "differences": differences,
        "baselines": unlearned,
        "best_unlearned": best_unlearned,
        "scenario": _scenario_summary(eval_set.scenario),
        "episodes": eval_set.episodes,
        "seed": eval_set.seed,
        "exact": eval_set.exact,
        "in_sample": eval_set.in_sample,
        "caveats": caveats + unreliable + doubts,
        "optimum": float(optimal_returns.optimum.mean()),
        "ceiling": ceiling,
        "optimum_revenue_by_step": optimal_returns.revenue_by_step.tolist(),
        "timeline": timeline_facts(eval_set, outcomes, best_unlearned),
    }


def episode_rows(eval_set: EvaluationSet, optimal_returns: OptimalReturns, outcomes: Outcomes) -> list[EpisodeRow]:
    """One row of `EPISODE_COLUMNS` for each agent, seed and episode."""
    groups = optimal_returns.groups.tolist()
    optima = without_rounding(eval_set, optimal_returns, outcomes).optimum.tolist()
    rows = []
    for name, seeds in outcomes.items():
        label = label_of(name, seeds, outcomes)
        for seed, outcome in enumerate(seeds):
            measured = [by_episode(metric, outcome.record) for metric in METRICS]
            for episode, values in enumerate(zip(groups, *measured, optima, strict=True)):
                env_seed = eval_set.first_seed + episode
                rows.append((name, seed, episode, env_seed, *values, label))
    return rows


def _agent_row(
    name: str, best_unlearned: str, eval_set: EvaluationSet, optimal_returns: OptimalReturns, outcomes: Outcomes
) -> AgentRow:
    """One agent's row of results.json, over all its seeds."""
    seeds = outcomes[name]
    records = [outcome.record for outcome in seeds]
    returns = returns_of(seeds)
    score = ratio(returns, optimal_returns.optimum, optimal_returns.groups)
    revenue_by_step = np.mean([record.revenue_by_step for record in records], axis=0)
    held_by_station = np.mean([record.held_by_station for record in records], axis=0)
    seconds = np.mean([record.seconds for record in records])
    plays = sorted({outcome.play for outcome in seeds if outcome.play})
    decisions = eval_set.episodes * eval_set.scenario.steps
    return {
        "name": name,
        "label": label_of(name, seeds, outcomes),
        "score": score.value,
        "low": score.low,
        "high": score.high,
        "vs_cmap_tuned": _lead(name, "cmap-tuned", optimal_returns, outcomes),
        "vs_best_unlearned": _lead(name, best_unlearned, optimal_returns, outcomes),
        "attainable_gain": None,
        **metric_means(records),
        "intervals": {metric.key: metric_interval(metric, records, optimal_returns.groups) for metric in METRICS},
        "revenue_by_step": revenue_by_step.tolist(),
        "held_by_station": held_by_station.tolist(),
        "seconds_per_decision": float(seconds / decisions),
        "seed_scores": [share(of_one_seed, optimal_returns.optimum) for of_one_seed in returns],
        "tuning": seeds[0].tuning,
        "training": [outcome.training for outcome in seeds if outcome.training],
        "play": " and ".join(plays) or None,
        "shaping": _any_shaping(seeds),
        "privileged_margins": any(had_privileged_margins(outcome.training) for outcome in seeds if outcome.training),
        "score_curves": [curve for outcome in seeds if (curve := score_curve(eval_set, outcome))],
    }


def _withhold_verdicts(agents: Iterable[AgentRow], differences: Iterable[Difference]) -> None:
    leads = [lead for agent in agents for lead in (agent["vs_cmap_tuned"], agent["vs_best_unlearned"]) if lead]
    for lead in *leads, *differences:
        lead["verdict"] = "undecided"


def _any_shaping(seeds: Sequence[Outcome]) -> bool | None:
    """Whether any seed trained with reward shaping. None if none is known to have, but one may have."""
    if any(map(_had_shaping, seeds)):
        return True
    return None if any(outcome.shaping is None for outcome in seeds) else False


def _had_shaping(outcome: Outcome) -> bool:
    """Whether the agent trained with reward shaping, by its own account or by its stored recipe."""
    recipe = outcome.training.get("recipe") if outcome.training else None
    return bool(outcome.shaping or (recipe and recipe.get("hyper", {}).get("shaping")))


def _lead(name: str, rival: str, optimal_returns: OptimalReturns, outcomes: Outcomes) -> Lead | None:
    """The agent's score less the rival's, paired by episode. None if they are the same agent."""
    if name == rival:
        return None
    lead = difference(
        returns_of(outcomes[name]), returns_of(outcomes[rival]), optimal_returns.optimum, optimal_returns.groups
    )
    return {**lead.interval(), "verdict": lead.verdict}


def _differences(eval_set: EvaluationSet, optimal_returns: OptimalReturns, outcomes: Outcomes) -> list[Difference]:
    """The paired difference in score for each pair of the user's agents."""
    own = [name for name in outcomes if name not in eval_set.baselines]
    pairs: list[Difference] = []
    for name, rival in itertools.combinations(own, 2):
        if lead := _lead(name, rival, optimal_returns, outcomes):
            pairs.append({"agent": name, "rival": rival, **lead})
    return pairs


def _scenario_summary(scenario: Scenario) -> ScenarioSummary:
    known = {
        **describe(scenario),
        "title": _title(scenario),
        "labels": scenario.labels,
        "notes": scenario.demand.notes,
    }
    return cast(ScenarioSummary, known)


def _title(scenario: Scenario) -> str:
    """The name of the user's data, or else the id. A user's demand borrows an id, which would mislead as a title."""
    if scenario.demand.source:
        return scenario.demand.source
    if scenario.demand.recorded_days:
        return "your data"
    return "your demand" if isinstance(scenario.settings.get("demand"), Demand) else scenario.preset
