"""Turn the agents' outcomes into the numbers that are published, beside the ceilings that ship for the ids."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias, cast

import numpy as np

from vmshare_env import Demand, Scenario
from vmshare_env.arrays import Floats
from vmshare_train.evaluate.evaluation_set import EvaluationSet
from vmshare_train.evaluate.metrics import (
    METRICS,
    Metric,
    metric_interval,
    metric_means,
    own_metric,
    score_curve,
    timeline_facts,
)
from vmshare_train.evaluate.moves import move_facts
from vmshare_train.evaluate.outcomes import OptimalReturns, Outcome, Replayed, had_privileged_margins, label_of
from vmshare_train.evaluate.reliability import interval_caveats, score_doubts, warn_of
from vmshare_train.evaluate.replay import Measured
from vmshare_train.evaluate.result_types import (
    AgentRow,
    CeilingFacts,
    Lead,
    ScenarioResults,
    ScenarioSummary,
    TrainingFacts,
)
from vmshare_train.evaluate.statistics import difference, ratio, share
from vmshare_train.play.loading import baselines_of
from vmshare_train.store.files import read_json
from vmshare_train.store.identity import describe, market_key
from vmshare_train.store.migration import with_market_key

SHIPPED = Path(__file__).with_name("ceiling_data")  # each as `vmshare ceiling --out` writes it

# A ceiling holds for agents that see every bid, so also for any that see less, and in either form of action.
_IMMATERIAL = ("lookahead", "actions")
_APART = 4  # the least distance from staying put to the ceiling, in sums of their margins of error


def shipped_ceiling(scenario: Scenario) -> CeilingFacts | None:
    """The precomputed ceiling, or None unless the market equals a registered id's in every setting that matters."""
    if scenario.demand.recorded_days or scenario.has_user_code:
        return None
    stored = _by_market().get(market_key(scenario, ignore=_IMMATERIAL))
    return stored and cast(CeilingFacts, {key: stored[key] for key in CeilingFacts.__annotations__})


def are_apart(stay: AgentRow, ceiling: CeilingFacts) -> bool:
    """Whether the ceiling is clearly above staying put. If not, a share of the distance would be mostly noise."""
    margins = (stay["high"] - stay["low"] + ceiling["high"] - ceiling["low"]) / 2
    return ceiling["value"] - stay["score"] > _APART * margins


@cache
def _by_market() -> dict[str, Any]:
    files: list[Any] = [read_json(path) for path in SHIPPED.glob("*.json")]
    return {market_key(Scenario(stored["scenario"]["id"]), ignore=_IMMATERIAL): stored for stored in files}


Outcomes: TypeAlias = Mapping[str, Sequence[Outcome]]  # for each agent, one outcome per seed

_NO_MOVES = (
    "An earlier release stored this play without its moves, so moves.csv and your metrics lack it. "
    "Delete its job's result.json, and the job runs again"
)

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


def summarise(measured: Measured) -> ScenarioResults:
    """The content of results.json for one scenario. It warns of scores and intervals that are not to be trusted."""
    eval_set, optimal_returns, outcomes, own_metrics = measured
    metrics = [*METRICS, *map(own_metric, own_metrics)]
    optimal_returns = without_rounding(eval_set, optimal_returns, outcomes)
    optimum, groups = optimal_returns.optimum, optimal_returns.groups
    returns = {name: returns_of(seeds) for name, seeds in outcomes.items()}
    unlearned = [name for name in outcomes if name in eval_set.baselines]
    best_unlearned = max(unlearned, key=lambda name: returns[name].mean())
    ceiling = shipped_ceiling(eval_set.scenario)
    unreliable = interval_caveats(eval_set.scenario, eval_set.episodes)

    @cache
    def lead(name: str, rival: str) -> Lead:
        paired = difference(returns[name], returns[rival], optimum, groups)
        return {**paired.interval(), "verdict": "undecided" if unreliable else paired.verdict}

    caveats = eval_set.caveats()
    if optimum.sum() <= 0:
        cause = "The optimum is negative" if optimum.sum() else "Nothing can be earned"
        caveats.append(f"{cause}: every score is 0. Differences and verdicts are of mean returns, not of scores.")
    if left_out := [name for name in baselines_of(eval_set.scenario) if name not in unlearned]:
        caveats.append(f"Baselines that were left out: {', '.join(left_out)}.")
    doubts = []
    agents = {}
    for name, seeds in outcomes.items():
        row = agents[name] = _agent_row(
            name, label_of(name, seeds, outcomes), seeds, eval_set, optimal_returns, metrics
        )
        rivals = [rival for rival in outcomes if rival != name]
        row["vs_cmap_tuned"] = lead(name, "cmap-tuned") if "cmap-tuned" in rivals else None
        row["vs_best_unlearned"] = lead(name, best_unlearned) if best_unlearned in rivals else None
        row["beaten_by"] = None if unreliable else [one for one in rivals if lead(name, one)["verdict"] == "worse"]
        caveats += dict.fromkeys(f"{row['label']}: {caveat}" for outcome in seeds for caveat in outcome.caveats)
        doubts += [f"{row['label']}: {doubt}" for doubt in score_doubts(returns[name], optimal_returns, ceiling)]
    warn_of(doubts)
    if lacking := [agents[name]["label"] for name, seeds in outcomes.items() if not all(one.moves for one in seeds)]:
        caveats.append(f"{_NO_MOVES}: {', '.join(lacking)}.")
    if ceiling and "stay" in agents and are_apart(agents["stay"], ceiling):
        stayed = returns["stay"][0]
        for name, row in agents.items():
            # 0 is staying put, and 1 the ceiling, which the interval takes as known.
            row["attainable_gain"] = ratio(returns[name] - stayed, ceiling["value"] * optimum - stayed).interval()
    pairs = itertools.combinations([name for name in outcomes if name not in unlearned], 2)
    return {
        "agents": list(agents.values()),
        "differences": [{"agent": name, "rival": rival, **lead(name, rival)} for name, rival in pairs],
        "baselines": unlearned,
        "left_out": left_out,
        "metrics": list(own_metrics),
        "best_unlearned": best_unlearned,
        "scenario": _scenario_summary(eval_set.scenario),
        "episodes": eval_set.episodes,
        "seed": eval_set.seed,
        "exact": eval_set.exact,
        "in_sample": eval_set.in_sample,
        "caveats": caveats + unreliable + doubts,
        "optimum": float(optimum.mean()),
        "ceiling": ceiling,
        "optimum_revenue_by_step": optimal_returns.revenue_by_step.tolist(),
        "timeline": timeline_facts(eval_set, outcomes, best_unlearned),
    }


