"""The report of a benchmark."""

from collections.abc import Sequence
from pathlib import Path

from vmshare_train.benchmarking.summary import RIVALS
from vmshare_train.evaluation.result_types import Benchmark, BenchmarkScenario, OverallRow
from vmshare_train.evaluation.results import EPISODE_COLUMNS, EpisodeRow
from vmshare_train.io.encoding import legible
from vmshare_train.report.answer import answer, benchmark_answer
from vmshare_train.report.benchmark_charts import panels_chart, sweep_chart
from vmshare_train.report.charts import agent_colours, learning_charts
from vmshare_train.report.files import Report, training_cost
from vmshare_train.report.page import embedded, render
from vmshare_train.report.tables import (
    USERS_NOTE,
    ResultTable,
    ceiling_note,
    difference_tables,
    gain_tables,
    interval,
    metrics_note,
    notes,
    score_table,
    to_csv,
    tuning_table,
    users_tables,
)
from vmshare_train.report.writer import write_report

_MOST_NAMES_IN_TITLE = 3


def write_benchmark(out: Path, results: Benchmark, episodes: Sequence[EpisodeRow]) -> list[ResultTable]:
    """Write every form of the report, and return the tables for the terminal."""
    results = legible(results)
    write_report(out, lambda: benchmark_report(results, episodes))
    scenarios = results["scenarios"]
    said = ResultTable("In short", ["answer"], [[benchmark_answer(results)]])
    tables = [_scores_table(scenarios), _overall_table(results["overall"]), _notes_table(scenarios), said]
    return [table for table in tables if table.rows]


def benchmark_report(results: Benchmark, episodes: Sequence[EpisodeRow]) -> Report:
    scenarios = results["scenarios"]
    sweep = results["sweep"]
    title = _title(scenarios)
    opening = benchmark_answer(results)
    colours = agent_colours(scenarios)
    chart = sweep_chart(scenarios, sweep, colours) if sweep else panels_chart(scenarios, colours)
    summary = [_scores_table(scenarios), _overall_table(results["overall"])]
    costs = _cost_table(scenarios)
    details = [_detail_tables(scenario) for scenario in scenarios]
    sections = [
        {
            "results": scenario,
            "answer": answer(scenario),
            "notes": notes(scenario),
            "tables": tables,
            "images": {key: embedded(figure) for key, figure in learning_charts(scenario, colours).items()},
            "tuning": tuning_table(scenario),
        }
        for scenario, tables in zip(scenarios, details, strict=True)
    ]
    page = render(
        "benchmark.html",
        title=title,
        answer=opening,
        results=results,
        picture=embedded(chart),
        summary=summary,
        sections=sections,
        costs=costs,
        metrics_note=" ".join([metrics_note(), USERS_NOTE, *ceiling_note(scenarios)]),
    )
    return Report(
        title=title,
        answer=opening,
        results=results,
        scenarios={scenario["name"]: scenario for scenario in scenarios},
        episodes_csv=to_csv(("scenario", *EPISODE_COLUMNS), episodes),
        tables=[*summary, *(table for tables in details for table in tables), costs, _notes_table(scenarios)],
        chart=chart,
        page=page,
    )


def _title(scenarios: Sequence[BenchmarkScenario]) -> str:
    names = list(dict.fromkeys(scenario["scenario"]["title"] for scenario in scenarios))
    listed = ", ".join(names[:_MOST_NAMES_IN_TITLE])
    others = len(names) - _MOST_NAMES_IN_TITLE
    return f"Benchmark on {listed} and {others} more" if others > 0 else f"Benchmark on {listed}"


def _detail_tables(scenario: BenchmarkScenario) -> list[ResultTable]:
    name = scenario["name"]
    others = *difference_tables(scenario), *gain_tables(scenario), *users_tables(scenario)
    named = [table._replace(title=f"{table.title}: {name}") for table in others]
    return [score_table(scenario)._replace(title=name), *named]


def _scores_table(scenarios: Sequence[BenchmarkScenario]) -> ResultTable:
    cells_of: dict[str, list[str]] = {}
    for column, scenario in enumerate(scenarios):
        for agent in scenario["agents"]:
            cells = cells_of.setdefault(agent["name"], [""] * len(scenarios))
            cells[column] = f"{agent['score']:.4f}"
            if agent["play"]:
                cells[column] += f" ({agent['play']})"
    header = ["agent", *(scenario["name"] for scenario in scenarios)]
    rows = [[name, *cells] for name, cells in cells_of.items()]
    return ResultTable("Scores", header, rows)


def _overall_table(overall: Sequence[OverallRow]) -> ResultTable:
    rows = []
    for agent in overall:
        row = [agent["name"], interval(**agent["interquartile_mean"])]
        for rival in RIVALS:
            chance = agent["probability_of_improvement"].get(rival)
            row.append(interval(**chance, style=".2f") if chance else "")
        rows.append(row)
    header = ["agent", "interquartile mean", *(f"P(beats {rival})" for rival in RIVALS)]
    return ResultTable("Over all scenarios", header, rows)


def _notes_table(scenarios: Sequence[BenchmarkScenario]) -> ResultTable:
    """A note that holds for every scenario is given once."""
    names_of: dict[str, list[str]] = {}
    for scenario in scenarios:
        for note in notes(scenario):
            names_of.setdefault(note, []).append(scenario["name"])
    rows = []
    for note, names in names_of.items():
        rows.append([note if len(names) == len(scenarios) else f"{'; '.join(names)}: {note}"])
    rows += [[note] for note in ceiling_note(scenarios)]
    return ResultTable("Notes", ["note"], rows)


def _cost_table(scenarios: Sequence[BenchmarkScenario]) -> ResultTable:
    rows = []
    for scenario in scenarios:
        for agent in scenario["agents"]:
            microseconds = f"{1e6 * agent['seconds_per_decision']:.2f}"
            steps = f"{count:,.0f}" if (count := training_cost(agent, "steps")) else ""
            seconds = f"{training_cost(agent, 'seconds'):,.0f}" if agent["training"] else ""
            trials = str(agent["tuning"]["trials"]) if agent["tuning"] else ""
            rows.append([scenario["name"], agent["name"], microseconds, steps, seconds, trials])
    header = ["scenario", "agent", "µs per decision, batched", "training steps", "training seconds", "settings tried"]
    return ResultTable("Costs", header, rows, keys=2)
