"""The chart of a benchmark's scores, with a panel for each scenario."""

import math
from collections.abc import Sequence

from matplotlib.figure import Figure

from vmshare_train.benchmarking.plan import TRANSFER
from vmshare_train.benchmarking.summary import RIVALS
from vmshare_train.evaluation.result_types import AgentRow, BenchmarkScenario
from vmshare_train.report.charts import Colours, draw_scores, labels_width
from vmshare_train.report.ticks import shortened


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


def _leading_agents(scenario: BenchmarkScenario) -> list[AgentRow]:
    """The agents that a panel shows. The scores of those far behind would leave no room to tell these apart."""
    has_own_ppo = any(agent["name"] == "ppo" for agent in scenario["agents"])
    hidden = {*scenario["baselines"], *([TRANSFER] if has_own_ppo else [])}
    hidden -= {*RIVALS, "greedy", "lyapunov", scenario["best_unlearned"]}
    return [agent for agent in scenario["agents"] if agent["name"] not in hidden]
