"""A sweep's figure, sized for a paper: a row of panels for each metric, and a line with a band for each agent."""

import itertools
import math
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from vmshare_train.benchmarking.summary import RIVALS, joint_labels
from vmshare_train.benchmarking.sweeps import READ
from vmshare_train.evaluation.metrics import METRICS
from vmshare_train.evaluation.result_types import BenchmarkScenario, SweptValue
from vmshare_train.report.charts import colours_in
from vmshare_train.report.style import MARKERS, round_ticks, shortened, text_width

PLOTTABLE = ("score", *(metric.key for metric in METRICS))

_Style: TypeAlias = Mapping[str, Any]  # the keywords of a line

# In inches.
_COLUMN_WIDTH = 3.5
_PAGE_WIDTH = 7.16
_Y_LABELS_WIDTH = 0.65
_PANEL_HEIGHT = 1.25
_TEXT_HEIGHT = 0.16

# In points.
_FONT_SIZE = 8
_WIDTH_PER_TICK = 35
_ROTATED_WIDTH = 13
_TICK_GAP = 8

_LOG_SPAN = 30  # the least ratio of the largest value to the smallest for a logarithmic axis
_MOST_IN_COLUMN = 2  # panels side by side
_MOST_ON_PAGE = 4
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.2, 1, 1.2)), (0, (2.2, 1)), (0, (4, 1, 1, 1, 1, 1)))
_OPTIMUM: _Style = {"color": "black", "linewidth": 0.7, "marker": "*", "markersize": 5.5, "zorder": 3}
_HOLLOW: _Style = {"linestyle": "none", "markerfacecolor": "white", "markeredgewidth": 0.7}
_PERCENTAGES = ("served", "utilisation")
_AXIS_LABELS = {"vms": "Number of VMs", "served": "Share served", "surplus": "Users' surplus", "cost": "Cost of moves"}


class SweepView(NamedTuple):
    """What a sweep's figure shows. With no `agents`, it shows the user's own and the main baselines."""

    metrics: Sequence[str] = ("return", "served", "migrations")
    agents: Sequence[str] | None = None

    def agents_in(self, scenarios: Sequence[BenchmarkScenario]) -> Sequence[str]:
        hidden = {name for scenario in scenarios for name in scenario["baselines"]} - {"stay", "lyapunov", *RIVALS}
        return self.agents or [name for name in joint_labels(scenarios) if name not in hidden]


class _Axis:
    """Where each swept value lies. Numbers are in rising order, and names and None follow as they were given."""

    def __init__(self, values: Iterable[SweptValue]) -> None:
        distinct = list(dict.fromkeys(values))
        numbers = sorted(value for value in distinct if isinstance(value, int | float) and not isinstance(value, bool))
        self.values = [*numbers, *(value for value in distinct if value not in numbers)]
        self._is_numeric = len(numbers) == len(distinct)
        self._is_whole = all(isinstance(number, int) for number in numbers)
        self.places = np.array(numbers if self._is_numeric else range(len(distinct)), float)
        self._is_log = self._is_numeric and _suits_logarithms(numbers)

    def label(self, axes: Axes, length: float) -> None:
        """Scale an axis of `length` points, and put a tick at each value, or at round numbers if those would crowd."""
        names = [f"{value:g}" if isinstance(value, float) else str(value) for value in self.values]
        if not self._is_numeric:
            # Crowded names are rotated, and then some are left out.
            stride = math.ceil(len(names) * _ROTATED_WIDTH / length)
            labels = [shortened(name, 80) for name in names[::stride]]
            is_crowded = max(map(text_width, labels)) + _TICK_GAP > stride * length / len(names)
            axes.set_xticks(self.places[::stride], labels, rotation=90 if is_crowded else 0)
            axes.set_xlim(-0.3, len(names) - 0.7)
            return
        if self._is_log:
            axes.set_xscale("log")
            axes.minorticks_off()
        scaled = np.log(self.places) if self._is_log else self.places
        widths = np.array([text_width(name) for name in names])
        needed = (widths[:-1] + widths[1:]) / 2
        if np.all(length * np.diff(scaled) >= needed * np.ptp(scaled)):
            axes.set_xticks(self.places, names)
        elif self._is_log:
            axes.xaxis.set_major_formatter("{x:g}")
        else:
            bins = max(1, int(length / max(_WIDTH_PER_TICK, 1.5 * widths.max())))
            axes.xaxis.set_major_locator(MaxNLocator(bins, steps=[1, 2, 5, 10], integer=self._is_whole))