def _agent_row(
    name: str,
    label: str,
    seeds: Sequence[Replayed],
    eval_set: EvaluationSet,
    optimal_returns: OptimalReturns,
    metrics: Sequence[Metric],
) -> AgentRow:
    """One agent's row of results.json, over all its seeds. What compares it with others is left open."""
    records = [outcome.record for outcome in seeds]
    returns = returns_of(seeds)
    score = ratio(returns, optimal_returns.optimum, optimal_returns.groups)
    has_moves = all(outcome.judged_moves for outcome in seeds)
    decisions = eval_set.episodes * eval_set.scenario.steps
    runs = [with_market_key(outcome.training, eval_set.scenario) for outcome in seeds if outcome.training]
    return {
        "name": name,
        "label": label,
        "score": score.value,
        "low": score.low,
        "high": score.high,
        "vs_cmap_tuned": None,
        "vs_best_unlearned": None,
        "beaten_by": None,
        "attainable_gain": None,
        **metric_means(metrics, seeds),
        "intervals": {metric.key: metric_interval(metric, seeds, optimal_returns.groups) for metric in metrics},
        "moves": move_facts([moves for one in seeds for moves in one.judged_moves]) if has_moves else None,
        "revenue_by_step": np.mean([record.revenue_by_step for record in records], axis=0).tolist(),
        "held_by_station": np.mean([record.held_by_station for record in records], axis=0).tolist(),
        "seconds_per_decision": float(np.mean([record.seconds for record in records]) / decisions),
        "seed_scores": [share(of_one_seed, optimal_returns.optimum) for of_one_seed in returns],
        "tuning": seeds[0].tuning,
        "training": runs,
        "play": " and ".join(sorted({outcome.play for outcome in seeds if outcome.play})) or None,
        "shaping": _any_shaping(seeds, runs),
        "privileged_margins": any(map(had_privileged_margins, runs)),
        "fork": any(outcome.fork for outcome in seeds),
        "score_curves": [curve for outcome in seeds if (curve := score_curve(eval_set, outcome))],
    }


def _any_shaping(seeds: Sequence[Outcome], runs: Sequence[TrainingFacts]) -> bool | None:
    """Whether any seed trained with reward shaping, by its own account or by its recipe. None if one may have."""
    accounts = [outcome.shaping for outcome in seeds]
    if any(accounts) or any(run["recipe"]["hyper"].get("shaping") for run in runs if "recipe" in run):
        return True
    return None if None in accounts else False


def _scenario_summary(scenario: Scenario) -> ScenarioSummary:
    demand = scenario.demand
    # A user's demand borrows an id, which would mislead as a title.
    kind = "your demand" if isinstance(scenario.settings.get("demand"), Demand) else scenario.preset
    title = demand.source or ("your data" if demand.recorded_days else kind)
    labels, notes, rules = list(demand.labels), list(demand.notes), sorted(scenario.rules)
    return {**describe(scenario), "title": title, "labels": labels, "notes": notes, "rules": rules}
