"""The verdict, tables and notes of one scenario's results, which comparisons and benchmarks share."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from vmshare_train.evaluate.metrics import SCORE_METRICS, USER_METRICS, Metric, mean_of, metrics_for
from vmshare_train.evaluate.outcomes import is_generalist, method_of
from vmshare_train.evaluate.result_types import AgentRow, Benchmark, Lead, LeadKey, ScenarioResults, SweptValue, Verdict
from vmshare_train.report.document import Note, Table, interval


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


_LEADS: tuple[LeadKey, ...] = ("vs_cmap_tuned", "vs_best_unlearned")

METHOD = Note(
    "The hindsight optimum is the most that could be earned on the same episodes, one move a step, knowing the future. "
    "Brackets are 95% intervals over episodes and training seeds. Differences are paired by episode, and marked only "
    "where their interval excludes zero."
)


def result_tables(results: ScenarioResults) -> list[Table]:
    """The scores, the paired differences, the shares of the attainable gain, and what the users got.

    A table has no rows where the results lack its figures.
    """
    agents = results["agents"]
    scenario = results["scenario"]
    title = f"{scenario['title']}: {scenario['summary']}; {results['episodes']} episodes"
    score_metrics, user_metrics = metrics_for([results], SCORE_METRICS), metrics_for([results], USER_METRICS)
    header = ["agent", "score [95%]", *(metric.key for metric in score_metrics)]
    scores = [[agent["label"], _score(agent), *_means(agent, score_metrics)] for agent in agents]
    if any(agent["play"] for agent in agents):
        header.append("played")
        scores = [[*row, play_text(agent)] for row, agent in zip(scores, agents, strict=True)]

    # Keyed by name, so that a rival who is both gets one column.
    rivals = dict(zip(("vs cmap-tuned", f"vs {results['best_unlearned']}"), _LEADS, strict=True))
    leads = [[agent["label"], *(_lead(agent[key]) for key in rivals.values())] for agent in agents]
    labels = {agent["name"]: agent["label"] for agent in agents}
    pairs = [[labels[pair["agent"]], labels[pair["rival"]], _lead(pair)] for pair in results["differences"]]
    gains = [[agent["label"], interval(**gain, style=".1%")] for agent in agents if (gain := agent["attainable_gain"])]
    users = [[agent["label"], *_means(agent, user_metrics)] for agent in agents]
    has_users = any(any(row[1:]) for row in users)
    return [
        Table(title, header, scores),
        Table(f"Paired differences in {'score' if results['optimum'] > 0 else 'return'}", ["agent", *rivals], leads),
        Table("Paired differences between agents", ["agent", "vs", "difference [95%]"], pairs, keys=2),
        Table("Share of the attainable gain", ["agent", "from stay (0%) to the ceiling (100%)"], gains),
        Table("What the users got", ["agent", *(metric.key for metric in user_metrics)], users if has_users else []),
    ]


def ranking_table(results: ScenarioResults) -> Table:
    """The agents, best first, each with its score and its paired difference from the best baseline."""
    rows = []
    for agent in best_first(results):
        cells = _score(agent), _lead(agent["vs_best_unlearned"])
        # A narrow page wraps these cells, but never within an interval.
        rows.append([agent["label"], *(cell.replace(", ", ",\N{NO-BREAK SPACE}") for cell in cells)])
    return Table("", ["agent", "score [95%]", f"vs {results['best_unlearned']} [95%]"], rows, wraps=True)


def tuning_table(results: ScenarioResults) -> Table:
    """The grid and the chosen value of each setting that was tuned."""
    rows = [
        [agent["label"], setting, value_text(tuning["chosen"][setting]), ", ".join(map(value_text, values))]
        for agent in results["agents"]
        if (tuning := agent["tuning"])
        for setting, values in tuning["grid"].items()
    ]
    return Table("How the baselines were tuned", ["agent", "setting", "chosen", "grid"], rows)


def scores_line(
    scenario: str, agent: AgentRow, point: Mapping[str, SweptValue], metrics: Sequence[Metric]
) -> dict[str, Any]:
    """A line of scores.csv, by column."""
    line: dict[str, Any] = {"scenario": scenario, "agent": agent["name"]}
    line |= {"score": agent["score"], "low": agent["low"], "high": agent["high"]}
    line |= {metric.key: mean_of(agent, metric.key) for metric in metrics}
    line["seconds_per_decision"] = agent["seconds_per_decision"]
    for key in _LEADS:
        line |= _columns(key, agent[key], "value", "low", "high")
    line |= {f"training_{measure}": training_cost(agent, measure) for measure in ("steps", "seconds")}
    line["play"] = agent["play"]
    line["shaping"] = "unknown" if agent["shaping"] is None else agent["shaping"]
    line["attainable_gain"] = agent["attainable_gain"] and agent["attainable_gain"]["value"]
    line["label"] = agent["label"]
    line["privileged_margins"] = agent["privileged_margins"]
    line["fork"] = agent["fork"]
    for metric in metrics:
        line |= _columns(metric.key, agent["intervals"][metric.key], "low", "high")
    for setting, value in point.items():
        column = f"sweep.{setting}" if setting in line else setting
        line[column] = "None" if value is None else value
    return line


def training_cost(agent: AgentRow, measure: str) -> float:
    """The mean steps or seconds of training over the agent's seeds, or 0 if they are not known."""
    costs: list[Any] = [cost for run in agent["training"] if (cost := run.get(measure)) is not None]
    return float(np.mean(costs)) if costs else 0.0


