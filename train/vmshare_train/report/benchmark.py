"""The report of a benchmark."""

from collections.abc import Callable, Sequence
from pathlib import Path

from vmshare_train.benchmarking.summary import RIVALS, joint_labels
from vmshare_train.evaluation.result_types import Benchmark, BenchmarkScenario, OverallRow, ScenarioResults
from vmshare_train.evaluation.results import EPISODE_COLUMNS, EpisodeRow
from vmshare_train.io.sharing import shareable
from vmshare_train.report import tables
from vmshare_train.report.answer import answer, benchmark_answer
from vmshare_train.report.benchmark_charts import panels_chart
from vmshare_train.report.charts import agent_colours, learning_charts
from vmshare_train.report.files import Report, training_cost
from vmshare_train.report.page import embedded, render
from vmshare_train.report.sweep_figure import SweepView, sweep_figure
from vmshare_train.report.tables import ResultTable
from vmshare_train.report.writer import write_report

_MOST_NAMES_IN_TITLE = 3
_DEFAULT_VIEW = SweepView()


def write_benchmark(
    out: Path, results: Benchmark, episodes: Sequence[EpisodeRow], view: SweepView = _DEFAULT_VIEW
) -> list[ResultTable]:
    """Write every form of the report, and return the tables for the terminal."""
    results, episodes = shareable([results, episodes])
    write_report(out, lambda: benchmark_report(results, episodes, view))
    scenarios = results["scenarios"]
    conclusion = ResultTable("In short", ["answer"], [[benchmark_answer(results)]])
    printed = [_scores_table(results), _overall_table(results["overall"]), _notes_table(scenarios), conclusion]
    return [table for table in printed if table.rows]


def benchmark_report(results: Benchmark, episodes: Sequence[EpisodeRow], view: SweepView = _DEFAULT_VIEW) -> Report:
    """Build a benchmark's tables, charts and page. Call it under `plot_style`."""
    scenarios = results["scenarios"]
    title = f"Benchmark on the suite {results['suite']}" if results.get("suite") else _title(scenarios)
    opening = benchmark_answer(results)
    colours = agent_colours(scenarios)
    if results["sweep"]:
        chart = sweep_figure(scenarios, view._replace(metrics=["score"]))
        figures = {"sweep": sweep_figure(scenarios, view)}
    else:
        chart = panels_chart(scenarios, colours)
        figures = {}
    lead_chart = figures.get("sweep", chart)
    summary = [_scores_table(results), _overall_table(results["overall"])]
    costs = _cost_table(scenarios)
    details = [_detail_tables(scenario) for scenario in scenarios]
    sections = [
        {
            "results": scenario,
            "answer": answer(scenario),
            "notes": tables.notes(scenario),
            "tables": detail,
            "images": {key: embedded(figure) for key, figure in learning_charts(scenario, colours).items()},
            "tuning": tables.tuning_table(scenario),
        }
        for scenario, detail in zip(scenarios, details, strict=True)
    ]
    page = render(
        "benchmark.html",
        title=title,
        answer=opening,
        results=results,
        picture=embedded(lead_chart),
        picture_inches=lead_chart.get_figwidth(),
        notes=_merged_notes(scenarios, lambda scenario: scenario["caveats"]),
        scores=_points_table(scenarios, view) if results["sweep"] else summary[0],
        overall=summary[1],
        sections=sections,
        costs=costs,
        trains=any(agent["training"] for scenario in scenarios for agent in scenario["agents"]),
        training_notes=_merged_notes(scenarios, tables.training_notes),
        metrics_note=" ".join([tables.metrics_note(), tables.USERS_NOTE, *tables.ceiling_note(scenarios)]),
    )
    return Report(
        title=title,
        answer=opening,
        results=results,
        scenarios={scenario["name"]: scenario for scenario in scenarios},
        episodes_csv=tables.to_csv(("scenario", *EPISODE_COLUMNS), episodes),
        tables=[*summary, *(table for detail in details for table in detail), costs, _notes_table(scenarios)],
        chart=chart,
        page=page,
        figures=figures,
        points={scenario["name"]: scenario.get("point", {}) for scenario in scenarios},
    )


def _title(scenarios: Sequence[BenchmarkScenario]) -> str:
    names = list(dict.fromkeys(scenario["scenario"]["title"] for scenario in scenarios))
    listed = ", ".join(names[:_MOST_NAMES_IN_TITLE])
    others = len(names) - _MOST_NAMES_IN_TITLE
    return f"Benchmark on {listed} and {others} more" if others > 0 else f"Benchmark on {listed}"


