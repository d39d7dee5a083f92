"""The verdict, tables and notes of one scenario's results, which comparisons and benchmarks share."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from vmshare_train.evaluate.metrics import (
    METRICS,
    SCORE_METRICS,
    USER_METRICS,
    Metric,
    mean_of,
    metrics_for,
    money,
    own_metric,
)
from vmshare_train.evaluate.moves import WINDOW
from vmshare_train.evaluate.outcomes import is_generalist, method_of
from vmshare_train.evaluate.result_types import AgentRow, Benchmark, Lead, LeadKey, ScenarioResults, Verdict
from vmshare_train.report.document import TERMINAL_WIDTH, Note, Table, interval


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
    best_rival = f"{'tuned cMAP' if best == 'cmap-tuned' else best} (the {_best_built_in([results])})"
    if own := [agent for agent in ranked if agent["name"] not in results["baselines"]]:
        agent = own[0]
        subject = f"{_subject(agent['label'], len(own))} earns"
        verdicts = [_verdict_text(agent["vs_best_unlearned"], best_rival)]
        if best != "cmap-tuned" and agent["vs_cmap_tuned"]:
            verdicts.insert(0, _verdict_text(agent["vs_cmap_tuned"], "tuned cMAP"))
    else:
        agent, *others = sorted(ranked, key=lambda one: one["name"] != best)
        subject = f"{best} leads with" if others else f"{best} earns"
        verdicts = [
            _verdict_text(one["vs_best_unlearned"], f"{one['name']} (the runner-up)", "worse") for one in others[:1]
        ]
        if agent["vs_cmap_tuned"] and others[0]["name"] != "cmap-tuned":
            verdicts.append(_verdict_text(agent["vs_cmap_tuned"], "tuned cMAP"))
    verdict = f": it {' and '.join(verdicts)}." if verdicts else "."
    if results["optimum"] > 0:
        return f"{subject} {agent['score']:.4f} of the {reference_name(results)}{verdict}"
    cause = "The optimum is negative" if results["optimum"] else "Nothing can be earned"
    earnings = f"{subject} a return of {mean_return(agent):.4f}"
    return f"{cause} here, so agents are judged by their returns. {earnings}{verdict}"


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
    if name != "cmap-tuned" and "cmap-tuned" in scenarios[0]["baselines"]:
        tallies.append(f"against tuned cMAP it {_tally(scenarios, name, 'vs_cmap_tuned')}")
    if own:
        tallies.append(
            f"against each scenario's {_best_built_in(scenarios)} it {_tally(scenarios, name, 'vs_best_unlearned')}"
        )
    return f"{opening}: {'; '.join(tallies)}." if tallies else f"{opening}."


def _best_built_in(scenarios: Sequence[ScenarioResults]) -> str:
    return "best of the chosen baselines" if any(one["left_out"] for one in scenarios) else "best built-in agent"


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


LEADS: tuple[LeadKey, ...] = ("vs_cmap_tuned", "vs_best_unlearned")

METHOD = Note(
    "The hindsight optimum is the most that could be earned on the same episodes, one move a step, knowing the future. "
    "Brackets are 95% intervals over episodes and training seeds. Differences are paired by episode, and marked only "
    "where their interval excludes zero."
)


def result_tables(results: ScenarioResults) -> list[Table]:
    """The scores, the paired differences, the shares of the attainable gain, what the users got, and the moves.

    A table has no rows where the results lack its figures.
    """
    agents = results["agents"]
    score_metrics = [*metrics_for([results], SCORE_METRICS), *map(own_metric, results["metrics"])]
    user_metrics = metrics_for([results], USER_METRICS)
    header = ["agent", "score [95%]", *(metric.key for metric in score_metrics)]
    scores = [[agent["label"], _score(agent), *_means(agent, score_metrics)] for agent in agents]
    if any(agent["play"] for agent in agents):
        header.append("played")
        scores = [[*row, play_text(agent)] for row, agent in zip(scores, agents, strict=True)]

    # Keyed by name, so that a rival who is both gets one column.
    rivals = dict(zip(("vs cmap-tuned", f"vs {results['best_unlearned']}"), LEADS, strict=True))
    if "cmap-tuned" not in results["baselines"]:
        del rivals["vs cmap-tuned"]
    leads = [[agent["label"], *(_lead(agent[key]) for key in rivals.values())] for agent in agents]
    labels = {agent["name"]: agent["label"] for agent in agents}
    pairs = [[labels[pair["agent"]], labels[pair["rival"]], _lead(pair)] for pair in results["differences"]]
    gains = [[agent["label"], interval(**gain, style=".1%")] for agent in agents if (gain := agent["attainable_gain"])]
    users = [[agent["label"], *_means(agent, user_metrics)] for agent in agents]
    has_users = any(any(row[1:]) for row in users)
    return [
        Table(_title(results), header, scores),
        Table(f"Paired differences in {'score' if results['optimum'] > 0 else 'return'}", ["agent", *rivals], leads),
        Table("Paired differences between agents", ["agent", "vs", "difference [95%]"], pairs, keys=2),
        Table("Share of the attainable gain", ["agent", "from stay (0%) to the ceiling (100%)"], gains),
        Table("What the users got", ["agent", *(metric.key for metric in user_metrics)], users if has_users else []),
        _moves_table(agents),
    ]


def summary_table(results: ScenarioResults) -> Table:
    """Each score, its verdict against the best baseline, and as many metrics as a terminal holds, the user's first."""
    agents = results["agents"]
    leads = [agent["vs_best_unlearned"] for agent in agents]
    columns = [
        ["agent", *(agent["label"] for agent in agents)],
        ["score [95%]", *map(_score, agents)],
        [f"vs {results['best_unlearned']}", *(f"{one['value']:+.4f} {one['verdict']}" if one else "" for one in leads)],
    ]
    ours = [metric for metric in METRICS if metric.key in ("return", "migrations", "served")]
    for metric in *map(own_metric, results["metrics"]), *ours:
        column = [metric.key, *(_means(agent, [metric])[0] for agent in agents)]
        if sum(max(map(len, one)) + 2 for one in (*columns, column)) <= TERMINAL_WIDTH:
            columns.append(column)
    header, *rows = zip(*columns, strict=True)
    return Table(_title(results), header, rows)


