"""The charts of scores, of learning and of an episode's course. Each agent keeps its colour in all."""

import colorsys
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import Normalize, to_hex
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from vmshare_train.evaluate.result_types import (
    AgentRow,
    BenchmarkScenario,
    CeilingFacts,
    ScenarioResults,
    TimelineFacts,
)
from vmshare_train.evaluate.summary import RIVALS
from vmshare_train.report.document import (
    BLUE,
    COLUMN_WIDTH,
    GREEN,
    GREY,
    ORANGE,
    PAGE_HEIGHT,
    PAGE_WIDTH,
    PINK,
    RED,
    SKY,
    Chart,
    Section,
    page_only,
    round_ticks,
    shortened,
    text_width,
)
from vmshare_train.report.tables import best_first, mean_return, reference_name

Colours: TypeAlias = Mapping[str, str]  # by the agent's name
_Curves: TypeAlias = Mapping[str, Sequence[Sequence[Sequence[float]]]]  # for each agent and seed: steps and values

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
_SMALL = 7  # points: the text of the charts that go into a paper
_LABEL_BOX = {"color": "white", "pad": 0.5}  # hides the ceiling's line behind a number
_SCORE_CURVES = (
    "One line for each seed, on tuning episodes, which the test never uses. They are other episodes than those of the "
    "dotted lines, so judge a small gap by the test."
)
_RETURN_CURVES = (
    "These runs recorded no score on this market's tuning episodes. Each point comes from other training episodes, "
    "played while exploring, so only the trend means anything."
)


def agent_colours(names: Iterable[str], baselines: Collection[str] = ()) -> Colours:
    """A colour for each agent, by name. The built-in agents' colours are the same in every report."""
    names = list(dict.fromkeys(names))
    colours = {name: _BUILT_IN_COLOURS[name] for name in names if name in _BUILT_IN_COLOURS}
    if "lyapunov" not in baselines:
        colours.pop("lyapunov", None)  # without a budget, the name is free for a user's agent
    for place, name in enumerate([name for name in names if name not in colours]):
        further = to_hex(colorsys.hsv_to_rgb(place * _GOLDEN_ANGLE % 1, 0.7, 0.75))
        colours[name] = _OWN_COLOURS[place] if place < len(_OWN_COLOURS) else further
    return colours


def colours_in(scenarios: Sequence[ScenarioResults]) -> Colours:
    names = [agent["name"] for scenario in scenarios for agent in scenario["agents"]]
    return agent_colours(names, [name for scenario in scenarios for name in scenario["baselines"]])


def shown_agents(results: ScenarioResults, *baselines: str) -> list[AgentRow]:
    """The user's agents, the best baseline, and these `baselines`."""
    hidden = set(results["baselines"]) - {*baselines, results["best_unlearned"]}
    return [agent for agent in results["agents"] if agent["name"] not in hidden]


def scores_figure(results: ScenarioResults, colours: Colours) -> Figure:
    """The scores with their intervals, best first."""
    figure = Figure((COLUMN_WIDTH, min(0.7 + 0.19 * len(results["agents"]), PAGE_HEIGHT)))
    _draw_scores(figure.subplots(), best_first(results), colours, results["ceiling"], gaps=4)
    figure.supxlabel(f"Share of the {reference_name(results)}, with 95% intervals", fontsize=_SMALL)
    return figure


def panels_figure(scenarios: Sequence[BenchmarkScenario], colours: Colours) -> Figure:
    """The scores with their intervals, in one panel for each scenario."""
    # The scores of the baselines far behind would leave no room to tell the others apart.
    panels = [shown_agents(scenario, *RIVALS, "greedy", "lyapunov") for scenario in scenarios]
    columns = min(len(scenarios), 2 if len(scenarios) <= 10 else 3)
    rows = math.ceil(len(scenarios) / columns)
    height = rows * (0.65 + 0.17 * max(map(len, panels))) + 0.2
    figure = Figure((COLUMN_WIDTH if columns == 1 else PAGE_WIDTH, min(height, PAGE_HEIGHT)))
    for place, (scenario, agents) in enumerate(zip(scenarios, panels, strict=True), 1):
        axes = figure.add_subplot(rows, columns, place)
        _draw_scores(axes, agents, colours, scenario["ceiling"], gaps=4 if columns < 3 else 2)
        title = scenario["name"] if scenario["exact"] else f"{scenario['name']} (bound)"
        axes.set_title(shortened(title, 140), fontsize=_SMALL, pad=12 if scenario["ceiling"] else 3)
    figure.supxlabel("Share of the hindsight optimum, with 95% intervals", fontsize=_SMALL)
    return figure