def _suits_logarithms(rising: list[float]) -> bool:
    """Whether the numbers span a wide range, and are spaced more evenly by ratio than by difference."""
    if len(rising) < 3 or rising[0] <= 0 or rising[-1] < _LOG_SPAN * rising[0]:
        return False
    ratios = np.diff(np.log(rising))
    differences = np.diff(rising)
    return bool(ratios.max() / ratios.sum() < differences.max() / differences.sum())


def sweep_figure(scenarios: Sequence[BenchmarkScenario], view: SweepView) -> Figure:
    """Plot against the first swept setting, with a column for each market and each value of the second."""
    setting, *_ = scenarios[0]["point"]
    axis = _Axis(scenario["point"][setting] for scenario in scenarios)
    facets = _facets(scenarios, axis)
    styles = _styles(scenarios, view.agents_in(scenarios))
    entries = _legend_entries(scenarios, view.metrics, styles)

    blocks = math.ceil(len(facets) / _MOST_ON_PAGE)
    columns = math.ceil(len(facets) / blocks)
    width = _COLUMN_WIDTH if columns <= _MOST_IN_COLUMN else _PAGE_WIDTH
    panel_points = 72 * (width - _Y_LABELS_WIDTH) / columns
    entry_points = 32 + max(text_width(label) for label, _ in entries) * _FONT_SIZE / 9
    legend_columns = max(1, int(72 * width / entry_points))
    text_lines = math.ceil(len(entries) / legend_columns) + 3 * blocks
    height = blocks * len(view.metrics) * _PANEL_HEIGHT + text_lines * _TEXT_HEIGHT

    with matplotlib.rc_context({"font.size": _FONT_SIZE, "axes.linewidth": 0.6}):
        figure = Figure((width, height))
        grid = figure.add_gridspec(blocks * len(view.metrics), columns)
        first_panels: dict[tuple[str, str], Axes] = {}  # by market and metric: the others share its y axis
        for place, (title, points) in enumerate(facets.items()):
            block, column = divmod(place, columns)
            panels = []
            for row, metric in enumerate(view.metrics, block * len(view.metrics)):
                shared = (points[0]["market"], metric)
                axes = figure.add_subplot(grid[row, column], sharey=first_panels.get(shared))
                first_panels.setdefault(shared, axes)
                _draw_panel(axes, axis, points, metric, styles)
                axis.label(axes, 0.85 * panel_points)
                axes.tick_params(labelbottom=False, labelleft=column == 0 or first_panels[shared] is axes)
                axes.set_ylabel("" if column else _axis_label(metric))
                panels.append(axes)
            panels[0].set_title(_fitted(title, panel_points), fontsize=_FONT_SIZE)
            panels[-1].set_xlabel(_fitted(_axis_label(setting), panel_points))
            panels[-1].tick_params(labelbottom=True)
        figure.align_ylabels()
        labels, lines = zip(*entries, strict=True)
        spacing: dict[str, Any] = {"handlelength": 2.6, "handletextpad": 0.4, "columnspacing": 1, "labelspacing": 0.25}
        figure.legend(lines, labels, loc="outside upper center", ncols=legend_columns, borderpad=0, **spacing)
    return figure


