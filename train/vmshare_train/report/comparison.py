"""The report of one comparison."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vmshare_train.evaluation.entrants import BASELINES
from vmshare_train.report.page import BLUE, GREY, RED, embedded, plot_style, render
from vmshare_train.report.tables import score_table, tuning_table

Results = Mapping[str, Any]


def comparison_page(results: Results) -> str:
    with plot_style():
        plots = {"scores": _scores(results), "revenue": _revenue(results), "placements": _placements(results)}
        if any(run["curve"] for agent in results["agents"] for run in agent["training"]):
            plots["learning"] = _learning(results)
        images = {name: embedded(figure) for name, figure in plots.items()}
    tables = {"scores": score_table(results), "tuning": tuning_table(results)}
    return render("comparison.html", results=results, images=images, tables=tables)


def draw_scores(axes: Axes, agents: list[Mapping[str, Any]]) -> None:
    for y, agent in enumerate(agents):
        colour = RED if agent["name"] not in BASELINES else BLUE if agent["name"].startswith("cmap") else GREY
        error = [[agent["score"] - agent["low"]], [agent["high"] - agent["score"]]]
        axes.errorbar(agent["score"], y, xerr=error, fmt="o", color=colour, markersize=4, capsize=2)
        axes.annotate(f"{agent['score']:.3f}", (agent["high"], y), (4, 0), textcoords="offset points", va="center")
    axes.set_yticks(range(len(agents)), [agent["name"] for agent in agents])
    axes.set_ylim(len(agents) - 0.5, -0.5)
    axes.margins(x=0.25)
    axes.grid(axis="y", color="#eee")


def _canvas(height: float) -> tuple[Figure, Axes]:
    figure = Figure((8, height))
    return figure, figure.subplots()


def _legend(axes: Axes, lines: list[Any], names: list[str]) -> None:
    axes.legend(lines, names, loc="upper left", bbox_to_anchor=(1, 1))


def _yardstick(results: Results) -> str:
    return "hindsight optimum" if results["exact"] else "upper bound"


def _scores(results: Results) -> Figure:
    figure, axes = _canvas(0.8 + 0.25 * len(results["agents"]))
    draw_scores(axes, sorted(results["agents"], key=lambda agent: -agent["score"]))
    axes.set_xlabel(f"Share of the {_yardstick(results)}")
    return figure


def _revenue(results: Results) -> Figure:
    figure, axes = _canvas(3.2)
    shown = {"stay", "cmap-paper", "cmap-tuned", results["best_unlearned"]}
    agents = [agent for agent in results["agents"] if agent["name"] in shown or agent["name"] not in BASELINES]
    steps = np.arange(1, len(results["optimum_revenue_by_step"]) + 1)
    lines = [axes.plot(steps, agent["revenue_by_step"], linewidth=1.2)[0] for agent in agents]
    lines += axes.plot(steps, results["optimum_revenue_by_step"], "k--", linewidth=1)
    best = "hindsight optimum" if results["exact"] else "the bound's relaxed plan"
    _legend(axes, lines, [*(agent["name"] for agent in agents), best])
    axes.set(xlabel="Step", ylabel="Mean revenue Φ*")
    return figure


def _learning(results: Results) -> Figure:
    figure, axes = _canvas(2.8)
    lines = []
    names: list[str] = []
    for agent in results["agents"]:
        colour = f"C{len(names)}"
        drawn = [axes.plot(*np.transpose(run["curve"]), color=colour)[0] for run in agent["training"] if run["curve"]]
        if drawn:
            lines.append(drawn[0])
            names.append(agent["name"])
    cmap = next(agent for agent in results["agents"] if agent["name"] == "cmap-tuned")
    lines.append(axes.axhline(cmap["revenue"] - cmap["cost"], color=GREY, linestyle=":"))
    lines.append(axes.axhline(results["optimum"], color="k", linestyle="--", linewidth=1))
    _legend(axes, lines, [*names, "cmap-tuned (test)", f"{_yardstick(results)} (test)"])
    axes.set(xlabel="Training steps", ylabel="Return per episode")
    axes.xaxis.set_major_formatter("{x:,.0f}")
    return figure


def _placements(results: Results) -> Figure:
    agents, labels = results["agents"], results["scenario"]["labels"]
    figure, axes = _canvas(1.2 + 0.25 * len(agents))
    held = np.array([agent["held_by_station"] for agent in agents])
    figure.colorbar(
        axes.imshow(held, aspect="auto", cmap="Blues", vmin=0, interpolation="nearest"), label="Mean VMs held"
    )
    ticks = range(0, len(labels), -(-len(labels) // 32))
    names = [labels[k] if len(labels[k]) < 16 else labels[k][:14] + "…" for k in ticks]
    axes.set_xticks(ticks, names, rotation=90 if sum(map(len, names)) > 64 else 0)
    axes.set_yticks(range(len(agents)), [agent["name"] for agent in agents])
    axes.set_xlabel("Station")
    if len(labels) <= 12:
        for (y, x), value in np.ndenumerate(held):
            axes.text(x, y, f"{value:.1f}", ha="center", va="center", color="w" if value > 0.6 * held.max() else "k")
    return figure
