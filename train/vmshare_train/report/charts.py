"""The charts of one scenario, and the colour that each agent keeps in all of them."""

import colorsys
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from vmshare_train.evaluation.metrics import mean_of
from vmshare_train.evaluation.result_types import AgentRow, CeilingFacts, ScenarioResults
from vmshare_train.report.answer import reference_name
from vmshare_train.report.page import BLUE, GREEN, GREY, ORANGE, PINK, RED, SKY
from vmshare_train.report.ticks import SpacedTicks, name_ticks, shortened, text_width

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
}
_OWN_COLOURS = (RED, ORANGE, PINK, "#882255", "#8C564B", "#9467BD")
_GOLDEN_ANGLE = 0.381966  # as a share of the colour wheel: hues this far apart never repeat
_NARROWEST_SCORE_AXIS = 0.004
_LABEL_BOX = {"color": "white", "pad": 0.5}  # hides the ceiling's line behind a number


def agent_colours(scenarios: Sequence[ScenarioResults]) -> Colours:
    """A colour for each agent, by name. The baselines' colours are the same in every report."""
    colours = {name: _BUILT_IN_COLOURS[name] for scenario in scenarios for name in scenario["baselines"]}
    names = dict.fromkeys(agent["name"] for scenario in scenarios for agent in scenario["agents"])
    for place, name in enumerate([name for name in names if name not in colours]):
        further = to_hex(colorsys.hsv_to_rgb(place * _GOLDEN_ANGLE % 1, 0.7, 0.75))
        colours[name] = _OWN_COLOURS[place] if place < len(_OWN_COLOURS) else further
    return colours


def draw_scores(axes: Axes, agents: Sequence[AgentRow], colours: Colours, ceiling: CeilingFacts | None) -> None:
    """Draw each agent's score and interval on a line of its own, and the ceiling if there is one."""
    for y, agent in enumerate(agents):
        ends = [agent["low"], agent["high"]]
        colour = colours[agent["name"]]
        axes.plot(ends, [y, y], marker="|", markersize=4, color=colour)
        axes.plot(agent["score"], y, "o", markersize=4, color=colour)
        label = f"{agent['score']:.3f}"
        axes.annotate(label, (agent["high"], y), (5, 0), textcoords="offset points", va="center", bbox=_LABEL_BOX)
    axes.set_yticks(range(len(agents)), [shortened(agent["label"]) for agent in agents])
    axes.set_ylim(len(agents) - 0.5, -0.5)
    low = min(agent["low"] for agent in agents)
    high = max(agent["high"] for agent in agents)
    if ceiling:
        _draw_ceiling(axes, ceiling)
        low = min(low, ceiling["low"])
        high = max(high, ceiling["high"])
    span = max(high - low, _NARROWEST_SCORE_AXIS)
    axes.set_xlim(high - 1.06 * span, high + 0.2 * span)
    axes.xaxis.set_major_locator(SpacedTicks(axes))
    axes.grid(axis="y", color="#eee")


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


def scores_chart(results: ScenarioResults, colours: Colours) -> Figure:
    """The scores with their intervals, best first."""
    best_first = sorted(results["agents"], key=lambda agent: -agent["score"])
    figure, axes = _new_figure(0.8 + 0.25 * len(best_first))
    draw_scores(axes, best_first, colours, results["ceiling"])
    axes.set_xlabel(f"Share of the {reference_name(results)}, with 95% intervals")
    return figure


def revenue_chart(results: ScenarioResults, colours: Colours) -> Figure:
    """The mean revenue at each auction of an episode, beside the optimum's."""
    hidden = set(results["baselines"]) - {"stay", "cmap-paper", "cmap-tuned", results["best_unlearned"]}
    shown = [agent for agent in results["agents"] if agent["name"] not in hidden]
    figure, axes = _new_figure(legend_height(len(shown) + 1))
    optimum = results["optimum_revenue_by_step"]
    steps = np.arange(1, len(optimum) + 1)
    lines = {}
    for agent in shown:
        colour = colours[agent["name"]]
        (lines[agent["label"]],) = axes.plot(steps, agent["revenue_by_step"], linewidth=1.2, color=colour)
    label = "hindsight optimum" if results["exact"] else "the bound's relaxed plan"
    (lines[label],) = axes.plot(steps, optimum, "k--", linewidth=1)
    legend(axes, lines)
    axes.set(xlabel="Auction", ylabel="Mean revenue Φ*")
    axes.xaxis.set_major_locator(SpacedTicks(axes, integer=True))
    return figure


def learning_charts(results: ScenarioResults, colours: Colours) -> dict[str, Figure]:
    """Learning curves: scores under "score_curves", and training returns under "learning", if any agent has them."""
    agents = results["agents"]
    cmap = next(agent for agent in agents if agent["name"] == "cmap-tuned")
    scores = {agent["label"]: agent["score_curves"] for agent in agents}
    returns = {agent["label"]: _return_curves(agent, results) for agent in agents}
    colours = {agent["label"]: colours[agent["name"]] for agent in agents}
    reference = reference_name(results)
    charts = {}
    if any(scores.values()):
        charts["score_curves"] = _curves(scores, colours, f"Share of the {reference}", cmap["score"], {reference: 1})
    if any(returns.values()):
        top = {f"{reference} (test)": results["optimum"]}
        charts["learning"] = _curves(returns, colours, "Return per episode", mean_of(cmap, "return") or 0.0, top)
    return charts


def placements_chart(results: ScenarioResults) -> Figure:
    """A heat map of the mean VMs that each agent holds at each station."""
    agents = results["agents"]
    labels = results["scenario"]["labels"]
    figure, axes = _new_figure(1.8 + 0.25 * len(agents))
    held = np.array([agent["held_by_station"] for agent in agents])
    heat_map = axes.imshow(held, aspect="auto", cmap="Blues", vmin=0, interpolation="nearest")
    figure.colorbar(heat_map, label="Mean VMs held")
    length = 72 * (6.4 - labels_width(agents))
    name_ticks(axes, labels, length)
    axes.set_yticks(range(len(agents)), [shortened(agent["label"]) for agent in agents])
    axes.set_xlabel("Station")

    if len(labels) * (text_width(f"{held.max():.1f}") + 8) <= length and len(labels) <= 12:
        for (y, x), value in np.ndenumerate(held):
            colour = "w" if value > 0.6 * held.max() else "k"
            axes.text(x, y, f"{value:.1f}", ha="center", va="center", color=colour, in_layout=False)
    return figure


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
    figure = Figure((8, height))
    return figure, figure.subplots()


def _curves(
    curves_of: Mapping[str, Sequence[Sequence[Sequence[float]]]],
    colours: Colours,
    measure: str,
    cmap_level: float,
    top: Mapping[str, float],
) -> Figure:
    """Plot a line for each seed, with levels for tuned cMAP and for `top`. All mappings are keyed by label."""
    figure, axes = _new_figure(legend_height(sum(map(bool, curves_of.values())) + 2))
    lines = {}
    for name, curves in curves_of.items():
        for curve in curves:
            steps, values = np.transpose(curve)
            (lines[name],) = axes.plot(steps, values, color=colours[name], marker="." if len(curve) < 30 else "")
    lines["cmap-tuned (test)"] = axes.axhline(cmap_level, color=colours["cmap-tuned"], linestyle=":")
    for label, level in top.items():
        lines[label] = axes.axhline(level, color="k", linestyle="--", linewidth=1)
    legend(axes, lines)
    axes.set(xlabel="Training steps", ylabel=measure)
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.xaxis.set_major_locator(SpacedTicks(axes, integer=True))
    return figure