def _facets(scenarios: Sequence[BenchmarkScenario], axis: _Axis) -> dict[str, list[BenchmarkScenario]]:
    """The scenarios of each column in the order of the axis, by the column's title."""
    setting, *crossed = scenarios[0]["point"]
    markets = list(dict.fromkeys(scenario["market"] for scenario in scenarios))
    orders = [_Axis(scenario["point"][name] for scenario in scenarios).values for name in crossed]
    facets = {}
    for market, values in itertools.product(markets, itertools.product(*orders)):
        fixed = dict(zip(crossed, values, strict=True))
        title = [market] if len(markets) > 1 else []
        title += [f"{name.removeprefix(READ)} = {value}" for name, value in fixed.items()]
        by_value = {
            scenario["point"][setting]: scenario
            for scenario in scenarios
            if scenario["market"] == market and fixed.items() <= scenario["point"].items()
        }
        facets["\n".join(title)] = [by_value[value] for value in axis.values]
    return facets


def _styles(scenarios: Sequence[BenchmarkScenario], shown: Sequence[str]) -> dict[str, _Style]:
    """Each shown agent's line, by name. Markers and dashes tell the lines apart in grey."""
    colours = colours_in(scenarios)
    return {
        name: {"color": colours[name], "marker": marker, "linestyle": dashes, "linewidth": 1, "markersize": 3.5}
        for name, marker, dashes in zip(shown, itertools.cycle(MARKERS), itertools.cycle(_DASHES))
    }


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
    axes: Axes, axis: _Axis, points: Sequence[BenchmarkScenario], metric: str, styles: Mapping[str, _Style]
) -> None:
    is_bound = np.array([not point["exact"] for point in points])

    def draw_line(values: Any, style: _Style, label: str, marks_bounds: bool) -> None:
        axes.plot(axis.places, values, label=label, **style)
        if marks_bounds and is_bound.any():
            axes.plot(axis.places[is_bound], values[is_bound], **{**style, **_HOLLOW})

    if metric == "return":
        draw_line(np.array([point["optimum"] for point in points]), _OPTIMUM, "optimum", marks_bounds=True)
    if metric == "score":
        axes.axhline(1, color="black", linewidth=0.7)
    for name, style in styles.items():
        values, lows, highs = np.array([_estimate(point, name, metric) for point in points]).T
        axes.fill_between(axis.places, lows, highs, color=style["color"], alpha=0.18, linewidth=0)
        if len(points) == 1:  # where a band has no width
            axes.vlines(axis.places, lows, highs, color=style["color"], linewidth=1)
        draw_line(values, style, name, marks_bounds=metric == "score")
    if all(math.isnan(_estimate(point, name, metric)[0]) for point in points for name in styles):
        axes.text(0.5, 0.5, "not recorded", transform=axes.transAxes, ha="center")
    axes.yaxis.set_major_locator(round_ticks(5))
    if metric in _PERCENTAGES:
        axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    axes.tick_params(labelsize=_FONT_SIZE - 1, length=2.5, width=0.6, pad=2)
    axes.grid(axis="y", color="#e8e8e8", linewidth=0.5)
    axes.set_axisbelow(True)


def _estimate(point: BenchmarkScenario, name: str, metric: str) -> tuple[float, float, float]:
    """An agent's mean and its interval. NaN, which leaves a gap, where it did not play or the metric is not stored."""
    for agent in point["agents"]:
        if agent["name"] != name:
            continue
        if metric == "score":
            return agent["score"], agent["low"], agent["high"]
        if interval := agent["intervals"][metric]:
            return interval["value"], interval["low"], interval["high"]
    return math.nan, math.nan, math.nan


def _axis_label(name: str) -> str:
    words = name.removeprefix(READ).replace("_", " ").replace(".", " ")
    return _AXIS_LABELS.get(name, words.capitalize())


def _fitted(text: str, points: float) -> str:
    """The text, with each line wrapped to a width of about `points`."""
    letters = int(points / (0.55 * _FONT_SIZE))
    return "\n".join(textwrap.fill(shortened(line, 2 * points), letters) for line in text.splitlines())
