"""Results as tables: for the terminal, and as CSV, Markdown and LaTeX."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import rich.box
import rich.table
from rich.console import Console

from vmshare_train.evaluation.metrics import TABLE_METRICS, mean_of
from vmshare_train.evaluation.types import ExamResults, Lead, LeadKey

_LATEX_ESCAPES = str.maketrans(
    {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "µ": r"$\mu$",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        **{sign: "\\" + sign for sign in "&%$#_{}"},
    }
)
_FORMULA_STARTS = tuple("=+-@\t\r")


class Table(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def print(self) -> None:
        table = rich.table.Table(*self.header, box=rich.box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
        for row in self.rows:
            table.add_row(*row)
        console = Console(markup=False, highlight=False, emoji=False)
        if not console.is_terminal:
            console.width = 200
        console.print(self.title, table)

    def markdown(self) -> str:
        rule = ["---"] * len(self.header)
        lines = [f"## {_markdown_text(self.title)}", ""]
        for row in self.header, rule, *self.rows:
            cells = " | ".join(map(_markdown_text, row))
            lines.append(f"| {cells} |")
        return "\n".join(lines) + "\n"

    def latex(self) -> str:
        """A table for the booktabs package."""
        alignment = "l" * len(self.header)
        lines = [
            r"\begin{table*}",
            r"\centering\small",
            r"\caption" + _latex_group(self.title),
            r"\begin{tabular}" + _latex_group(alignment),
            r"\toprule",
            _latex_row(self.header),
            r"\midrule",
            *map(_latex_row, self.rows),
            r"\bottomrule",
            r"\end{tabular}",
            r"\end{table*}",
        ]
        return "\n".join(lines) + "\n"


def _markdown_text(text: str) -> str:
    return re.sub(r"([\\|<>*_`$&])", r"\\\1", text)


def _latex_group(text: str) -> str:
    return "{" + text.translate(_LATEX_ESCAPES) + "}"


def _latex_row(cells: Sequence[str]) -> str:
    return " & ".join(map(_latex_group, cells)) + r" \\"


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
    return f"{value:{style}} [{low:{style}}, {high:{style}}]"


def _lead_cell(lead: Lead | None) -> str:
    if lead is None:
        return ""
    numbers = interval(lead["value"], lead["low"], lead["high"], "+.4f")
    if lead["verdict"] == "tie":
        return numbers
    return f"{numbers} {lead['verdict']}"


def score_table(results: ExamResults) -> Table:
    # Keyed by name, so that a rival who is both gets one column.
    rivals: dict[str, LeadKey] = {"cmap-tuned": "vs_cmap_tuned", results["best_unlearned"]: "vs_best_unlearned"}
    header = ["agent", "score [95%]"]
    header += [metric.heading for metric in TABLE_METRICS]
    header += [f"vs {name}" for name in rivals]
    rows = []
    for agent in results["agents"]:
        score = interval(agent["score"], agent["low"], agent["high"])
        metrics = [metric.format(mean_of(agent, metric.key)) for metric in TABLE_METRICS]
        leads = [_lead_cell(agent[key]) for key in rivals.values()]
        rows.append([agent["name"], score, *metrics, *leads])
    scenario = results["scenario"]
    title = f"{scenario['id']}: {scenario['summary']}; {results['episodes']} episodes"
    return Table(title, header, rows)


def metrics_note() -> str:
    """The sentence that goes under a score table."""
    *others, last = [metric.heading for metric in TABLE_METRICS]
    listed = f"{', '.join(others)} and {last}"
    return f"{listed[0].upper()}{listed[1:]} are per episode."


def tuning_table(results: ExamResults) -> Table:
    rows = []
    for agent in results["agents"]:
        tuning = agent["tuning"]
        if not tuning:
            continue
        for setting, values in tuning["grid"].items():
            chosen = _setting_text(tuning["chosen"][setting])
            grid = ", ".join(map(_setting_text, values))
            rows.append([agent["name"], setting, chosen, grid])
    return Table("Tuning", ["agent", "setting", "chosen", "grid"], rows)


def _setting_text(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:g}"


def print_comparison(results: ExamResults) -> None:
    score_table(results).print()
    print("Score = total return ÷ total hindsight optimum.", metrics_note())
    for caveat in results["caveats"]:
        print(caveat)