def _detail_tables(scenario: BenchmarkScenario) -> list[ResultTable]:
    """The tables of one scenario, each with the scenario's name in its title."""
    name = scenario["name"]
    others = *tables.difference_tables(scenario), *tables.gain_tables(scenario), *tables.users_tables(scenario)
    named = [table._replace(title=f"{table.title}: {name}") for table in others]
    return [tables.score_table(scenario)._replace(title=name), *named]


def _scores_table(results: Benchmark) -> ResultTable:
    """The scores, with a row for each agent and a column for each scenario. A suite's markets are the rows."""
    scenarios = results["scenarios"]
    cells_of: dict[str, list[str]] = {}
    for column, scenario in enumerate(scenarios):
        for agent in scenario["agents"]:
            cells = cells_of.setdefault(agent["name"], [""] * len(scenarios))
            cells[column] = f"{agent['score']:.4f}"
            if agent["play"]:
                cells[column] += f" ({tables.play_text(agent)})"
    header = ["agent", *(scenario["name"] for scenario in scenarios)]
    rows = [[label, *cells_of[name]] for name, label in joint_labels(scenarios).items()]
    if results.get("suite"):
        (_, *labels), *by_market = map(list, zip(header, *rows, strict=True))
        return ResultTable(f"Scores on the suite {results['suite']}", ["market", *labels], by_market)
    return ResultTable("Scores", header, rows)


def _points_table(scenarios: Sequence[BenchmarkScenario], view: SweepView) -> ResultTable:
    """A sweep's scores, with a row for each point and a column for each agent of its figure."""
    labels = joint_labels(scenarios)
    shown = view.agents_in(scenarios)
    has_markets = len({scenario["market"] for scenario in scenarios}) > 1
    rows = []
    for scenario in scenarios:
        scores = {agent["name"]: f"{agent['score']:.4f}" for agent in scenario["agents"]}
        row = [scenario["market"]] if has_markets else []
        row += map(str, scenario["point"].values())
        row += [scores.get(name, "") for name in shown]
        rows.append([*row, "optimum" if scenario["exact"] else "bound"])
    keys = [*(["market"] if has_markets else []), *scenarios[0]["point"]]
    return ResultTable("Scores", [*keys, *(labels[name] for name in shown), "share of"], rows, keys=len(keys))


def _overall_table(overall: Sequence[OverallRow]) -> ResultTable:
    rows = []
    for agent in overall:
        row = [agent["label"], tables.interval(**agent["interquartile_mean"])]
        for rival in RIVALS:
            chance = agent["probability_of_improvement"].get(rival)
            row.append(tables.interval(**chance, style=".2f") if chance else "")
        rows.append(row)
    header = ["agent", "interquartile mean", *(f"P(beats {rival})" for rival in RIVALS)]
    return ResultTable("Over all scenarios", header, rows)


def _notes_table(scenarios: Sequence[BenchmarkScenario]) -> ResultTable:
    rows = [[note] for note in (*_merged_notes(scenarios, tables.notes), *tables.ceiling_note(scenarios))]
    return ResultTable("Notes", ["note"], rows)


def _merged_notes(
    scenarios: Sequence[BenchmarkScenario], notes_of: Callable[[ScenarioResults], list[str]]
) -> list[str]:
    """Each note once. One that does not hold for every scenario starts with the names of those for which it does."""
    names_of: dict[str, list[str]] = {}
    for scenario in scenarios:
        for note in notes_of(scenario):
            names_of.setdefault(note, []).append(scenario["name"])
    return [note if len(names) == len(scenarios) else f"{'; '.join(names)}: {note}" for note, names in names_of.items()]


def _cost_table(scenarios: Sequence[BenchmarkScenario]) -> ResultTable:
    """What each agent cost to tune, to train and to run."""
    rows = []
    for scenario in scenarios:
        for agent in scenario["agents"]:
            microseconds = f"{1e6 * agent['seconds_per_decision']:.2f}"
            steps = f"{count:,.0f}" if (count := training_cost(agent, "steps")) else ""
            seconds = f"{training_cost(agent, 'seconds'):,.0f}" if agent["training"] else ""
            trials = str(agent["tuning"]["trials"]) if agent["tuning"] else ""
            rows.append([scenario["name"], agent["label"], microseconds, steps, seconds, trials])
    header = ["scenario", "agent", "µs per decision, batched", "training steps", "training seconds", "settings tried"]
    return ResultTable("Costs", header, rows, keys=2)
