"""The reports of a comparison and of a benchmark."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from vmshare_train.evaluate.replay import Measured
from vmshare_train.evaluate.result_types import (
    AgentRow,
    Benchmark,
    BenchmarkScenario,
    Comparison,
    OverallRow,
    ScenarioResults,
)
from vmshare_train.evaluate.summary import RIVALS, joint_labels
from vmshare_train.report import charts, tables
from vmshare_train.report.charts import timeline_sections
from vmshare_train.report.csv_files import CSV_FILES, csv_files
from vmshare_train.report.document import (
    DOCUMENTS,
    Block,
    Chart,
    Detail,
    Note,
    Report,
    Section,
    Table,
    caveats,
    interval,
    page_only,
)
from vmshare_train.report.paper_table import paper_table
from vmshare_train.report.sweep_figure import SweepView, sweep_figure
from vmshare_train.report.tables import answer, benchmark_answer
from vmshare_train.store.files import shareable

COMPARISON_FILES = (*DOCUMENTS, *CSV_FILES, "results.json", "table.tex", "scores.png", "scores.pdf")


def brief(results: Any, view: SweepView | None = None) -> tuple[Table, str]:
    """The one table and the verdict of a comparison or a benchmark, as a terminal or a notebook shows them."""
    if "scenarios" not in results:
        return tables.summary_table(results), answer(results)
    scenarios = results["scenarios"]
    if len(scenarios) == 1:
        table = tables.summary_table(scenarios[0])
    elif results["sweep"] or len(scenarios) > _MOST_COLUMNS:
        table = _points_table(scenarios, view or SweepView.of(results))
    else:
        table = _scores_table(results, says_play=False)
    return table, benchmark_answer(results)


def comparison_report(results: Comparison, measured: Measured, shown: Sequence[str] | None = None) -> Report:
    """The report of a comparison. table.tex has the agents `shown`, by default all."""
    results = shareable(results)
    scenario = results["scenario"]
    colours = charts.colours_in([results])
    setting = Note(f"{scenario['summary']}. Every agent plays the same {results['episodes']} episodes.")
    rivals = Note(
        f"The best baseline here is {results['best_unlearned']}. cMAP looks one VM ahead; planner has "
        "our policies' forecasts and lookahead, so a lead over planner is the measure of learning."
    )
    search = Note("By a local search over these grids, on tuning episodes that the test never uses.")
    tuning = tables.tuning_table(results)
    blocks: list[Block] = [
        *caveats(results["caveats"]),
        Chart("Each agent's score with its interval", partial(charts.scores_figure, results, colours), stem="scores"),
        page_only("", tables.ranking_table(results), setting),
        *caveats(tables.training_notes(results)),
        Section("", list(map(Note, tables.ceiling_notes(results))), Detail.TEXT),
        *timeline_sections(results, colours),
        *charts.learning_sections(results, colours),
        Section("Scores in detail", tables.result_tables(results)),
        Section("Method", [*tables.definitions([results]), page_only("", tables.METHOD, rivals)], Detail.TEXT),
        page_only("How the data was read", *map(Note, scenario["notes"])),
        page_only(tuning.title, search, tuning),
    ]
    table = paper_table({scenario["title"]: results}, shown)
    data = {"results.json": results, "table.tex": table, **csv_files([results], [measured])}
    summary, verdict = brief(results)
    title = f"Agents on {scenario['title']}"
    return Report(title, verdict, blocks, results["command"], results["versions"], data, summary=summary)


_MOST_NAMES_IN_TITLE = 3
_MOST_COLUMNS = 4  # of scenarios, in a terminal
_OVERALL = Note(
    "The interquartile mean averages the middle half of the scores of all scenarios and seeds. "
    "P(beats X) is the chance that a random seed outscores X on a random scenario."
)


def benchmark_report(
    results: Benchmark,
    measured: Sequence[Measured],
    plotted: Sequence[str] | None = None,
    shown: Sequence[str] | None = None,
) -> Report:
    """The report of a benchmark. `plotted` and `shown` are its arguments `plot` and `show`."""
    results = shareable(results)
    view = SweepView.of(results, plotted, shown)
    scenarios = results["scenarios"]
    colours = charts.colours_in(scenarios)
    scores = _scores_table(results)
    overall = _overall_table(results["overall"])
    costs = _cost_table(scenarios)
    details = [
        Section(overall.title, [overall, page_only("", _OVERALL)], is_folded=True),
        *(_scenario_section(scenario, colours) for scenario in scenarios),
        Section(costs.title, [costs], Detail.TEXT, is_folded=True),
    ]
    if results["sweep"]:
        sweep = Chart("Metrics along the sweep", partial(sweep_figure, scenarios, view), stem="sweep")
        opening = Section("", [sweep, page_only("", _points_table(scenarios, view))])
        chart = Chart("Scores", partial(sweep_figure, scenarios, view._replace(metrics=["score"])), stem="scores")
        details.insert(0, Section(scores.title, [chart, scores], is_folded=True))
    else:
        chart = Chart("Scores", partial(charts.panels_figure, scenarios, colours), stem="scores")
        opening = Section("", [chart, scores])
    method: list[Block] = [
        *caveats(merged_notes(scenarios, tables.training_notes)),
        Section(
            "",
            [*map(Note, merged_notes(scenarios, tables.ceiling_notes)), *tables.definitions(scenarios)],
            Detail.TEXT,
        ),
    ]
    fine_print = [tables.METHOD]
    if any(agent["training"] for scenario in scenarios for agent in scenario["agents"]):
        fine_print.append(Note(f"Each learner is trained with {results['seeds']} seeds."))
    doubts = Section("", caveats(merged_notes(scenarios, lambda scenario: scenario["caveats"])))
    blocks = [opening, doubts, Section("In detail", details), Section("Method", [*method, page_only("", *fine_print)])]
    table = paper_table({scenario["name"]: scenario for scenario in scenarios}, shown)
    data = {"results.json": results, "table.tex": table, **csv_files(scenarios, measured)}
    summary, verdict = brief(results, view)
    title = f"Benchmark on the suite {results['suite']}" if results.get("suite") else _title(scenarios)
    return Report(title, verdict, blocks, results["command"], results["versions"], data, summary=summary)


def _title(scenarios: Sequence[BenchmarkScenario]) -> str:
    names = list(dict.fromkeys(scenario["scenario"]["title"] for scenario in scenarios))
    listed = ", ".join(names[:_MOST_NAMES_IN_TITLE])
    others = len(names) - _MOST_NAMES_IN_TITLE
    return f"Benchmark on {listed} and {others} more" if others > 0 else f"Benchmark on {listed}"


def _scenario_section(scenario: BenchmarkScenario, colours: charts.Colours) -> Section:
    """All about one scenario. Each table has the scenario's name in its title."""
    name = scenario["name"]
    setting = Note(f"{scenario['scenario']['summary']}; {scenario['episodes']} episodes.")
    scores, *others = tables.result_tables(scenario)
    tuning = tables.tuning_table(scenario)
    summary = page_only("", Note(answer(scenario), "plain"), setting, *caveats(scenario["caveats"]))
    titled = [scores._replace(title=name), *(table._replace(title=f"{table.title}: {name}") for table in others)]
    learning = charts.learning_sections(scenario, colours)
    tuned = Section(tuning.title, [tuning], Detail.PAGE, is_folded=True)
    return Section(name, [summary, *titled, *learning, tuned], Detail.TEXT, is_folded=True)


