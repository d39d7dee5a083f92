"""The report of a comparison."""

from collections.abc import Sequence
from functools import partial

from vmshare_train.evaluation.result_types import Comparison
from vmshare_train.evaluation.results import EPISODE_COLUMNS, EpisodeRow
from vmshare_train.io.sharing import shareable
from vmshare_train.report import charts, tables
from vmshare_train.report.answer import answer
from vmshare_train.report.document import DOCUMENTS, Block, Chart, Note, Report, Section, Table, caveats, page_only
from vmshare_train.report.timeline_charts import timeline_sections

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
    scores = Table.of([tables.scores_line(scenario["title"], agent, {}) for agent in results["agents"]])
    data = {"results.json": results, "episodes.csv": Table("", EPISODE_COLUMNS, episode_rows), "scores.csv": scores}
    title = f"Agents on {scenario['title']}"
    return Report(title, answer(results), blocks, results["command"], results["versions"], data)
