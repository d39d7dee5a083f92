"""A sweep's figure, sized for a paper: a row of panels for each metric, and a line with a band for each agent."""

import itertools
import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from vmshare_env.arrays import Floats
from vmshare_train.evaluate.metrics import METRICS
from vmshare_train.evaluate.outcomes import TRANSFER
from vmshare_train.evaluate.result_types import Benchmark, BenchmarkScenario, SweptValue
from vmshare_train.evaluate.summary import RIVALS, joint_labels
from vmshare_train.evaluate.sweeps import READ
from vmshare_train.play.loading import BASELINES
from vmshare_train.report.charts import colours_in
from vmshare_train.report.document import (
    COLUMN_WIDTH,
    MARKERS,
    PAGE_HEIGHT,
    PAGE_WIDTH,
    round_ticks,
    shortened,
    text_width,
)
from vmshare_train.report.tables import value_text

PLOTTABLE = ("score", *(metric.key for metric in METRICS))
PLOTTED = ("return", "served", "migrations")

_Style: TypeAlias = Mapping[str, Any]  # the keywords of a line

_FONT_SIZE = 8
_LOG_SPAN = 30  # the least ratio of the largest value to the smallest for a logarithmic axis
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.2, 1, 1.2)), (0, (2.2, 1)), (0, (4, 1, 1, 1, 1, 1)))
_OPTIMUM: _Style = {"color": "black", "linewidth": 0.7, "marker": "*", "markersize": 5.5, "zorder": 3}
_HOLLOW: _Style = {"linestyle": "none", "markerfacecolor": "white", "markeredgewidth": 0.7}
_SETTING_LABELS = {"vms": "Number of VMs", "lending_cost": "Fee for a loan"}
_METRIC_LABELS = {
    "cost": "Cost of moves",
    "lending_cost": "Fees for loans",
    "served": "Share served",
    "surplus": "Users' surplus",
    "remote": "Share borrowed",
}


class SweepView(NamedTuple):
    """What a sweep's figure shows. Agents that are `level` play alike all along its axis."""

    metrics: Sequence[str]
    agents: Sequence[str]
    level: Sequence[str] = ()

    @classmethod
    def of(
        cls, results: Benchmark, metrics: Sequence[str] | None = None, agents: Sequence[str] | None = None
    ) -> "SweepView":
        """By default, the user's metrics join `PLOTTED`, and the minor baselines are hidden unless swept or chosen."""
        scenarios = results["scenarios"]
        names = list(joint_labels(scenarios))
        swept = [sweep.get("agent") for sweep in results["sweeps"]]
        is_chosen = any(scenario["left_out"] for scenario in scenarios)
        hidden = set() if is_chosen else BASELINES.keys() - {"stay", *RIVALS, *swept}
        on_axis = next(iter(swept), None)
        level = [name for name in names if on_axis not in (None, name, name.removesuffix(TRANSFER))]
        shown = agents or [name for name in names if name not in hidden]
        return cls(metrics or [*PLOTTED, *scenarios[0]["metrics"]], shown, level)