def learning_sections(results: ScenarioResults, colours: Colours) -> list[Section]:
    """Learning curves of scores, and of training returns for the agents that have no others."""
    agents = results["agents"]
    colours = {agent["label"]: colours[agent["name"]] for agent in agents}
    scores = {agent["label"]: agent["score_curves"] for agent in agents}
    returns = {agent["label"]: _return_curves(agent, results) for agent in agents if not agent["score_curves"]}
    rivals = results["best_unlearned"], "cmap-tuned"
    levels = {agent["label"]: agent["score"] for agent in agents if agent["name"] in rivals}
    charts = []
    if any(scores.values()):
        draw = partial(_curves, scores, colours, f"Share of the {reference_name(results)}", levels)
        charts.append(Chart("Score during training", draw, _SCORE_CURVES))
    if any(returns.values()):
        draw = partial(_curves, returns, colours, "Return per training episode", {})
        charts.append(Chart("Return during training", draw, _RETURN_CURVES))
    return [page_only(chart.title, chart) for chart in charts]


def legend_above(axes: Axes, lines: Mapping[str, Artist]) -> None:
    """A legend that leaves the chart its full width."""
    labels = [shortened(label, 135) for label in lines]
    columns = 3 if max(map(text_width, labels)) < 75 else 2
    spacing = {"borderaxespad": 0.2, "handlelength": 1.4, "columnspacing": 1}
    axes.legend(lines.values(), labels, loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, **spacing)


def figure_with_legend(entries: int) -> tuple[Figure, Axes]:
    """An empty chart with room for a `legend_above` of this many entries."""
    figure = Figure((WIDTH, 2.7 + 0.1 * entries))
    return figure, figure.subplots()


def _draw_scores(
    axes: Axes, agents: Sequence[AgentRow], colours: Colours, ceiling: CeilingFacts | None, gaps: int
) -> None:
    """Draw each agent's score and interval on a line of its own, and the ceiling if there is one.

    The axis spans the leaders. An agent far behind them gets an arrow at the edge, with its score in figures.
    """
    floor = _lowest_on_scale(agents)
    beside: dict[str, Any] = {"textcoords": "offset points", "va": "center", "fontsize": _SMALL, "bbox": _LABEL_BOX}
    for y, agent in enumerate(agents):
        colour = colours[agent["name"]]
        label = f"{agent['score']:.3f}"
        if agent["score"] < floor:
            edge = axes.get_yaxis_transform()
            axes.plot(0.015, y, "<", markersize=5, color=colour, transform=edge)
            text = f"{label}, off the scale"
            axes.annotate(text, (0.015, y), (6, 0), edge, color="#555", **beside)
            continue
        axes.plot([agent["low"], agent["high"]], [y, y], marker="|", markersize=4, color=colour)
        axes.plot(agent["score"], y, "o", markersize=4, color=colour)
        axes.annotate(label, (agent["high"], y), (3, 0), **beside)
    axes.set_yticks(range(len(agents)), [shortened(agent["label"], 105) for agent in agents])
    axes.tick_params(labelsize=_SMALL, length=2.5, pad=2)
    axes.set_ylim(len(agents) - 0.5, -0.5)
    shown: list[AgentRow | CeilingFacts] = [agent for agent in agents if agent["score"] >= floor]
    if ceiling:
        shown.append(ceiling)
        axes.axvspan(ceiling["low"], ceiling["high"], color="#e4e4e4", linewidth=0, zorder=0)
        axes.axvline(ceiling["value"], color="black", linestyle="--", linewidth=0.8, zorder=1)
        label, top = f"ceiling {ceiling['value']:.3f}", axes.get_xaxis_transform()
        axes.annotate(
            label, (ceiling["value"], 1), (0, 2), top, "offset points", ha="center", va="bottom", fontsize=_SMALL
        )
    low, high = min(one["low"] for one in shown), max(one["high"] for one in shown)
    span = max(high - low, _NARROWEST_SCORE_AXIS)
    axes.set_xlim(high - 1.06 * span, high + 0.2 * span)
    axes.xaxis.set_major_locator(round_ticks(gaps))
    axes.grid(axis="y", color="#eee")


