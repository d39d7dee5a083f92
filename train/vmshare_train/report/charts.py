"""The charts of one scenario, and the colour that each agent keeps in all of them."""

import colorsys
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from vmshare_train.evaluation.result_types import AgentRow, CeilingFacts, ScenarioResults
from vmshare_train.report.answer import reference_name
from vmshare_train.report.page import BLUE, GREEN, GREY, ORANGE, PINK, RED, SKY
from vmshare_train.report.ticks import SpacedTicks, shortened, text_width

Colours: TypeAlias = Mapping[str, str]  # by the agent's name

_BUILT_IN_COLOURS = {
    "stay": GREY,
    "random": "#BBBBBB",
    "fixed": "#444444",
    "greedy": "#999933",
    "planner": GREEN,
    "cmap-paper": SKY,
    "cmap-local": "#332288",
    "cmap-tuned": BLUE,
    "lyapunov": "#44AA99",
    "mpc": "#117733",
    "generalist": "#AA4499",
    "by-requests": "#B8A04A",
}
_OWN_COLOURS = (RED, ORANGE, PINK, "#882255", "#8C564B", "#9467BD")
_GOLDEN_ANGLE = 0.381966  # as a share of the colour wheel: hues this far apart never repeat
_NARROWEST_SCORE_AXIS = 0.004
_LEADERS = 3
_INTERVALS_PER_AXIS = 20
WIDTH = 5.2  # inches: shrunk to a phone's width, the text can still be read
_LABEL_BOX = {"color": "white", "pad": 0.5}  # hides the ceiling's line behind a number


def agent_colours(scenarios: Sequence[ScenarioResults]) -> Colours:
    """A colour for each agent, by name. The built-in agents' colours are the same in every report."""
    names = dict.fromkeys(agent["name"] for scenario in scenarios for agent in scenario["agents"])
    colours = {name: _BUILT_IN_COLOURS[name] for name in names if name in _BUILT_IN_COLOURS}
    if not any("lyapunov" in scenario.get("baselines", ()) for scenario in scenarios):
        colours.pop("lyapunov", None)  # without a budget, the name is free for a user's agent
    for place, name in enumerate([name for name in names if name not in colours]):
        further = to_hex(colorsys.hsv_to_rgb(place * _GOLDEN_ANGLE % 1, 0.7, 0.75))
        colours[name] = _OWN_COLOURS[place] if place < len(_OWN_COLOURS) else further
    return colours


def draw_scores(axes: Axes, agents: Sequence[AgentRow], colours: Colours, ceiling: CeilingFacts | None) -> None:
    """Draw each agent's score and interval on a line of its own, and the ceiling if there is one.

    The axis spans the leaders. An agent far behind them gets an arrow at the edge, with its score in figures.
    """
    floor = _lowest_on_scale(agents)
    for y, agent in enumerate(agents):
        colour = colours[agent["name"]]
        label = f"{agent['score']:.3f}"
        if agent["score"] < floor:
            edge = axes.get_yaxis_transform()
            axes.plot(0.015, y, "<", markersize=5, color=colour, transform=edge)
            text = f"{label}, off the scale"
            axes.annotate(text, (0.015, y), (6, 0), edge, "offset points", va="center", color="#555", bbox=_LABEL_BOX)
            continue
        axes.plot([agent["low"], agent["high"]], [y, y], marker="|", markersize=4, color=colour)
        axes.plot(agent["score"], y, "o", markersize=4, color=colour)
        axes.annotate(label, (agent["high"], y), (5, 0), textcoords="offset points", va="center", bbox=_LABEL_BOX)
    axes.set_yticks(range(len(agents)), [shortened(agent["label"]) for agent in agents])
    axes.set_ylim(len(agents) - 0.5, -0.5)
    low = min(agent["low"] for agent in agents if agent["score"] >= floor)
    high = max(agent["high"] for agent in agents if agent["score"] >= floor)
    if ceiling:
        _draw_ceiling(axes, ceiling)
        low = min(low, ceiling["low"])
        high = max(high, ceiling["high"])
    span = max(high - low, _NARROWEST_SCORE_AXIS)
    axes.set_xlim(high - 1.06 * span, high + 0.2 * span)
    axes.xaxis.set_major_locator(SpacedTicks(axes))
    axes.grid(axis="y", color="#eee")


def _lowest_on_scale(agents: Sequence[AgentRow]) -> float:
    """The lowest score at which the axis still shows the leaders' intervals. The leaders are always on it."""
    leaders = sorted(agents, key=lambda agent: -agent["score"])[:_LEADERS]
    width = float(np.median([agent["high"] - agent["low"] for agent in leaders]))
    reach = max(_INTERVALS_PER_AXIS * width, _NARROWEST_SCORE_AXIS)
    return min(leaders[0]["score"] - reach, leaders[-1]["score"])


