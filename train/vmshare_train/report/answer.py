"""The sentence with which a report opens."""

from collections import Counter
from collections.abc import Sequence

from vmshare_train.evaluation.metrics import mean_of
from vmshare_train.evaluation.result_types import AgentRow, Benchmark, Lead, LeadKey, ScenarioResults, Verdict


def reference_name(results: ScenarioResults) -> str:
    """What the scores are shares of."""
    return "hindsight optimum" if results["exact"] else "upper bound"


def mean_return(agent: AgentRow) -> float:
    return mean_of(agent, "return") or 0.0


def best_first(results: ScenarioResults) -> list[AgentRow]:
    """The agents by their returns, which rank them also where every score is 0."""
    return sorted(results["agents"], key=mean_return, reverse=True)


def answer(results: ScenarioResults) -> str:
    """Compare the user's best agent with tuned cMAP and the best baseline. With no such agent, say who leads."""
    ranked = best_first(results)
    best = results["best_unlearned"]
    if own := [agent for agent in ranked if agent["name"] not in results["baselines"]]:
        agent = own[0]
        subject = f"{_subject(agent['label'], len(own))} earns"
        rival = "tuned cMAP" if best == "cmap-tuned" else best
        verdicts = [] if best == "cmap-tuned" else [_verdict_text(agent["vs_cmap_tuned"], "tuned cMAP")]
        verdicts.append(_verdict_text(agent["vs_best_unlearned"], f"{rival} (the best built-in agent)"))
    else:
        agent, second, *_ = sorted(ranked, key=lambda one: one["name"] != best)
        subject = f"{best} leads with"
        verdicts = [_verdict_text(second["vs_best_unlearned"], f"{second['name']} (the runner-up)", wins_if="worse")]
        if "cmap-tuned" not in (best, second["name"]):
            verdicts.append(_verdict_text(agent["vs_cmap_tuned"], "tuned cMAP"))
    verdict = " and ".join(verdicts)
    if results["optimum"] > 0:
        return f"{subject} {agent['score']:.4f} of the {reference_name(results)}: it {verdict}."
    cause = "The optimum is negative" if results["optimum"] else "Nothing can be earned"
    earnings = f"{subject} a return of {mean_return(agent):.4f}"
    return f"{cause} here, so agents are judged by their returns. {earnings}: it {verdict}."


def benchmark_answer(results: Benchmark) -> str:
    """Name the best agent over all scenarios, and count its wins, ties and losses."""
    scenarios = results["scenarios"]
    if len(scenarios) == 1:
        return answer(scenarios[0])
    if all(scenario["optimum"] <= 0 for scenario in scenarios):
        return "No scenario has a positive optimum, so every score is 0: see each scenario's returns."
    own = [row for row in results["overall"] if row["name"] not in scenarios[0]["baselines"]]
    leader = max(own or results["overall"], key=lambda row: row["interquartile_mean"]["value"])
    name = leader["name"]
    mean = f"an interquartile mean of {leader['interquartile_mean']['value']:.4f}"
    subject = _subject(leader["label"], len(own))
    opening = f"Over {len(scenarios)} scenarios, {subject} {'has' if own else 'leads with'} {mean}"
    tallies = []
    if name != "cmap-tuned":
        tallies.append(f"against tuned cMAP it {_tally(scenarios, name, 'vs_cmap_tuned')}")
    if own:
        tallies.append(f"against each scenario's best built-in agent it {_tally(scenarios, name, 'vs_best_unlearned')}")
    return f"{opening}: {'; '.join(tallies)}." if tallies else f"{opening}."


def _subject(label: str, own_agents: int) -> str:
    return f"{label}, the highest of your {own_agents} agents," if own_agents > 1 else label


def _verdict_text(lead: Lead | None, rival: str, wins_if: Verdict = "better") -> str:
    """Words such as "beats planner by 0.0034". If `lead` is the rival's over the agent, the agent `wins_if` "worse"."""
    assert lead is not None  # it is None only for an agent against itself
    if lead["verdict"] == "tie":
        return f"ties with {rival}"
    if lead["verdict"] == "undecided":
        return f"gets no verdict against {rival}"
    gap = abs(lead["value"])
    amount = f"{gap:.4f}" if gap >= 1e-4 else "less than 0.0001"
    return f"{'beats' if lead['verdict'] == wins_if else 'trails'} {rival} by {amount}"


def _tally(scenarios: Sequence[ScenarioResults], name: str, key: LeadKey) -> str:
    """Count one agent's wins, ties and losses over the scenarios."""
    leads = [(one, lead) for one in scenarios for row in one["agents"] if row["name"] == name and (lead := row[key])]
    counts = Counter(lead["verdict"] for _, lead in leads)
    in_score = sum(lead["value"] for scenario, lead in leads if scenario["optimum"] > 0)
    tally = f"wins {counts['better']}, ties {counts['tie']} and loses {counts['worse']}"
    if counts["undecided"]:
        tally += f", with no verdict on {counts['undecided']}"
    return f"{tally} (mean difference {in_score / len(leads):+.4f})"