def _scores_table(results: Benchmark, says_play: bool = True) -> Table:
    """The scores, with a row for each agent and a column for each scenario. A suite's markets are the rows."""
    scenarios = results["scenarios"]
    columns = [{agent["name"]: _score_cell(agent, says_play) for agent in scenario["agents"]} for scenario in scenarios]
    header = ["agent", *(scenario["name"] for scenario in scenarios)]
    rows = [[label, *(cells.get(name, "") for cells in columns)] for name, label in joint_labels(scenarios).items()]
    if results.get("suite"):
        (_, *labels), *by_market = map(list, zip(header, *rows, strict=True))
        return Table(f"Scores on the suite {results['suite']}", ["market", *labels], by_market)
    return Table("Scores", header, rows)


def _score_cell(agent: AgentRow, says_play: bool) -> str:
    return (
        f"{agent['score']:.4f} ({tables.play_text(agent)})" if says_play and agent["play"] else f"{agent['score']:.4f}"
    )


def _points_table(scenarios: Sequence[BenchmarkScenario], view: SweepView) -> Table:
    """The scores, with a row for each scenario or point of a sweep, and a column for each agent of the view."""
    labels = joint_labels(scenarios)
    markets = [scenario.get("market", scenario["name"]) for scenario in scenarios]
    has_markets = len(set(markets)) > 1
    rows = []
    for market, scenario in zip(markets, scenarios, strict=True):
        scores = {agent["name"]: f"{agent['score']:.4f}" for agent in scenario["agents"]}
        row = [market] if has_markets else []
        row += map(str, scenario.get("point", {}).values())
        row += [scores.get(name, "") for name in view.agents]
        rows.append([*row, "optimum" if scenario["exact"] else "bound"])
    keys = [*(["market"] if has_markets else []), *scenarios[0].get("point", ())]
    return Table("Scores", [*keys, *(labels[name] for name in view.agents), "share of"], rows, keys=len(keys))


def _overall_table(overall: Sequence[OverallRow]) -> Table:
    rows = []
    for agent in overall:
        chances = map(agent["probability_of_improvement"].get, RIVALS)
        cells = [interval(**chance, style=".2f") if chance else "" for chance in chances]
        rows.append([agent["label"], interval(**agent["interquartile_mean"]), *cells])
    header = ["agent", "interquartile mean", *(f"P(beats {rival})" for rival in RIVALS)]
    return Table("Over all scenarios", header, rows)


def merged_notes(scenarios: Sequence[BenchmarkScenario], notes_of: Callable[[ScenarioResults], list[str]]) -> list[str]:
    """Each note once. One that does not hold for every scenario starts with the names of those for which it does."""
    names_of: dict[str, list[str]] = {}
    for scenario in scenarios:
        for note in notes_of(scenario):
            names_of.setdefault(note, []).append(scenario.get("name", ""))
    return [note if len(names) == len(scenarios) else f"{'; '.join(names)}: {note}" for note, names in names_of.items()]


def _cost_table(scenarios: Sequence[BenchmarkScenario]) -> Table:
    """What each agent cost to tune, to train and to run."""
    rows = []
    for scenario in scenarios:
        for agent in scenario["agents"]:
            microseconds = f"{1e6 * agent['seconds_per_decision']:.2f}"
            costs = (tables.training_cost(agent, measure) for measure in ("steps", "seconds"))
            steps, seconds = ("" if cost is None else f"{cost:,.0f}" for cost in costs)
            trials = str(agent["tuning"]["trials"]) if agent["tuning"] else ""
            rows.append([scenario["name"], agent["label"], microseconds, steps, seconds, trials])
    header = ["scenario", "agent", "µs per decision, batched", "training steps", "training seconds", "settings tried"]
    return Table("Costs", header, rows, keys=2)
