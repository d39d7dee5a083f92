"""The report of a benchmark, as HTML, CSV, Markdown and LaTeX."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from vmshare_train.benchmarking.plan import TRANSFER
from vmshare_train.benchmarking.summary import RIVALS
from vmshare_train.evaluation.entrants import BASELINES
from vmshare_train.evaluation.results import EPISODE_COLUMNS
from vmshare_train.report.comparison import draw_scores
from vmshare_train.report.page import (
    BLUE,
    GREEN,
    GREY,
    MARKERS,
    ORANGE,
    PINK,
    RED,
    SKY,
    embedded,
    image,
    plot_style,
    render,
)
from vmshare_train.report.tables import Table, interval, score_table, to_csv, tuning_table
from vmshare_train.storage import write, write_json

Results = Mapping[str, Any]

_PLOTTED = {"stay": GREY, "cmap-tuned": BLUE, "planner": GREEN}
_LEADS = ("vs_cmap_tuned", "vs_best_unlearned")


def write_benchmark(out: Path, results: dict[str, Any], episodes: Sequence[Sequence[Any]]) -> list[Table]:
    """Write every form of the report, and return its two summary tables."""
    scenarios = results["scenarios"]
    summary = [_scores_table(scenarios), _overall_table(results["overall"])]
    details = [score_table(scenario)._replace(title=scenario["name"]) for scenario in scenarios]
    tables = [*summary, *details, _cost_table(scenarios)]
    with plot_style():
        figure = _sweep(scenarios, results["sweep"]) if results["sweep"] else _panels(scenarios)
        write(out / "scores.png", image(figure, "png"))
        picture = embedded(figure)
    caveats = [[f"{scenario['name']}: {caveat}" for caveat in scenario["caveats"]] for scenario in scenarios]
    notes = Table("Notes", ["note"], [[line] for lines in caveats for line in lines])
    sections = list(zip(scenarios, details, map(tuning_table, scenarios), strict=True))
    write_json(out / "results.json", results)
    write(out / "episodes.csv", to_csv(("scenario", *EPISODE_COLUMNS), episodes))
    write(out / "scores.csv", _scores_csv(scenarios))
    printed = [*tables, notes] if notes.rows else tables
    write(out / "results.md", "\n".join(table.markdown() for table in printed))
    write(out / "results.tex", "% Needs the booktabs package.\n" + "\n".join(table.latex() for table in printed))
    page = render(
        "benchmark.html", results=results, picture=picture, summary=summary, sections=sections, costs=tables[-1]
    )
    write(out / "report.html", page)
    return summary


def _scores_table(scenarios: Sequence[Results]) -> Table:
    scores = [{agent["name"]: f"{agent['score']:.4f}" for agent in scenario["agents"]} for scenario in scenarios]
    names = dict.fromkeys(name for column in scores for name in column)
    rows = [[name, *(column.get(name, "") for column in scores)] for name in names]
    return Table("Scores", ["agent", *(scenario["name"] for scenario in scenarios)], rows)


def _overall_table(overall: Sequence[Results]) -> Table:
    rows = [
        [
            agent["name"],
            interval(**agent["interquartile_mean"]),
            *(
                "{value:.2f} [{low:.2f}, {high:.2f}]".format(**chances[rival]) if rival in chances else ""
                for rival in RIVALS
            ),
        ]
        for agent in overall
        for chances in [agent["probability_of_improvement"]]
    ]
    return Table(
        "Over all scenarios", ["agent", "interquartile mean", *(f"P(beats {rival})" for rival in RIVALS)], rows
    )


def _training_cost(agent: Results, measure: str) -> float:
    return float(np.mean([run[measure] for run in agent["training"]] or [0]))


def _cost_table(scenarios: Sequence[Results]) -> Table:
    rows = [
        [
            scenario["name"],
            agent["name"],
            f"{1e6 * agent['seconds_per_decision']:.2f}",
            *(
                f"{_training_cost(agent, measure):,.0f}" if agent["training"] else ""
                for measure in ("steps", "seconds")
            ),
            str(agent["tuning"]["trials"]) if agent["tuning"] else "",
        ]
        for scenario in scenarios
        for agent in scenario["agents"]
    ]
    header = ["scenario", "agent", "µs per decision, batched", "training steps", "training seconds", "settings tried"]
    return Table("Costs", header, rows)


def _scores_csv(scenarios: Sequence[Results]) -> str:
    plain, ends = (("score", "low", "high", "revenue", "migrations", "seconds_per_decision"), ("value", "low", "high"))
    leads = [f"{lead}_{end}" for lead in _LEADS for end in ends]
    rows = [
        [
            scenario["name"],
            agent["name"],
            *(agent[key] for key in plain),
            *(agent[lead][end] if agent[lead] else "" for lead in _LEADS for end in ends),
            *(_training_cost(agent, measure) for measure in ("steps", "seconds")),
        ]
        for scenario in scenarios
        for agent in scenario["agents"]
    ]
    return to_csv(["scenario", "agent", *plain, *leads, "training_steps", "training_seconds"], rows)


def _panels(scenarios: Sequence[Results]) -> Figure:
    """Only the close race: the scores of agents far behind would squeeze the others into a dot."""
    columns = min(len(scenarios), 3)
    rows = -(-len(scenarios) // columns)
    figure = Figure((3.3 * columns, 1.75 * rows + 0.3))
    for place, scenario in enumerate(scenarios, 1):
        axes, hidden = figure.add_subplot(rows, columns, place), {*BASELINES, TRANSFER} - {*RIVALS, "greedy"}
        hidden.discard(scenario["best_unlearned"])
        draw_scores(axes, [agent for agent in scenario["agents"] if agent["name"] not in hidden])
        axes.set_title(scenario["name"] + ("" if scenario["exact"] else " (bound)"), fontsize=10)
        axes.locator_params("x", nbins=4)
    figure.supxlabel("Share of the hindsight optimum, with 95% intervals", fontsize=9)
    return figure


def _sweep(scenarios: Sequence[Results], sweep: Results) -> Figure:
    values = sweep["values"]
    figure = Figure((5.5, 3 * len(scenarios) // len(values)))
    panels = figure.subplots(len(scenarios) // len(values), squeeze=False)[:, 0]
    for panel, axes in enumerate(panels):
        points = scenarios[panel * len(values) : (panel + 1) * len(values)]
        by_name = [{agent["name"]: agent for agent in point["agents"]} for point in points]
        learners = [name for name in by_name[0] if name not in BASELINES and all(name in point for point in by_name)]
        colours = _PLOTTED | dict(zip(learners, (RED, ORANGE, PINK, SKY), strict=False))
        for (name, colour), marker in zip(colours.items(), MARKERS, strict=False):
            score, low, high = np.transpose(
                [[point[name][key] for key in ("score", "low", "high")] for point in by_name]
            )
            axes.errorbar(
                range(len(values)),
                score,
                (score - low, high - score),
                color=colour,
                marker=marker,
                markersize=4,
                label=name,
            )
        axes.set_xticks(range(len(values)), map(str, values))
        axes.set(xlabel=sweep["setting"], ylabel="Score", title=points[0]["name"].rpartition(", ")[0])
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure
