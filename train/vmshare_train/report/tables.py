"""Results as tables: for the terminal, and as CSV, Markdown and LaTeX."""

import csv
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import rich.box
import rich.table
from rich.console import Console

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "µ": r"$\mu$"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"} | {sign: "\\" + sign for sign in "&%$#_{}"}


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
        def text(cell: str) -> str:
            return re.sub(r"([\\|<>*_`$&])", r"\\\1", cell)

        lines = [map(text, self.header), ["---"] * len(self.header), *(map(text, row) for row in self.rows)]
        return f"## {text(self.title)}\n\n" + "".join(f"| {' | '.join(cells)} |\n" for cells in lines)

    def latex(self) -> str:
        """A table for the booktabs package."""

        def line(cells: Sequence[str]) -> str:
            return " & ".join("{" + cell.translate(str.maketrans(_LATEX)) + "}" for cell in cells) + " \\\\\n"

        return (
            f"\\begin{{table*}}\n\\centering\\small\n\\caption{{{self.title.translate(str.maketrans(_LATEX))}}}\n"
            f"\\begin{{tabular}}{{{'l' * len(self.header)}}}\n\\toprule\n{line(self.header)}\\midrule\n"
            f"{''.join(map(line, self.rows))}\\bottomrule\n\\end{{tabular}}\n\\end{{table*}}\n"
        )


def to_csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    text = io.StringIO()
    for row in header, *rows:
        cells = ("'" + cell if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell for cell in row)
        csv.writer(text, lineterminator="\n").writerow(cells)
    return text.getvalue()


def interval(value: float, low: float, high: float, sign: str = "") -> str:
    return f"{value:{sign}.4f} [{low:{sign}.4f}, {high:{sign}.4f}]"


def lead(difference: Mapping[str, Any] | None) -> str:
    if difference is None:
        return ""
    verdict = difference["verdict"]
    return interval(difference["value"], difference["low"], difference["high"], "+") + f" {verdict}" * (
        verdict != "tie"
    )


def score_table(results: Mapping[str, Any]) -> Table:
    rivals = {"cmap-tuned": "vs_cmap_tuned", results["best_unlearned"]: "vs_best_unlearned"}
    rows = [
        [
            agent["name"],
            interval(agent["score"], agent["low"], agent["high"]),
            f"{agent['revenue']:#,.5g}" if agent["revenue"] < 1e4 else f"{agent['revenue']:,.0f}",
            f"{agent['migrations']:.1f}",
            *(lead(agent[key]) for key in rivals.values()),
        ]
        for agent in results["agents"]
    ]
    title = f"{results['scenario']['id']}: {results['scenario']['summary']}; {results['episodes']} episodes"
    return Table(title, ["agent", "score [95%]", "revenue", "migrations", *(f"vs {name}" for name in rivals)], rows)


def tuning_table(results: Mapping[str, Any]) -> Table:
    def show(value: Any) -> str:
        return value if isinstance(value, str) else f"{value:g}"

    rows = [
        [agent["name"], setting, show(tuning["chosen"][setting]), ", ".join(map(show, values))]
        for agent in results["agents"]
        if (tuning := agent["tuning"])
        for setting, values in tuning["grid"].items()
    ]
    return Table("Tuning", ["agent", "setting", "chosen", "grid"], rows)


def print_comparison(results: Mapping[str, Any]) -> None:
    score_table(results).print()
    print("Score = total return ÷ total hindsight optimum. Revenue and migrations are per episode.")
    for caveat in results["caveats"]:
        print(caveat)