def _lowest_on_scale(agents: Sequence[AgentRow]) -> float:
    """The lowest score at which the axis still shows the leaders' intervals. The leaders are always on it."""
    leaders = sorted(agents, key=lambda agent: -agent["score"])[:_LEADERS]
    width = float(np.median([agent["high"] - agent["low"] for agent in leaders]))
    reach = max(_INTERVALS_PER_AXIS * width, _NARROWEST_SCORE_AXIS)
    return min(leaders[0]["score"] - reach, leaders[-1]["score"])


def _return_curves(agent: AgentRow, results: ScenarioResults) -> list[list[tuple[int, float]]]:
    """The agent's curves of training returns, but only those from the tested scenario: others do not compare."""
    key = results["scenario"]["key"]
    runs = [run for run in agent["training"] if not run.get("scenario") or run["scenario"].get("key") == key]
    return [run["curve"] for run in runs if run.get("curve")]


def _curves(curves_of: _Curves, colours: Colours, measure: str, levels: Mapping[str, float]) -> Figure:
    """Plot a line for each seed, and a level for some agents' tests. All mappings are keyed by label."""
    figure, axes = figure_with_legend(sum(map(bool, curves_of.values())) + len(levels))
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
    axes.xaxis.set_major_locator(round_ticks(5, integer=True))
    return figure


_MOST_STATION_PANELS = 8
_MOST_STATION_NAMES = 32
_DEEPEST_LOSS = 0.5  # that the axis shows, as a share of the greatest gain
_GAIN = (
    "The return so far, minus that of never moving, as a mean over the episodes. "
    "The legend gives the gain at the end, also of a line that leaves the chart."
)


def timeline_sections(results: ScenarioResults, colours: Colours) -> list[Section]:
    """The charts of gain and holdings, or none for results that were stored without a timeline."""
    timeline = results["timeline"]
    if not timeline:
        return []
    charts = [Chart("Gain over staying put", partial(_gain_figure, results, timeline, colours), _GAIN)]
    if agents := _rivals(results, timeline):
        names = [results["scenario"]["labels"][station] for station in timeline["stations"]]
        draw = partial(_station_panels, colours=colours) if len(names) <= _MOST_STATION_PANELS else _heat_maps
        auctions = timeline["auctions"]
        caption = "The first test episode. An agent with several seeds plays its first."
        if len(auctions) < auctions[-1]:
            caption += f" It is sampled at {len(auctions)} of the {auctions[-1]} auctions."
        if len(names) < results["scenario"]["stations"]:
            caption += f" Only {len(names)} of the {results['scenario']['stations']} stations are shown, evenly spaced."
        charts.append(Chart("Holdings beside the demand", partial(draw, timeline, names, agents), caption))
    return [page_only(chart.title, chart) for chart in charts]


def _gain_figure(results: ScenarioResults, timeline: TimelineFacts, colours: Colours) -> Figure:
    """Each agent's return so far, less that of staying put. Of the optimum, only the end is known."""
    agents = shown_agents(results, "stay", "cmap-paper", "cmap-tuned")
    shown = [agent for agent in agents if agent["name"] in timeline["gain"]]
    shown.sort(key=lambda agent: -timeline["gain"][agent["name"]][-1])
    figure, axes = figure_with_legend(len(shown) + 1)
    auctions = [0, *timeline["auctions"]]
    stay = next(agent for agent in shown if agent["name"] == "stay")
    most = results["optimum"] - mean_return(stay)
    lines: dict[str, Artist] = {}
    (lines[f"{reference_name(results)} ({most:+,.4g})"],) = axes.plot(auctions[-1], most, "k*", clip_on=False)
    for agent in shown:
        gain = [0, *timeline["gain"][agent["name"]]]
        label = f"{agent['label']} ({gain[-1]:+,.4g})"
        (lines[label],) = axes.plot(auctions, gain, linewidth=1.3, color=colours[agent["name"]])
    lowest, highest = axes.dataLim.intervaly
    if most > 0 and lowest < -_DEEPEST_LOSS * highest:
        axes.set_ylim(-_DEEPEST_LOSS * highest, 1.05 * highest)
    legend_above(axes, lines)
    axes.set(xlabel="Auction", ylabel="Gain over staying put")
    axes.xaxis.set_major_locator(round_ticks(8, integer=True))
    return figure


