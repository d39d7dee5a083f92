"""The reports of a comparison and of a benchmark."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress

from vmshare_train.evaluate.metrics import METRICS, Metric, metrics_for
from vmshare_train.evaluate.result_types import (
    AgentRow,
    Benchmark,
    BenchmarkScenario,
    Comparison,
    OverallRow,
    ScenarioResults,
)
from vmshare_train.evaluate.results import EPISODE_COLUMNS, EpisodeRow
from vmshare_train.evaluate.summary import RIVALS, joint_labels
from vmshare_train.report import charts, tables
from vmshare_train.report.charts import timeline_sections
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
from vmshare_train.report.sweep_figure import SweepView, sweep_figure
from vmshare_train.report.tables import answer, benchmark_answer
from vmshare_train.store.files import shareable

COMPARISON_FILES = (*DOCUMENTS, "results.json", "episodes.csv", "scores.csv", "scores.png", "scores.pdf")


def comparison_report(results: Comparison, episode_rows: Sequence[EpisodeRow] = ()) -> Report:
    results, episode_rows = shareable([results, episode_rows])
    scenario = results["scenario"]
    colours = charts.colours_in([results])
    setting = Note(f"{scenario['summary']}. Every agent plays the same {results['episodes']} episodes.")
    rivals = Note(
        f"The best agent that does not learn is {results['best_unlearned']}. cMAP looks one VM ahead; planner has "
        "our policies' forecasts and lookahead, so a lead over planner is the measure of learning."
    )
    search = Note("By a local search over these grids, on tuning episodes that the test never uses.")
    tuning = tables.tuning_table(results)
    blocks: list[Block] = [
        *caveats(results["caveats"]),
        Chart("Each agent's score with its interval", partial(charts.scores_figure, results, colours), stem="scores"),
        page_only("", tables.ranking_table(results), setting),
        *caveats(tables.training_notes(results)),
        *map(Note, tables.ceiling_notes(results)),
        *timeline_sections(results, colours),
        *charts.learning_sections(results, colours),
        Section("Scores in detail", tables.result_tables(results)),
        Section("Method", [*tables.definitions([results]), page_only("", tables.METHOD, rivals)]),
        page_only("How the data was read", *map(Note, scenario["notes"])),
        page_only(tuning.title, search, tuning),
    ]
    metrics = metrics_for([results])
    scores = Table.of([tables.scores_line(scenario["title"], agent, {}, metrics) for agent in results["agents"]])
    episodes = _episodes_table(EPISODE_COLUMNS, episode_rows, metrics)
    data = {"results.json": results, "episodes.csv": episodes, "scores.csv": scores}
    title = f"Agents on {scenario['title']}"
    return Report(title, answer(results), blocks, results["command"], results["versions"], data)


def _episodes_table(columns: Sequence[str], rows: Sequence[EpisodeRow], metrics: Sequence[Metric]) -> Table:
    """episodes.csv, without the columns of other metrics than these."""
    left_out = {metric.key for metric in METRICS if metric not in metrics}
    is_kept = [column not in left_out for column in columns]
    return Table("", list(compress(columns, is_kept)), [list(compress(row, is_kept)) for row in rows])


_MOST_NAMES_IN_TITLE = 3
_DEFAULT_VIEW = SweepView()
_OVERALL = Note(
    "The interquartile mean averages the middle half of the scores of all scenarios and seeds. "
    "P(beats X) is the chance that a random seed outscores X on a random scenario."
)


def benchmark_report(
    results: Benchmark, episode_rows: Sequence[EpisodeRow] = (), view: SweepView = _DEFAULT_VIEW
) -> Report:
    """The report of a benchmark. `view` is for its sweep, if it has one."""
    results, episode_rows = shareable([results, episode_rows])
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
        chart = Chart("Scores", partial(sweep_figure, scenarios, SweepView(["score"], view.agents)), stem="scores")
        details.insert(0, Section(scores.title, [chart, scores], is_folded=True))
    else:
        chart = Chart("Scores", partial(charts.panels_figure, scenarios, colours), stem="scores")
        opening = Section("", [chart, scores])
    method = [
        *caveats(_merged_notes(scenarios, tables.training_notes)),
        *map(Note, _merged_notes(scenarios, tables.ceiling_notes)),
        *tables.definitions(scenarios),
    ]
    fine_print = [tables.METHOD]
    if any(agent["training"] for scenario in scenarios for agent in scenario["agents"]):
        fine_print.append(Note(f"Each learner is trained with {results['seeds']} seeds."))
    doubts = Section("", caveats(_merged_notes(scenarios, lambda scenario: scenario["caveats"])))
    blocks = [opening, doubts, Section("In detail", details), Section("Method", [*method, page_only("", *fine_print)])]
    metrics = metrics_for(scenarios)
    lines = [
        tables.scores_line(one["name"], row, one.get("point", {}), metrics)
        for one in scenarios
        for row in one["agents"]
    ]
    episodes = _episodes_table(("scenario", *EPISODE_COLUMNS), episode_rows, metrics)
    data = {"results.json": results, "episodes.csv": episodes, "scores.csv": Table.of(lines)}
    title = f"Benchmark on the suite {results['suite']}" if results.get("suite") else _title(scenarios)
    return Report(title, benchmark_answer(results), blocks, results["command"], results["versions"], data)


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


def _scores_table(results: Benchmark) -> Table:
    """The scores, with a row for each agent and a column for each scenario. A suite's markets are the rows."""
    scenarios = results["scenarios"]
    columns = [{agent["name"]: _score_cell(agent) for agent in scenario["agents"]} for scenario in scenarios]
    header = ["agent", *(scenario["name"] for scenario in scenarios)]
    rows = [[label, *(cells.get(name, "") for cells in columns)] for name, label in joint_labels(scenarios).items()]
    if results.get("suite"):
        (_, *labels), *by_market = map(list, zip(header, *rows, strict=True))
        return Table(f"Scores on the suite {results['suite']}", ["market", *labels], by_market)
    return Table("Scores", header, rows)