def _moves_table(agents: Sequence[AgentRow]) -> Table:
    rows = []
    for agent in agents:
        if moves := agent["moves"]:
            amounts = (money(amount, 3) for amount in (moves["cost"], moves["gain_now"], moves["gain_later"]))
            shares = (f"{share:.0%}" for share in (moves["repaid"], moves["undone"]))
            rows.append([agent["label"], f"{mean_of(agent, 'migrations'):.1f}", *amounts, *shares])
    return Table(
        "What the moves gained", ["agent", "per episode", "cost", "gain now", "gain later", "repaid", "undone"], rows
    )


def _title(results: ScenarioResults) -> str:
    return f"{results['scenario']['title']}: {results['scenario']['summary']}; {results['episodes']} episodes"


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


def training_cost(agent: AgentRow, measure: str) -> float | None:
    """The mean steps or seconds of training over the agent's seeds, or None unless those of each are known."""
    costs: list[Any] = [run.get(measure) for run in agent["training"]]
    return float(np.mean(costs)) if costs and None not in costs else None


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
    if sampling := [agent["label"] for agent in results["agents"] if "sampled" in (agent["play"] or "")]:
        sentences.append(f"Played with sampled actions: {', '.join(sampling)}.")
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
        "A move's gain is the revenue with it less that without it, if no other move followed: now, at the coming "
        f"auction, and later, in all until its VM has served {WINDOW}. Repaid is the share of the moves whose later "
        "gain exceeds their cost, and undone the share that the opposite move followed in that time.",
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


def _method_text(method: str) -> str:
    """Spell out a method: "fvi+ppo" gives "by fitted value iteration, then PPO"."""
    return "by " + method.upper().replace("FVI", "fitted value iteration").replace("+", ", then ")


def value_text(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)
