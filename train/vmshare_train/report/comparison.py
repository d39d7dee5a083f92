"""The report of one comparison."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from vmshare_train.evaluation.entrants import BASELINES
from vmshare_train.evaluation.metrics import mean_of
from vmshare_train.evaluation.types import AgentRow, Comparison, ExamResults
from vmshare_train.report.page import BLUE, GREY, RED, embedded, plot_style, render
from vmshare_train.report.tables import metrics_note, score_table, tuning_table

_MOST_STATION_TICKS = 32


def comparison_page(results: Comparison) -> str:
    with plot_style():
        plots = {"scores": _scores(results), "revenue": _revenue(results), "placements": _placements(results)}
        if any(_learning_curves(agent) for agent in results["agents"]):
            plots["learning"] = _learning(results)
        images = {name: embedded(figure) for name, figure in plots.items()}
    tables = {"scores": score_table(results), "tuning": tuning_table(results)}
    return render("comparison.html", results=results, images=images, tables=tables, metrics_note=metrics_note())


def draw_scores(axes: Axes, agents: Sequence[AgentRow]) -> None:
    for y, agent in enumerate(agents):
        score = agent["score"]
        error = [[score - agent["low"]], [agent["high"] - score]]
        axes.errorbar(score, y, xerr=error, fmt="o", color=_colour(agent["name"]), markersize=4, capsize=2)
        axes.annotate(f"{score:.3f}", (agent["high"], y), (4, 0), textcoords="offset points", va="center")
    axes.set_yticks(range(len(agents)), [agent["name"] for agent in agents])
    axes.set_ylim(len(agents) - 0.5, -0.5)
    axes.margins(x=0.25)
    axes.grid(axis="y", color="#eee")


def _colour(name: str) -> str:
    if name not in BASELINES:
        return RED
    return BLUE if name.startswith("cmap") else GREY


def _canvas(height: float) -> tuple[Figure, Axes]:
    figure = Figure((8, height))
    return figure, figure.subplots()


def _legend(axes: Axes, lines: Sequence[Line2D], names: Sequence[str]) -> None:
    axes.legend(lines, names, loc="upper left", bbox_to_anchor=(1, 1))


def _yardstick(results: ExamResults) -> str:
    return "hindsight optimum" if results["exact"] else "upper bound"


def _scores(results: ExamResults) -> Figure:
    best_first = sorted(results["agents"], key=lambda agent: -agent["score"])
    figure, axes = _canvas(0.8 + 0.25 * len(best_first))
    draw_scores(axes, best_first)
    axes.set_xlabel(f"Share of the {_yardstick(results)}")
    return figure


def _revenue(results: ExamResults) -> Figure:
    figure, axes = _canvas(3.2)
    hidden = set(BASELINES) - {"stay", "cmap-paper", "cmap-tuned", results["best_unlearned"]}
    optimum = results["optimum_revenue_by_step"]
    steps = np.arange(1, len(optimum) + 1)
    lines = []
    names = []
    for agent in results["agents"]:
        if agent["name"] not in hidden:
            lines += axes.plot(steps, agent["revenue_by_step"], linewidth=1.2)
            names.append(agent["name"])
    lines += axes.plot(steps, optimum, "k--", linewidth=1)
    names.append("hindsight optimum" if results["exact"] else "the bound's relaxed plan")
    _legend(axes, lines, names)
    axes.set(xlabel="Step", ylabel="Mean revenue Φ*")
    return figure


def _learning_curves(agent: AgentRow) -> list[list[tuple[int, float]]]:
    return [run["curve"] for run in agent["training"] if run["curve"]]


def _learning(results: ExamResults) -> Figure:
    figure, axes = _canvas(2.8)
    lines = []
    names: list[str] = []
    for agent in results["agents"]:
        colour = f"C{len(names)}"
        drawn = []
        for curve in _learning_curves(agent):
            steps, returns = np.transpose(curve)
            drawn += axes.plot(steps, returns, color=colour)
        if drawn:
            lines.append(drawn[0])
            names.append(agent["name"])
    cmap = next(agent for agent in results["agents"] if agent["name"] == "cmap-tuned")
    cmap_return = mean_of(cmap, "revenue") - mean_of(cmap, "cost")
    lines.append(axes.axhline(cmap_return, color=GREY, linestyle=":"))
    lines.append(axes.axhline(results["optimum"], color="k", linestyle="--", linewidth=1))
    _legend(axes, lines, [*names, "cmap-tuned (test)", f"{_yardstick(results)} (test)"])
    axes.set(xlabel="Training steps", ylabel="Return per episode")
    axes.xaxis.set_major_formatter("{x:,.0f}")
    return figure


def _placements(results: ExamResults) -> Figure:
    agents = results["agents"]
    labels = results["scenario"]["labels"]
    figure, axes = _canvas(1.2 + 0.25 * len(agents))
    held = np.array([agent["held_by_station"] for agent in agents])
    heat_map = axes.imshow(held, aspect="auto", cmap="Blues", vmin=0, interpolation="nearest")
    figure.colorbar(heat_map, label="Mean VMs held")

    stride = math.ceil(len(labels) / _MOST_STATION_TICKS)
    ticks = range(0, len(labels), stride)
    names = [_shortened(labels[station]) for station in ticks]
    is_crowded = sum(map(len, names)) > 64
    axes.set_xticks(ticks, names, rotation=90 if is_crowded else 0)
    axes.set_yticks(range(len(agents)), [agent["name"] for agent in agents])
    axes.set_xlabel("Station")

    if len(labels) <= 12:
        for (y, x), value in np.ndenumerate(held):
            is_dark = value > 0.6 * held.max()
            axes.text(x, y, f"{value:.1f}", ha="center", va="center", color="w" if is_dark else "k")
    return figure


def _shortened(label: str) -> str:
    return label if len(label) < 16 else label[:14] + "…"