def sweep_figure(scenarios: Sequence[BenchmarkScenario], view: SweepView) -> Figure:
    """Plot against the first swept setting, with a column for each market and each value of the second."""
    setting, *_ = scenarios[0]["point"]
    facets = _facets(scenarios)
    colours = colours_in(scenarios)
    # Markers and dashes tell the lines apart in grey.
    styles = {
        name: {"color": colours[name], "marker": marker, "linestyle": dashes, "linewidth": 1, "markersize": 3.5}
        for name, marker, dashes in zip(view.agents, itertools.cycle(MARKERS), itertools.cycle(_DASHES))
    }
    for name in styles.keys() & view.level if len(scenarios) > len(facets) else ():
        styles[name]["marker"] = ""
    labels, lines = zip(*_legend_entries(scenarios, view.metrics, styles), strict=True)

    blocks = math.ceil(len(facets) / 4)  # a page holds four panels side by side, and a column two
    columns = math.ceil(len(facets) / blocks)
    metrics = len(view.metrics)
    width = COLUMN_WIDTH if columns <= 2 else PAGE_WIDTH
    panel_points = 72 * (width - 0.65) / columns  # the y labels take the rest
    entry_points = 32 + max(map(text_width, labels)) * _FONT_SIZE / 9
    legend_columns = max(1, int(72 * width / entry_points))
    text_lines = math.ceil(len(labels) / legend_columns) + 3 * blocks

    with matplotlib.rc_context({"font.size": _FONT_SIZE, "axes.linewidth": 0.6, "axes.axisbelow": True}):
        figure = Figure((width, min(1.25 * blocks * metrics + 0.16 * text_lines, PAGE_HEIGHT)))
        grid = figure.add_gridspec(blocks * metrics, columns)
        first_panels: dict[tuple[str, str], Axes] = {}  # by market and metric: the others share its y axis
        for place, (title, points) in enumerate(facets.items()):
            block, column = divmod(place, columns)
            for row, metric in enumerate(view.metrics):
                shared = (points[0]["market"], metric)
                axes = figure.add_subplot(grid[block * metrics + row, column], sharey=first_panels.get(shared))
                is_first = first_panels.setdefault(shared, axes) is axes
                places = _lay_out(axes, [point["point"][setting] for point in points], 0.85 * panel_points)
                _draw_panel(axes, places, points, metric, styles)
                axes.tick_params(labelbottom=row == metrics - 1, labelleft=column == 0 or is_first)
                axes.set_ylabel("" if column else _axis_label(metric, _METRIC_LABELS))
                axes.set_title("" if row else _fitted(title, panel_points), fontsize=_FONT_SIZE)
            axes.set_xlabel(_fitted(setting if view.level else _axis_label(setting, _SETTING_LABELS), panel_points))
        figure.align_ylabels()
        spacing: dict[str, Any] = {"handlelength": 2.6, "handletextpad": 0.4, "columnspacing": 1, "labelspacing": 0.25}
        figure.legend(lines, labels, loc="outside upper center", ncols=legend_columns, borderpad=0, **spacing)
    return figure


def _rank(value: SweptValue) -> float:
    """Numbers go in rising order, and names and None follow as they were given."""
    return value if isinstance(value, int | float) and not isinstance(value, bool) else math.inf


def _facets(scenarios: Sequence[BenchmarkScenario]) -> dict[str, list[BenchmarkScenario]]:
    """The scenarios of each column in the order of the axis, by the column's title."""
    setting, *crossed = scenarios[0]["point"]
    markets = list(dict.fromkeys(scenario["market"] for scenario in scenarios))

    def order(scenario: BenchmarkScenario) -> list[float]:
        return [markets.index(scenario["market"]), *(_rank(scenario["point"][name]) for name in (*crossed, setting))]

    facets: dict[str, list[BenchmarkScenario]] = {}
    for scenario in sorted(scenarios, key=order):
        title = [scenario["market"]] if len(markets) > 1 else []
        title += [f"{name.removeprefix(READ)} = {scenario['point'][name]}" for name in crossed]
        facets.setdefault("\n".join(title), []).append(scenario)
    return facets


def _lay_out(axes: Axes, values: Sequence[SweptValue], length: float) -> Floats:
    """Where the values lie on an x axis of `length` points. Each gets a tick, unless those would crowd."""
    names = list(map(value_text, values))
    places = np.array([_rank(value) for value in values], float)
    if np.isinf(places).any():
        # Crowded names are rotated, which takes 13 points each, and then some are left out.
        places = np.arange(len(names), dtype=float)
        stride = math.ceil(13 * len(names) / length)
        labels = [shortened(name, 80) for name in names[::stride]]
        is_crowded = max(map(text_width, labels)) + 8 > stride * length / len(names)
        axes.set_xticks(places[::stride], labels, rotation=90 if is_crowded else 0)
        axes.set_xlim(-0.3, len(names) - 0.7)
        return places
    if is_log := _suits_logarithms(places):
        axes.set_xscale("log")
        axes.minorticks_off()
    scaled = np.log(places) if is_log else places
    widths = np.array([text_width(name) for name in names])
    if np.all(length * np.diff(scaled) >= (widths[:-1] + widths[1:]) / 2 * np.ptp(scaled)):
        axes.set_xticks(places, names)
    elif is_log:
        axes.xaxis.set_major_formatter("{x:g}")
    else:
        gaps = max(1, int(length / max(35, 1.5 * widths.max())))
        axes.locator_params("x", nbins=gaps, steps=[1, 2, 5, 10], integer=all(type(one) is int for one in values))
    return places