def _score_cell(agent: AgentRow) -> str:
    return f"{agent['score']:.4f} ({tables.play_text(agent)})" if agent["play"] else f"{agent['score']:.4f}"


def _points_table(scenarios: Sequence[BenchmarkScenario], view: SweepView) -> Table:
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
    return Table("Scores", [*keys, *(labels[name] for name in shown), "share of"], rows, keys=len(keys))


def _overall_table(overall: Sequence[OverallRow]) -> Table:
    rows = []
    for agent in overall:
        chances = map(agent["probability_of_improvement"].get, RIVALS)
        cells = [interval(**chance, style=".2f") if chance else "" for chance in chances]
        rows.append([agent["label"], interval(**agent["interquartile_mean"]), *cells])
    header = ["agent", "interquartile mean", *(f"P(beats {rival})" for rival in RIVALS)]
    return Table("Over all scenarios", header, rows)


def _merged_notes(
    scenarios: Sequence[BenchmarkScenario], notes_of: Callable[[ScenarioResults], list[str]]
) -> list[str]:
    """Each note once. One that does not hold for every scenario starts with the names of those for which it does."""
    names_of: dict[str, list[str]] = {}
    for scenario in scenarios:
        for note in notes_of(scenario):
            names_of.setdefault(note, []).append(scenario["name"])
    return [note if len(names) == len(scenarios) else f"{'; '.join(names)}: {note}" for note, names in names_of.items()]


def _cost_table(scenarios: Sequence[BenchmarkScenario]) -> Table:
    """What each agent cost to tune, to train and to run."""
    rows = []
    for scenario in scenarios:
        for agent in scenario["agents"]:
            microseconds = f"{1e6 * agent['seconds_per_decision']:.2f}"
            steps = f"{count:,.0f}" if (count := tables.training_cost(agent, "steps")) else ""
            seconds = f"{tables.training_cost(agent, 'seconds'):,.0f}" if agent["training"] else ""
            trials = str(agent["tuning"]["trials"]) if agent["tuning"] else ""
            rows.append([scenario["name"], agent["label"], microseconds, steps, seconds, trials])
    header = ["scenario", "agent", "µs per decision, batched", "training steps", "training seconds", "settings tried"]
    return Table("Costs", header, rows, keys=2)
