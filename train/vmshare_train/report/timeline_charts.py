"""Charts of the course of an episode: the running gain, and the holdings beside the demand."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from vmshare_train.evaluation.result_types import AgentRow, ScenarioResults, TimelineFacts
from vmshare_train.report.answer import best_first, mean_return, reference_name
from vmshare_train.report.charts import WIDTH, Colours, figure_with_legend, legend_above, shown_agents
from vmshare_train.report.document import Chart, Section, page_only
from vmshare_train.report.style import GREY, round_ticks, shortened

_MOST_STATION_PANELS = 8
_MOST_STATION_NAMES = 32
_DEEPEST_LOSS = 0.5  # that the axis shows, as a share of the greatest gain
_GAIN = (
    "Revenue less migration costs so far, minus that of never moving, as a mean over the episodes. "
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
