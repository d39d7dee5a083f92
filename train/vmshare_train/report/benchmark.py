"""The report of a benchmark, as HTML, CSV, Markdown and LaTeX."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vmshare_train.benchmarking.plan import TRANSFER
from vmshare_train.benchmarking.summary import RIVALS
from vmshare_train.evaluation.entrants import BASELINES
from vmshare_train.evaluation.metrics import TABLE_METRICS, mean_of
from vmshare_train.evaluation.results import EPISODE_COLUMNS, EpisodeRow
from vmshare_train.evaluation.types import AgentRow, Benchmark, BenchmarkScenario, LeadKey, OverallRow, Sweep
from vmshare_train.report.comparison import draw_scores
from vmshare_train.report.page import (
    BLUE,
    GREEN,
    GREY,
    MARKERS,
    ORANGE,
    PINK,
    RED,
    SKY,
    embedded,
    image,
    plot_style,
    render,
)
from vmshare_train.report.tables import Table, interval, metrics_note, score_table, to_csv, tuning_table
from vmshare_train.storage import write, write_json

_PLOTTED = {"stay": GREY, "cmap-tuned": BLUE, "planner": GREEN}
_LEARNER_COLOURS = (RED, ORANGE, PINK, SKY)
_LEADS: tuple[LeadKey, ...] = ("vs_cmap_tuned", "vs_best_unlearned")


def write_benchmark(out: Path, results: Benchmark, episodes: Sequence[EpisodeRow]) -> list[Table]:
    """Write every form of the report, and return its two summary tables."""
    scenarios = results["scenarios"]
    sweep = results["sweep"]
    summary = [_scores_table(scenarios), _overall_table(results["overall"])]
    details = [score_table(scenario)._replace(title=scenario["name"]) for scenario in scenarios]
    tunings = [tuning_table(scenario) for scenario in scenarios]
    costs = _cost_table(scenarios)
    notes = _notes_table(scenarios)
    tables = [*summary, *details, costs]
    if notes.rows:
        tables.append(notes)

    with plot_style():
        figure = _sweep(scenarios, sweep) if sweep else _panels(scenarios)
        write(out / "scores.png", image(figure, "png"))
        picture = embedded(figure)
    write_json(out / "results.json", results)
    write(out / "episodes.csv", to_csv(("scenario", *EPISODE_COLUMNS), episodes))
    write(out / "scores.csv", _scores_csv(scenarios))
    write(out / "results.md", "\n".join(table.markdown() for table in tables))
    write(out / "results.tex", "% Needs the booktabs package.\n" + "\n".join(table.latex() for table in tables))
    page = render(
        "benchmark.html",
        results=results,
        picture=picture,
        summary=summary,
        sections=list(zip(scenarios, details, tunings, strict=True)),
        costs=costs,
        metrics_note=metrics_note(),
    )
    write(out / "report.html", page)
    return summary


def _scores_table(scenarios: Sequence[BenchmarkScenario]) -> Table:
    cells_of: dict[str, list[str]] = {}
    for column, scenario in enumerate(scenarios):
        for agent in scenario["agents"]:
            cells = cells_of.setdefault(agent["name"], [""] * len(scenarios))
            cells[column] = f"{agent['score']:.4f}"
    header = ["agent", *(scenario["name"] for scenario in scenarios)]
    rows = [[name, *cells] for name, cells in cells_of.items()]
    return Table("Scores", header, rows)


def _overall_table(overall: Sequence[OverallRow]) -> Table:
    rows = []
    for agent in overall:
        row = [agent["name"], interval(**agent["interquartile_mean"])]
        for rival in RIVALS:
            chance = agent["probability_of_improvement"].get(rival)
            row.append(interval(**chance, style=".2f") if chance else "")
        rows.append(row)
    header = ["agent", "interquartile mean", *(f"P(beats {rival})" for rival in RIVALS)]
    return Table("Over all scenarios", header, rows)


def _notes_table(scenarios: Sequence[BenchmarkScenario]) -> Table:
    rows = []
    for scenario in scenarios:
        for caveat in scenario["caveats"]:
            rows.append([f"{scenario['name']}: {caveat}"])
    return Table("Notes", ["note"], rows)


def _training_cost(agent: AgentRow, measure: Literal["steps", "seconds"]) -> float:
    """The mean over the agent's seeds, or 0 if it was not trained."""
    costs = [run[measure] for run in agent["training"]]
    return float(np.mean(costs)) if costs else 0.0


