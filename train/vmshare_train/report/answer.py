"""The sentence with which a report opens."""

from collections import Counter
from collections.abc import Sequence

from vmshare_train.evaluation.metrics import mean_of
from vmshare_train.evaluation.result_types import AgentRow, Benchmark, Lead, LeadKey, ScenarioResults

_OPPOSITE = {"better": "worse", "worse": "better", "tie": "tie", "undecided": "undecided"}


def reference_name(results: ScenarioResults) -> str:
    """What the scores are shares of."""
    return "hindsight optimum" if results["exact"] else "upper bound"


def answer(results: ScenarioResults) -> str:
    """Compare the user's best agent with tuned cMAP and the best baseline. With no such agent, say who leads."""
    best_first = sorted(results["agents"], key=lambda agent: -_merit(results, agent))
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
    return f"{_preface(results)}{subject} earns {_earnings(results, agent)}: it {verdict}."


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
    subject = f"{leader['label']}, the highest of your {len(own)} agents," if len(own) > 1 else leader["label"]
    opening = f"Over {len(scenarios)} scenarios, {subject} {'has' if own else 'leads with'} {mean}"
    tallies = []
    if name != "cmap-tuned":
        tallies.append(f"against tuned cMAP it {_tally(scenarios, name, 'vs_cmap_tuned')}")
    if own:
        tallies.append(f"against each scenario's best built-in agent it {_tally(scenarios, name, 'vs_best_unlearned')}")
    return f"{opening}: {'; '.join(tallies)}." if tallies else f"{opening}."


def _built_in_answer(results: ScenarioResults, best_first: Sequence[AgentRow]) -> str:
    """The opening sentence of a comparison that has only baselines."""
    leader = next(agent for agent in best_first if agent["name"] == results["best_unlearned"])
    second = next(agent for agent in best_first if agent is not leader)
    verdicts = [_verdict_text(second["vs_best_unlearned"], f"{second['name']} (the runner-up)", is_reversed=True)]
    if "cmap-tuned" not in (leader["name"], second["name"]):
        verdicts.append(_verdict_text(leader["vs_cmap_tuned"], "tuned cMAP"))
    return f"{_preface(results)}{leader['name']} leads with {_earnings(results, leader)}: it {' and '.join(verdicts)}."


def _merit(results: ScenarioResults, agent: AgentRow) -> float:
    """What agents are ranked by: the score, or the return where the optimum is not positive."""
    return agent["score"] if results["optimum"] > 0 else mean_of(agent, "return") or 0.0


def _preface(results: ScenarioResults) -> str:
    if results["optimum"] > 0:
        return ""
    cause = "The optimum is negative" if results["optimum"] else "Nothing can be earned"
    return f"{cause} here, so agents are judged by their returns. "


def _earnings(results: ScenarioResults, agent: AgentRow) -> str:
    if results["optimum"] > 0:
        return f"{agent['score']:.4f} of the {reference_name(results)}"
    return f"a return of {_merit(results, agent):.4f}"


def _verdict_text(lead: Lead | None, rival: str, is_reversed: bool = False) -> str:
    """Words such as "beats planner by 0.0034". With `is_reversed`, `lead` is the rival's over the agent."""
    assert lead is not None  # it is None only for an agent against itself
    verdict = _OPPOSITE[lead["verdict"]] if is_reversed else lead["verdict"]
    if verdict == "tie":
        return f"ties with {rival}"
    if verdict == "undecided":
        return f"gets no verdict against {rival}"
    gap = abs(lead["value"])
    amount = f"{gap:.4f}" if gap >= 1e-4 else "less than 0.0001"
    return f"{'beats' if verdict == 'better' else 'trails'} {rival} by {amount}"


def _tally(scenarios: Sequence[ScenarioResults], name: str, key: LeadKey) -> str:
    """Count one agent's wins, ties and losses over the scenarios."""
    counts: Counter[str] = Counter()
    in_score = []
    for scenario in scenarios:
        (row,) = (agent for agent in scenario["agents"] if agent["name"] == name)
        if lead := row[key]:
            counts[lead["verdict"]] += 1
            in_score.append(lead["value"] if scenario["optimum"] > 0 else 0)
    tally = f"wins {counts['better']}, ties {counts['tie']} and loses {counts['worse']}"
    if counts["undecided"]:
        tally += f", with no verdict on {counts['undecided']}"
    return f"{tally} (mean difference {sum(in_score) / len(in_score):+.4f})"