def _suits_logarithms(rising: Floats) -> bool:
    """Whether the numbers span a wide range, and are spaced more evenly by ratio than by difference."""
    if len(rising) < 3 or rising[0] <= 0 or rising[-1] < _LOG_SPAN * rising[0]:
        return False
    ratios = np.diff(np.log(rising))
    return bool(ratios.max() / ratios.sum() < np.diff(rising).max() / np.ptp(rising))


def _legend_entries(
    scenarios: Sequence[BenchmarkScenario], metrics: Sequence[str], styles: Mapping[str, _Style]
) -> list[tuple[str, Line2D]]:
    labels = joint_labels(scenarios)
    entries = [(shortened(labels[name]), style) for name, style in styles.items()]
    is_exact = [scenario["exact"] for scenario in scenarios]
    if "return" in metrics and any(is_exact):
        entries.append(("optimum", _OPTIMUM))
    if "return" in metrics and not all(is_exact):
        entries.append(("upper bound", {**_OPTIMUM, **_HOLLOW}))
    if "score" in metrics and not all(is_exact):
        entries.append(("share of a bound", {"color": "black", "marker": "o", "markersize": 3.5, **_HOLLOW}))
    return [(label, Line2D([], [], **style)) for label, style in entries]


def _draw_panel(
    axes: Axes, places: Floats, points: Sequence[BenchmarkScenario], metric: str, styles: Mapping[str, _Style]
) -> None:
    is_bound = np.array([not point["exact"] for point in points])

    def draw_line(values: Any, style: _Style, label: str, marks_bounds: bool) -> None:
        axes.plot(places, values, label=label, **style)
        if marks_bounds and is_bound.any():
            axes.plot(places[is_bound], values[is_bound], **{**style, **_HOLLOW})

    if metric == "return":
        draw_line(np.array([point["optimum"] for point in points]), _OPTIMUM, "optimum", marks_bounds=True)
    if metric == "score":
        axes.axhline(1, color="black", linewidth=0.7)
    estimates = np.array([[_estimate(point, name, metric) for point in points] for name in styles])
    for (name, style), (values, lows, highs) in zip(styles.items(), estimates.swapaxes(1, 2), strict=True):
        axes.fill_between(places, lows, highs, color=style["color"], alpha=0.18, linewidth=0)
        if len(points) == 1:  # where a band has no width
            axes.vlines(places, lows, highs, color=style["color"], linewidth=1)
        draw_line(values, style, name, marks_bounds=metric == "score")
    if np.isnan(estimates).all():
        axes.text(0.5, 0.5, "not recorded", transform=axes.transAxes, ha="center")
    axes.yaxis.set_major_locator(round_ticks(5))
    if metric in ("served", "utilisation", "remote"):
        axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    axes.tick_params(labelsize=_FONT_SIZE - 1, length=2.5, width=0.6, pad=2)
    axes.grid(axis="y", color="#e8e8e8", linewidth=0.5)


def _estimate(point: BenchmarkScenario, name: str, metric: str) -> tuple[float, float, float]:
    """An agent's mean and its interval. NaN, which leaves a gap, where it did not play or the metric is not stored."""
    for agent in point["agents"]:
        if agent["name"] == name and metric == "score":
            return agent["score"], agent["low"], agent["high"]
        if agent["name"] == name and (interval := agent["intervals"][metric]):
            return interval["value"], interval["low"], interval["high"]
    return math.nan, math.nan, math.nan


def _axis_label(name: str, labels: Mapping[str, str]) -> str:
    words = name.removeprefix(READ).replace("_", " ").replace(".", " ")
    return labels.get(name, words.capitalize())


def _fitted(text: str, points: float) -> str:
    """The text, with each line wrapped to a width of about `points`."""
    letters = int(points / (0.55 * _FONT_SIZE))
    return "\n".join(textwrap.fill(shortened(line, 2 * points), letters) for line in text.splitlines())
