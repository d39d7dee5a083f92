"""The chart of a benchmark's scores: a panel for each scenario, or lines along a sweep."""

import itertools
import math
from collections.abc import Mapping, Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vmshare_train.benchmarking.plan import TRANSFER
from vmshare_train.benchmarking.summary import RIVALS
from vmshare_train.evaluation.labels import joint_label
from vmshare_train.evaluation.result_types import AgentRow, BenchmarkScenario, Sweep
from vmshare_train.report.charts import Colours, draw_scores, labels_width, legend, legend_height
from vmshare_train.report.page import MARKERS
from vmshare_train.report.ticks import name_ticks, shortened


def panels_chart(scenarios: Sequence[BenchmarkScenario], colours: Colours) -> Figure:
    """The scores with their intervals, in one panel for each scenario."""
    panels = [_leading_agents(scenario) for scenario in scenarios]
    width = 2.7 + max(map(labels_width, panels))
    height = 0.8 + 0.24 * max(map(len, panels))
    columns = min(len(scenarios), 3 if width < 4 else 2)
    rows = math.ceil(len(scenarios) / columns)
    figure = Figure((max(width * columns, 5), height * rows + 0.3))
    for place, (scenario, agents) in enumerate(zip(scenarios, panels, strict=True), 1):
        axes = figure.add_subplot(rows, columns, place)
        draw_scores(axes, agents, colours, scenario["ceiling"])
        title = scenario["name"] if scenario["exact"] else f"{scenario['name']} (bound)"
        axes.set_title(shortened(title, 170), fontsize=9, pad=14 if scenario["ceiling"] else None)
    figure.supxlabel("Share of the hindsight optimum, with 95% intervals", fontsize=9)
    return figure


def sweep_chart(scenarios: Sequence[BenchmarkScenario], sweep: Sweep, colours: Colours) -> Figure:
    """The scores against the swept setting, in one panel for each id or file.

    The scenarios of one panel are consecutive, in the order of the swept values.
    """
    count = len(sweep["values"])
    panels = [scenarios[first : first + count] for first in range(0, len(scenarios), count)]
    lines = [_swept_rows(points) for points in panels]
    width = 4.8 + labels_width(scenarios[0]["agents"])
    figure = Figure((width, legend_height(max(map(len, lines))) * len(panels)))
    for place, (points, rows_of) in enumerate(zip(panels, lines, strict=True), 1):
        axes = figure.add_subplot(len(panels), 1, place)
        _draw_sweep(axes, rows_of, colours)
        name_ticks(axes, sweep["values"], 200)
        id_or_file = points[0]["name"].removesuffix(f", {sweep['setting']}={sweep['values'][0]}")
        axes.set(xlabel=sweep["setting"], ylabel="Score", title=shortened(id_or_file, 190))
    return figure


def _leading_agents(scenario: BenchmarkScenario) -> list[AgentRow]:
    """The agents that a panel shows. The scores of those far behind would leave no room to tell these apart."""
    has_own_ppo = any(agent["name"] == "ppo" for agent in scenario["agents"])
    hidden = {*scenario["baselines"], *([TRANSFER] if has_own_ppo else [])}
    hidden -= {*RIVALS, "greedy", "lyapunov", scenario["best_unlearned"]}
    return [agent for agent in scenario["agents"] if agent["name"] not in hidden]


def _swept_rows(points: Sequence[BenchmarkScenario]) -> dict[str, list[AgentRow]]:
    """For each agent that a sweep's chart shows, by name, its row at each swept value."""
    hidden = set(points[0]["baselines"]) - {"stay", "lyapunov", *RIVALS}
    rows_of: dict[str, list[AgentRow]] = {}
    for point in points:
        for agent in point["agents"]:
            rows_of.setdefault(agent["name"], []).append(agent)
    return {name: rows for name, rows in rows_of.items() if len(rows) == len(points) and name not in hidden}


def _draw_sweep(axes: Axes, rows_of: Mapping[str, Sequence[AgentRow]], colours: Colours) -> None:
    lines = {}
    for (name, rows), marker in zip(rows_of.items(), itertools.cycle(MARKERS)):
        ticks = range(len(rows))
        scores = [row["score"] for row in rows]
        label = joint_label(row["label"] for row in rows)
        (lines[label],) = axes.plot(ticks, scores, color=colours[name], marker=marker, markersize=4)
        axes.vlines(ticks, [row["low"] for row in rows], [row["high"] for row in rows], color=colours[name])
    legend(axes, lines)
