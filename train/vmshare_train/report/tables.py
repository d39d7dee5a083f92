"""Results as tables: for the terminal, and as CSV, Markdown and LaTeX."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import rich.box
import rich.table
from rich.console import Console

from vmshare_train.evaluation.labels import is_generalist, method_of
from vmshare_train.evaluation.metrics import SCORE_METRICS, USER_METRICS, Metric, mean_of
from vmshare_train.evaluation.result_types import AgentRow, Lead, LeadKey, ScenarioResults
from vmshare_train.report import latex
from vmshare_train.report.answer import answer, reference_name

USERS_NOTE = (
    "Served is the share of the requested VMs that were sold, and utilisation that of the pool. Surplus is "
    "bid × allocation − payment per episode. Fairness is Jain's index of the stations' served shares."
)

_CEILING_NOTE = (
    "A ceiling is the most that an agent can expect to score without knowing the future. "
    "It bounds a mean, so a sample of episodes may pass it by chance."
)
_FORMULA_STARTS = tuple("=+-@\t\r")
_MARKDOWN = re.compile(
    r"""
    (?P<address> [\w.+-]* (?: :// | www\. | @ ) [\w.+/:@%?=\#-]* )
    | [\\|<>*_`$&~] | ^\#
    | \[ (?! 95%\] | [-+\d.]+,\ [-+\d.]+\] )  # an interval's bracket stays readable
    | (?<=\]) [(:]                            # so it must get no target
    """,
    re.VERBOSE | re.IGNORECASE,
)


class ResultTable(NamedTuple):
    """A table of text cells that can be printed, or written as Markdown or LaTeX."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    keys: int = 1  # how many columns name a row

    def print(self) -> None:
        table = rich.table.Table(box=rich.box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
        for heading in self.header:
            table.add_column(heading, overflow="fold")  # never cut a number short
        for row in self.rows:
            table.add_row(*row)
        console = Console(markup=False, highlight=False, emoji=False)
        if not console.is_terminal:
            console.width = 200
        console.print(self.title, table)

    def markdown(self) -> str:
        rule = ["---"] * len(self.header)
        lines = [f"## {markdown_text(self.title)}", ""]
        for row in self.header, rule, *self.rows:
            cells = " | ".join(map(markdown_text, row))
            lines.append(f"| {cells} |")
        return "\n".join(lines) + "\n"

    def latex_floats(self) -> list[str]:
        """The table as LaTeX floats for the booktabs package, one for each page that it needs."""
        return latex.tables(self.title, self.header, self.rows, self.keys)


def markdown_text(text: str) -> str:
    """Escape text for Markdown. An address is set as code, since GitHub links one even through backslashes."""
    one_line = " ".join(text.split())
    return _MARKDOWN.sub(lambda found: f"`{found[0]}`" if found["address"] else f"\\{found[0]}", one_line)


def to_csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in header, *rows:
        writer.writerow(map(_csv_cell, row))
    return text.getvalue()


def _csv_cell(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS):
        return "'" + cell
    return cell


def interval(value: float, low: float, high: float, style: str = ".4f") -> str:
    """Format an estimate as "value [low, high]"."""
    return f"{value:{style}} [{low:{style}}, {high:{style}}]"


def _lead_cell(lead: Lead | None) -> str:
    if lead is None:
        return ""
    numbers = interval(lead["value"], lead["low"], lead["high"], "+.4f")
    if lead["verdict"] == "tie":
        return numbers
    return f"{numbers} {lead['verdict']}"


def _metric_cell(agent: AgentRow, metric: Metric) -> str:
    mean = mean_of(agent, metric.key)
    return "" if mean is None else metric.format(mean)


def play_text(agent: AgentRow) -> str:
    """How the agent chose its actions. The stored word "greedy" is not printed, since it also names a baseline."""
    return (agent["play"] or "").replace("greedy", "likeliest action")


def users_tables(results: ScenarioResults) -> list[ResultTable]:
    """The table of what the users got. The list is empty if every job was stored without these figures."""
    rows = [[agent["label"], *(_metric_cell(agent, metric) for metric in USER_METRICS)] for agent in results["agents"]]
    if not any(any(row[1:]) for row in rows):
        return []
    return [ResultTable("What the users got", ["agent", *(metric.key for metric in USER_METRICS)], rows)]


def gain_tables(results: ScenarioResults) -> list[ResultTable]:
    """The table of shares of the attainable gain. The list is empty unless a ceiling is clearly above `stay`."""
    gains = {agent["label"]: gain for agent in results["agents"] if (gain := agent["attainable_gain"])}
    rows = [[name, interval(**gain, style=".1%")] for name, gain in gains.items()]
    header = ["agent", "from stay (0%) to the ceiling (100%)"]
    return [ResultTable("Share of the attainable gain", header, rows)] if rows else []


def score_table(results: ScenarioResults) -> ResultTable:
    """Each agent's score with its interval, its means per episode, and how it was played."""
    has_play = any(agent["play"] for agent in results["agents"])
    header = ["agent", "score [95%]", *(metric.key for metric in SCORE_METRICS)]
    if has_play:
        header.append("played")
    rows = []
    for agent in results["agents"]:
        row = [agent["label"], interval(agent["score"], agent["low"], agent["high"])]
        row += [_metric_cell(agent, metric) for metric in SCORE_METRICS]
        if has_play:
            row.append(play_text(agent))
        rows.append(row)
    scenario = results["scenario"]
    title = f"{scenario['title']}: {scenario['summary']}; {results['episodes']} episodes"
    return ResultTable(title, header, rows)


def ranking_table(results: ScenarioResults) -> ResultTable:
    """The agents, best first, each with its score and its paired difference from the best baseline."""
    best_first = sorted(results["agents"], key=lambda agent: -(mean_of(agent, "return") or 0.0))
    rows = []
    for agent in best_first:
        cells = interval(agent["score"], agent["low"], agent["high"]), _lead_cell(agent["vs_best_unlearned"])
        # A narrow page wraps these cells, but never within an interval.
        rows.append([agent["label"], *(cell.replace(", ", ",\N{NO-BREAK SPACE}") for cell in cells)])
    return ResultTable("Ranking", ["agent", "score [95%]", f"vs {results['best_unlearned']} [95%]"], rows)


def difference_tables(results: ScenarioResults) -> list[ResultTable]:
    """Paired differences from tuned cMAP and the best baseline, and between the user's agents if several."""
    # Keyed by name, so that a rival who is both gets one column.
    rivals: dict[str, LeadKey] = {"cmap-tuned": "vs_cmap_tuned", results["best_unlearned"]: "vs_best_unlearned"}
    header = ["agent", *(f"vs {name}" for name in rivals)]
    rows = [[agent["label"], *(_lead_cell(agent[key]) for key in rivals.values())] for agent in results["agents"]]
    measure = "score" if results["optimum"] > 0 else "return"
    tables = [ResultTable(f"Paired differences in {measure}", header, rows)]
    labels = {agent["name"]: agent["label"] for agent in results["agents"]}
    if pairs := [[labels[pair["agent"]], labels[pair["rival"]], _lead_cell(pair)] for pair in results["differences"]]:
        tables.append(
            ResultTable("Paired differences between agents", ["agent", "vs", "difference [95%]"], pairs, keys=2)
        )
    return tables


def notes(results: ScenarioResults) -> list[str]:
    """What a reader of the scores must know: the caveats, how the agents were trained, and the ceiling."""
    sentences = [*results["caveats"], *training_notes(results)]
    if ceiling := results["ceiling"]:
        figure = interval(ceiling["value"], ceiling["low"], ceiling["high"])
        reached = f"a policy that sees every bid scores {ceiling['greedy']:.4f}"
        sentences.append(f"The ceiling is {figure}, and {reached} ({ceiling['command']}).")
        if results["scenario"]["lookahead"] == 0:
            sentences.append("The ceiling is that of agents who see the bids, so for blind ones it is loose.")
    return sentences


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
    return sentences


def _method_text(method: str) -> str:
    """Spell out a method: "fvi+ppo" gives "by fitted value iteration, then PPO"."""
    return "by " + method.upper().replace("FVI", "fitted value iteration").replace("+", ", then ")


def ceiling_note(scenarios: Iterable[ScenarioResults]) -> list[str]:
    """What a ceiling is, to be sentences once in a report that has any."""
    return [_CEILING_NOTE] if any(results["ceiling"] for results in scenarios) else []


def metrics_note() -> str:
    """The sentence that goes under a score table."""
    *others, last = [metric.key for metric in SCORE_METRICS]
    listed = f"{', '.join(others)} and {last}"
    return f"{listed[0].upper()}{listed[1:]} are per episode."


def tuning_table(results: ScenarioResults) -> ResultTable:
    """The grid and the chosen value of each setting that was tuned."""
    rows = []
    for agent in results["agents"]:
        tuning = agent["tuning"]
        if not tuning:
            continue
        for setting, values in tuning["grid"].items():
            chosen = _setting_text(tuning["chosen"][setting])
            grid = ", ".join(map(_setting_text, values))
            rows.append([agent["label"], setting, chosen, grid])
    return ResultTable("Tuning", ["agent", "setting", "chosen", "grid"], rows)


def _setting_text(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:g}"


def print_comparison(results: ScenarioResults) -> None:
    """Print a comparison's tables, notes and concluding sentence."""
    for table in score_table(results), *difference_tables(results), *gain_tables(results), *users_tables(results):
        table.print()
    print(f"Score = total return ÷ total {reference_name(results)}.", metrics_note())
    print(USERS_NOTE)
    for note in *notes(results), *ceiling_note([results]):
        print(note)
    print(answer(results))
