"""The sentence with which a report opens."""

from collections import Counter
from collections.abc import Sequence

from vmshare_train.evaluation.result_types import AgentRow, Benchmark, Lead, LeadKey, ScenarioResults

_OPPOSITE = {"better": "worse", "worse": "better", "tie": "tie"}


def reference_name(results: ScenarioResults) -> str:
    """What the scores are shares of."""
    return "hindsight optimum" if results["exact"] else "upper bound"


def answer(results: ScenarioResults) -> str:
    """Compare the user's best agent with tuned cMAP and the best baseline. With no such agent, say who leads."""
    if not results["optimum"]:
        return "Nothing can be earned here, so no agent leads."
    best_first = sorted(results["agents"], key=lambda agent: -agent["score"])
    own = [agent for agent in best_first if agent["name"] not in results["baselines"]]
    if not own:
        return _built_in_answer(results, best_first)
    agent = own[0]
    best = results["best_unlearned"]
    subject = agent["label"] if len(own) == 1 else f"{agent['label']}, the highest of your {len(own)} agents,"
    if best == "cmap-tuned":
        verdict = _verdict_text(agent["vs_cmap_tuned"], "tuned cMAP (the best built-in agent)")
    else:
        against_best = _verdict_text(agent["vs_best_unlearned"], f"{best} (the best built-in agent)")
        verdict = f"{_verdict_text(agent['vs_cmap_tuned'], 'tuned cMAP')} and {against_best}"
    return f"{subject} earns {agent['score']:.4f} of the {reference_name(results)}: it {verdict}."


def benchmark_answer(results: Benchmark) -> str:
    """Name the best agent over all scenarios, and count its wins, ties and losses."""
    scenarios = results["scenarios"]
    if len(scenarios) == 1:
        return answer(scenarios[0])
    if not any(scenario["optimum"] for scenario in scenarios):
        return "Nothing can be earned in any scenario, so no agent leads."
    own = [row for row in results["overall"] if row["name"] not in scenarios[0]["baselines"]]
    leader = max(own or results["overall"], key=lambda row: row["interquartile_mean"]["value"])
    name = leader["name"]
    rows = [agent for scenario in scenarios for agent in scenario["agents"] if agent["name"] == name]
    mean = f"an interquartile mean of {leader['interquartile_mean']['value']:.4f}"
    subject = f"{leader['label']}, the highest of your {len(own)} agents," if len(own) > 1 else leader["label"]
    opening = f"Over {len(scenarios)} scenarios, {subject} {'has' if own else 'leads with'} {mean}"
    tallies = []
    if name != "cmap-tuned":
        tallies.append(f"against tuned cMAP it {_tally(rows, 'vs_cmap_tuned')}")
    if own:
        tallies.append(f"against each scenario's best built-in agent it {_tally(rows, 'vs_best_unlearned')}")
    return f"{opening}: {'; '.join(tallies)}." if tallies else f"{opening}."


def _built_in_answer(results: ScenarioResults, best_first: Sequence[AgentRow]) -> str:
    """The opening sentence of a comparison that has only baselines."""
    leader = next(agent for agent in best_first if agent["name"] == results["best_unlearned"])
    second = next(agent for agent in best_first if agent is not leader)
    verdicts = [_verdict_text(second["vs_best_unlearned"], f"{second['name']} (the runner-up)", is_reversed=True)]
    if "cmap-tuned" not in (leader["name"], second["name"]):
        verdicts.append(_verdict_text(leader["vs_cmap_tuned"], "tuned cMAP"))
    share = f"{leader['score']:.4f} of the {reference_name(results)}"
    return f"{leader['name']} leads with {share}: it {' and '.join(verdicts)}."


def _verdict_text(lead: Lead | None, rival: str, is_reversed: bool = False) -> str:
    """Words such as "beats planner by 0.0034". With `is_reversed`, `lead` is the rival's over the agent."""
    assert lead is not None  # it is None only for an agent against itself
    verdict = _OPPOSITE[lead["verdict"]] if is_reversed else lead["verdict"]
    if verdict == "tie":
        return f"ties with {rival}"
    gap = abs(lead["value"])
    amount = f"{gap:.4f}" if gap >= 1e-4 else "less than 0.0001"
    return f"{'beats' if verdict == 'better' else 'trails'} {rival} by {amount}"


def _tally(rows: Sequence[AgentRow], key: LeadKey) -> str:
    """Count one agent's wins, ties and losses over the scenarios."""
    leads = [lead for row in rows if (lead := row[key])]
    counts = Counter(lead["verdict"] for lead in leads)
    mean = sum(lead["value"] for lead in leads) / len(leads)
    return f"wins {counts['better']}, ties {counts['tie']} and loses {counts['worse']} (mean difference {mean:+.4f})"
