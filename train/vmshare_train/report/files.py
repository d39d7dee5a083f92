"""A report, of a comparison or a benchmark, as the content of its files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from matplotlib.figure import Figure

from vmshare_train.evaluation.metrics import METRICS, mean_of
from vmshare_train.evaluation.result_types import AgentRow, LeadKey, ScenarioResults, SweptValue
from vmshare_train.io.storage import json_text
from vmshare_train.report import latex
from vmshare_train.report.page import image
from vmshare_train.report.tables import ResultTable, markdown_text, to_csv

_LEADS: tuple[LeadKey, ...] = ("vs_cmap_tuned", "vs_best_unlearned")
_MAX_PENDING_FLOATS = 16  # LaTeX gives up when too many wait for a page


@dataclass
class Report:
    """The parts of a report, from which all its files are made."""

    title: str
    answer: str
    results: Mapping[str, Any]
    scenarios: Mapping[str, ScenarioResults]  # by name
    episodes_csv: str
    tables: Sequence[ResultTable]
    chart: Figure  # of the scores
    page: str
    figures: Mapping[str, Figure] = field(default_factory=dict)  # further ones, by the stem of their files
    points: Mapping[str, Mapping[str, SweptValue]] = field(default_factory=dict)  # of a sweep, by scenario

    def files(self) -> dict[str, bytes]:
        """The content of each file, by its name. Call it under `plot_style`."""
        texts = {
            "results.json": json_text(self.results),
            "episodes.csv": self.episodes_csv,
            "scores.csv": self._scores_csv(),
            "results.md": self._markdown(),
            "results.tex": self._latex(),
            "report.html": self.page,
        }
        figures = {"scores": self.chart, **self.figures}
        pictures = {
            f"{stem}.{kind}": image(figure, kind) for stem, figure in figures.items() for kind in ("png", "pdf")
        }
        return {name: text.encode() for name, text in texts.items()} | pictures

    def _markdown(self) -> str:
        opening = f"# {markdown_text(self.title)}\n\n{markdown_text(self.answer)}\n"
        return "\n".join([opening, *(table.markdown() for table in self.tables if table.rows)])

    def _latex(self) -> str:
        """The tables as LaTeX floats and nothing else, so that a paper can input the file anywhere."""
        parts = [f"% Needs the booktabs package.\n% {latex.text(self.answer)}\n"]
        floats = [one for table in self.tables if table.rows for one in table.latex_floats()]
        for place, one in enumerate(floats):
            if place and place % _MAX_PENDING_FLOATS == 0:
                parts.append("\\clearpage\n")
            parts.append(one)
        return "\n".join(parts)

    def _scores_csv(self) -> str:
        lines = [
            _scores_line(name, agent, self.points.get(name, {}))
            for name, results in self.scenarios.items()
            for agent in results["agents"]
        ]
        return to_csv(list(lines[0]), [list(line.values()) for line in lines])


def training_cost(agent: AgentRow, measure: Literal["steps", "seconds"]) -> float:
    """The mean steps or seconds of training over the agent's seeds, or 0 if they are not known."""
    costs = [run[measure] for run in agent["training"] if run.get(measure) is not None]
    return float(np.mean(costs)) if costs else 0.0


def _scores_line(scenario: str, agent: AgentRow, point: Mapping[str, SweptValue]) -> dict[str, Any]:
    """A line of scores.csv, by column."""
    line: dict[str, Any] = {
        "scenario": scenario,
        "agent": agent["name"],
        "score": agent["score"],
        "low": agent["low"],
        "high": agent["high"],
    }
    for metric in METRICS:
        line[metric.key] = mean_of(agent, metric.key)
    line["seconds_per_decision"] = agent["seconds_per_decision"]
    for key in _LEADS:
        lead: Mapping[str, Any] = agent[key] or {}
        for part in "value", "low", "high":
            line[f"{key}_{part}"] = lead.get(part, "")
    line["training_steps"] = training_cost(agent, "steps")
    line["training_seconds"] = training_cost(agent, "seconds")
    line["play"] = agent["play"] or ""
    line["shaping"] = "unknown" if agent["shaping"] is None else agent["shaping"]
    gain = agent["attainable_gain"]
    line["attainable_gain"] = gain["value"] if gain else ""
    line["label"] = agent["label"]
    line["privileged_margins"] = agent["privileged_margins"]
    for metric in METRICS:
        interval: Mapping[str, Any] = agent["intervals"][metric.key] or {}
        for end in "low", "high":
            line[f"{metric.key}_{end}"] = interval.get(end, "")
    for setting, value in point.items():
        column = f"sweep.{setting}" if setting in line else setting
        line[column] = "None" if value is None else value
    return line