def _draw_ceiling(axes: Axes, ceiling: CeilingFacts) -> None:
    axes.axvspan(ceiling["low"], ceiling["high"], color="#e4e4e4", linewidth=0, zorder=0)
    axes.axvline(ceiling["value"], color="black", linestyle="--", linewidth=0.8, zorder=1)
    top = axes.get_xaxis_transform()
    label = f"ceiling {ceiling['value']:.3f}"
    axes.annotate(label, (ceiling["value"], 1), (0, 2), top, "offset points", ha="center", va="bottom", fontsize=8)


def labels_width(agents: Iterable[AgentRow]) -> float:
    """The width in inches of the longest of the agents' labels."""
    return max(text_width(shortened(agent["label"])) for agent in agents) / 72


def legend(axes: Axes, lines: Mapping[str, Artist]) -> None:
    axes.legend(lines.values(), map(shortened, lines), loc="upper left", bbox_to_anchor=(1, 1))


def legend_height(entries: int) -> float:
    """The height in inches of a chart whose legend has this many entries."""
    return max(3, 0.8 + 0.2 * entries)


def legend_above(axes: Axes, lines: Mapping[str, Artist]) -> None:
    """A legend that leaves the chart its full width."""
    labels = [shortened(label, 135) for label in lines]
    columns = 3 if max(map(text_width, labels)) < 75 else 2
    axes.legend(
        lines.values(),
        labels,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        borderaxespad=0.2,
        handlelength=1.4,
        columnspacing=1,
    )


def chart_with_legend(entries: int) -> tuple[Figure, Axes]:
    """An empty chart with room for a `legend_above` of this many entries."""
    return _new_figure(2.7 + 0.1 * entries)


def scores_chart(results: ScenarioResults, colours: Colours) -> Figure:
    """The scores with their intervals, best first."""
    best_first = sorted(results["agents"], key=lambda agent: -agent["score"])
    figure, axes = _new_figure(0.8 + 0.25 * len(best_first))
    draw_scores(axes, best_first, colours, results["ceiling"])
    axes.set_xlabel(f"Share of the {reference_name(results)}, with 95% intervals")
    return figure


def learning_charts(results: ScenarioResults, colours: Colours) -> dict[str, Figure]:
    """Learning curves: scores under "score_curves". Agents that have only training returns are under "learning"."""
    agents = results["agents"]
    cmap = next(agent for agent in agents if agent["name"] == "cmap-tuned")
    scores = {agent["label"]: agent["score_curves"] for agent in agents}
    returns = {agent["label"]: _return_curves(agent, results) for agent in agents if not agent["score_curves"]}
    colours = {agent["label"]: colours[agent["name"]] for agent in agents}
    charts = {}
    if any(scores.values()):
        best = next(agent for agent in agents if agent["name"] == results["best_unlearned"])
        levels = {agent["label"]: agent["score"] for agent in (best, cmap)}
        charts["score_curves"] = _curves(scores, colours, f"Share of the {reference_name(results)}", levels)
    if any(returns.values()):
        charts["learning"] = _curves(returns, colours, "Return per training episode", {})
    return charts


def _return_curves(agent: AgentRow, results: ScenarioResults) -> list[list[tuple[int, float]]]:
    """The agent's curves of training returns, but only those from the tested scenario: others do not compare."""
    tested = results["scenario"]
    curves = []
    for run in agent["training"]:
        trained = run.get("scenario") or tested
        if run.get("curve") and trained.get("id") == tested["id"] and trained.get("summary") == tested["summary"]:
            curves.append(run["curve"])
    return curves


def _new_figure(height: float) -> tuple[Figure, Axes]:
    figure = Figure((WIDTH, height))
    return figure, figure.subplots()


def _curves(
    curves_of: Mapping[str, Sequence[Sequence[Sequence[float]]]],
    colours: Colours,
    measure: str,
    levels: Mapping[str, float],
) -> Figure:
    """Plot a line for each seed, and a level for some agents' tests. All mappings are keyed by label."""
    figure, axes = chart_with_legend(sum(map(bool, curves_of.values())) + len(levels))
    lines = {}
    for name, curves in curves_of.items():
        for curve in curves:
            steps, values = np.transpose(curve)
            (lines[name],) = axes.plot(steps, values, color=colours[name], marker="." if len(curve) < 30 else "")
    for name, level in levels.items():
        lines[f"{name} (test)"] = axes.axhline(level, color=colours[name], linestyle=":")
    legend_above(axes, lines)
    axes.set(xlabel="Training steps", ylabel=measure)
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.xaxis.set_major_locator(SpacedTicks(axes, integer=True))
    return figure