def _cost_table(scenarios: Sequence[BenchmarkScenario]) -> Table:
    rows = []
    for scenario in scenarios:
        for agent in scenario["agents"]:
            microseconds = f"{1e6 * agent['seconds_per_decision']:.2f}"
            steps = f"{_training_cost(agent, 'steps'):,.0f}" if agent["training"] else ""
            seconds = f"{_training_cost(agent, 'seconds'):,.0f}" if agent["training"] else ""
            trials = str(agent["tuning"]["trials"]) if agent["tuning"] else ""
            rows.append([scenario["name"], agent["name"], microseconds, steps, seconds, trials])
    header = ["scenario", "agent", "µs per decision, batched", "training steps", "training seconds", "settings tried"]
    return Table("Costs", header, rows)


def _scores_csv(scenarios: Sequence[BenchmarkScenario]) -> str:
    lines = []
    for scenario in scenarios:
        for agent in scenario["agents"]:
            lines.append(_scores_line(scenario["name"], agent))
    header = list(lines[0])
    rows = [list(line.values()) for line in lines]
    return to_csv(header, rows)


def _scores_line(scenario: str, agent: AgentRow) -> dict[str, Any]:
    """A line of scores.csv, by column."""
    line: dict[str, Any] = {
        "scenario": scenario,
        "agent": agent["name"],
        "score": agent["score"],
        "low": agent["low"],
        "high": agent["high"],
    }
    for metric in TABLE_METRICS:
        line[metric.key] = mean_of(agent, metric.key)
    line["seconds_per_decision"] = agent["seconds_per_decision"]
    for key in _LEADS:
        lead = agent[key]
        line[f"{key}_value"] = lead["value"] if lead else ""
        line[f"{key}_low"] = lead["low"] if lead else ""
        line[f"{key}_high"] = lead["high"] if lead else ""
    line["training_steps"] = _training_cost(agent, "steps")
    line["training_seconds"] = _training_cost(agent, "seconds")
    return line


def _panels(scenarios: Sequence[BenchmarkScenario]) -> Figure:
    """Only the close race: the scores of agents far behind would squeeze the others into a dot."""
    columns = min(len(scenarios), 3)
    rows = math.ceil(len(scenarios) / columns)
    figure = Figure((3.3 * columns, 1.75 * rows + 0.3))
    for place, scenario in enumerate(scenarios, 1):
        axes = figure.add_subplot(rows, columns, place)
        hidden = {*BASELINES, TRANSFER} - {*RIVALS, "greedy", scenario["best_unlearned"]}
        draw_scores(axes, [agent for agent in scenario["agents"] if agent["name"] not in hidden])
        title = scenario["name"] if scenario["exact"] else f"{scenario['name']} (bound)"
        axes.set_title(title, fontsize=10)
        axes.locator_params("x", nbins=4)
    figure.supxlabel("Share of the hindsight optimum, with 95% intervals", fontsize=9)
    return figure


def _sweep(scenarios: Sequence[BenchmarkScenario], sweep: Sweep) -> Figure:
    """One panel for each id or file, whose scenarios lie together in the order of the swept values."""
    point_count = len(sweep["values"])
    panel_count = len(scenarios) // point_count
    figure = Figure((5.5, 3 * panel_count))
    panels = figure.subplots(panel_count, squeeze=False)[:, 0]
    for panel, axes in enumerate(panels):
        first = panel * point_count
        _draw_sweep(axes, scenarios[first : first + point_count], sweep)
    return figure


def _draw_sweep(axes: Axes, points: Sequence[BenchmarkScenario], sweep: Sweep) -> None:
    rows_of: dict[str, list[AgentRow]] = {}
    for point in points:
        for agent in point["agents"]:
            rows_of.setdefault(agent["name"], []).append(agent)
    at_every_point = [name for name, rows in rows_of.items() if len(rows) == len(points)]
    learners = [name for name in at_every_point if name not in BASELINES]
    colours = _PLOTTED | dict(zip(learners, _LEARNER_COLOURS, strict=False))

    ticks = range(len(points))
    for (name, colour), marker in zip(colours.items(), MARKERS, strict=False):
        scores = [row["score"] for row in rows_of[name]]
        below = [row["score"] - row["low"] for row in rows_of[name]]
        above = [row["high"] - row["score"] for row in rows_of[name]]
        axes.errorbar(ticks, scores, (below, above), color=colour, marker=marker, markersize=4, label=name)
    axes.set_xticks(ticks, sweep["values"])
    id_or_file, _, _ = points[0]["name"].rpartition(", ")
    axes.set(xlabel=sweep["setting"], ylabel="Score", title=id_or_file)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