def _rivals(results: ScenarioResults, timeline: TimelineFacts) -> list[AgentRow]:
    """The user's best agent and the best baseline. With no such agent, the best baseline and tuned cMAP."""
    kept = [agent for agent in best_first(results) if agent["name"] in timeline["held"]]
    own = [agent for agent in kept if agent["name"] not in results["baselines"]]
    built_in = [agent for agent in kept if agent["name"] in results["baselines"]]
    return [*own[:1], *built_in][:2]


def _station_panels(
    timeline: TimelineFacts, names: Sequence[str], agents: Sequence[AgentRow], colours: Colours
) -> Figure:
    """A panel for each station, with the VMs requested as an area and those held as lines."""
    figure = Figure((WIDTH, 0.9 + 0.9 * len(names)))
    panels = figure.subplots(len(names), sharex=True, sharey=True, squeeze=False)[:, 0]
    edges = [0, *timeline["auctions"]]
    requested = np.array(timeline["requested"])
    lines: dict[str, Artist] = {}
    for column, (axes, name) in enumerate(zip(panels, names, strict=True)):
        # The requests have a scale of their own, since their peaks would flatten the holdings.
        behind = axes.twinx()
        behind.set(ylim=(0, max(requested.max(), 1)), zorder=axes.get_zorder() - 1)
        behind.yaxis.set_major_locator(MaxNLocator(3, integer=True))
        behind.tick_params(axis="y", colors=GREY)
        axes.patch.set_visible(False)
        lines["requested (right)"] = behind.stairs(requested[:, column], edges, fill=True, color="#dddddd")
        # The second line is dashed, so that both show where they agree.
        for agent, style in zip(agents, ("-", (0, (1.5, 1.5))), strict=False):
            held = [row[column] for row in timeline["held"][agent["name"]]]
            colour = colours[agent["name"]]
            lines[agent["label"]] = axes.stairs(held, edges, baseline=None, color=colour, lw=1.5, ls=style, zorder=3)
        axes.set_title(f"Station {shortened(name)}", loc="right", fontsize=8, pad=1)
    legend_above(panels[0], lines)
    bottom = panels[-1]
    bottom.set(xlabel="Auction", xlim=(0, edges[-1]), ylim=(0, None))
    bottom.xaxis.set_major_locator(round_ticks(8, integer=True))
    bottom.yaxis.set_major_locator(MaxNLocator(3, integer=True))
    figure.supylabel("VMs held", fontsize=9)
    return figure


def _heat_maps(timeline: TimelineFacts, names: Sequence[str], agents: Sequence[AgentRow]) -> Figure:
    """Stations by auctions, side by side: the VMs requested, and those that each agent holds."""
    figure = Figure((WIDTH, 1.6 + 0.15 * min(len(names), _MOST_STATION_NAMES)))
    first, *others = figure.subplots(1, 1 + len(agents), sharey=True, gridspec_kw={"wspace": 0.08})
    held = {agent["label"]: timeline["held"][agent["name"]] for agent in agents}
    extent = (0, timeline["auctions"][-1], len(names) - 0.5, -0.5)

    def draw(panels: list[Axes], tables: Mapping[str, list[list[int]]], shades: str, meaning: str) -> None:
        scale = Normalize(0, max(np.max(list(tables.values())), 1))
        for axes, (title, table) in zip(panels, tables.items(), strict=True):
            image = axes.imshow(np.transpose(table), shades, scale, aspect="auto", interpolation="none", extent=extent)
            axes.set_title(shortened(title, 85), fontsize=9)
            axes.set_xlabel("Auction")
            axes.xaxis.set_major_locator(round_ticks(3, integer=True))
        bar = figure.colorbar(image, ax=panels, location="bottom", label=meaning, aspect=12 * len(panels), pad=0.02)
        bar.set_ticks(MaxNLocator(3, integer=True))

    draw([first], {"demand": timeline["requested"]}, "Greys", "VMs requested")
    draw(others, held, "Blues", "VMs held")
    rows = range(0, len(names), 1 if len(names) <= _MOST_STATION_NAMES else 2)
    first.set_yticks(rows, [shortened(names[row], 60) for row in rows], fontsize=8)
    first.set_ylabel("Station")
    return figure