def play_text(agent: AgentRow) -> str:
    """How the agent chose its actions. The stored word "greedy" is not printed, since it also names a baseline."""
    return (agent["play"] or "").replace("greedy", "likeliest action")


def training_notes(results: ScenarioResults) -> list[str]:
    """By which method the agents were trained, and which of them had privileged information in training."""
    labels_of: dict[str, list[str]] = {}
    for agent in results["agents"]:
        ways = [_method_text(method) for method in dict.fromkeys(map(method_of, agent["training"])) if method]
        for run in filter(is_generalist, agent["training"][:1]):
            ways.append(f"as a generalist, on {run['scenario']['summary']}")
        if agent["shaping"]:
            ways.append("with reward shaping that reads the future of training episodes")
        if agent["privileged_margins"]:
            ways.append("by regression on true margins that the policy cannot see")
        for way in ways:
            labels_of.setdefault(way, []).append(agent["label"])
    sentences = [f"Trained {way}: {', '.join(labels)}." for way, labels in labels_of.items()]
    if unknown := [agent["label"] for agent in results["agents"] if agent["shaping"] is None]:
        sentences.append(f"Whether training used reward shaping is unknown: {', '.join(unknown)}.")
    if forking := [agent["label"] for agent in results["agents"] if agent["fork"]]:
        sentences.append(f"Simulated ahead, seeing the present bids and the demand's law: {', '.join(forking)}.")
    return sentences


def ceiling_notes(results: ScenarioResults) -> list[str]:
    ceiling = results["ceiling"]
    if not ceiling:
        return []
    notes = [
        f"The ceiling is {interval(ceiling['value'], ceiling['low'], ceiling['high'])}, "
        f"and a policy that sees every bid scores {ceiling['greedy']:.4f} ({ceiling['command']})."
    ]
    if results["scenario"]["lookahead"] == 0:
        notes.append("The ceiling is that of agents who see the bids, so for blind ones it is loose.")
    return notes


def definitions(scenarios: Sequence[ScenarioResults]) -> list[Note]:
    """What the figures of these scenarios' tables mean."""
    reference = " or ".join(dict.fromkeys(map(reference_name, scenarios)))
    texts = [
        f"Score = total return ÷ total {reference}. Return, revenue, cost and migrations are per episode.",
        "Served is the share of the requested VMs that were sold, and utilisation that of the pool. Surplus is "
        "bid × allocation − payment per episode. Fairness is Jain's index of the stations' served shares.",
    ]
    if any(metric.rule == "lending_cost" for metric in metrics_for(scenarios)):
        texts.append(
            "lending_cost is an episode's fees for loans, which the return is net of. "
            "Remote is the share of the VMs sold that were borrowed."
        )
    if any(results["ceiling"] for results in scenarios):
        texts.append(
            "A ceiling is the most that an agent can expect to score without knowing the future. "
            "It bounds a mean, so a sample of episodes may pass it by chance."
        )
    return list(map(Note, texts))


def _score(agent: AgentRow) -> str:
    return interval(agent["score"], agent["low"], agent["high"])


def _lead(lead: Lead | None) -> str:
    if lead is None:
        return ""
    numbers = interval(lead["value"], lead["low"], lead["high"], "+.4f")
    return numbers if lead["verdict"] == "tie" else f"{numbers} {lead['verdict']}"


def _means(agent: AgentRow, metrics: Iterable[Metric]) -> list[str]:
    return ["" if (mean := mean_of(agent, metric.key)) is None else metric.format(mean) for metric in metrics]


def _columns(name: str, estimate: Mapping[str, Any] | None, *parts: str) -> dict[str, Any]:
    return {f"{name}_{part}": estimate and estimate[part] for part in parts}


def _method_text(method: str) -> str:
    """Spell out a method: "fvi+ppo" gives "by fitted value iteration, then PPO"."""
    return "by " + method.upper().replace("FVI", "fitted value iteration").replace("+", ", then ")


def value_text(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)
