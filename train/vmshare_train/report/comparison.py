"""The report of one comparison."""

from collections.abc import Sequence

from vmshare_train.evaluation.result_types import Comparison
from vmshare_train.evaluation.results import EPISODE_COLUMNS, EpisodeRow
from vmshare_train.report import charts, tables
from vmshare_train.report.answer import answer
from vmshare_train.report.files import Report
from vmshare_train.report.page import embedded, render
from vmshare_train.report.tables import ResultTable
from vmshare_train.report.timeline_charts import timeline_charts


def comparison_report(results: Comparison, episodes: Sequence[EpisodeRow]) -> Report:
    """Build a comparison's tables, charts and page. Call it under `plot_style`."""
    name = results["scenario"]["title"]
    title = f"Agents on {name}"
    opening = answer(results)
    colours = charts.agent_colours([results])
    figures = {
        "scores": charts.scores_chart(results, colours),
        **timeline_charts(results, colours),
        **charts.learning_charts(results, colours),
    }
    scores = tables.score_table(results)
    differences = [*tables.difference_tables(results), *tables.gain_tables(results)]
    all_notes = [*tables.notes(results), *tables.ceiling_note([results])]
    users = tables.users_tables(results)
    page = render(
        "comparison.html",
        title=title,
        answer=opening,
        results=results,
        notes=all_notes,
        training_notes=tables.training_notes(results),
        images={key: embedded(figure) for key, figure in figures.items()},
        ranking=tables.ranking_table(results),
        scores=scores,
        differences=differences,
        users=users,
        users_note=tables.USERS_NOTE,
        tuning=tables.tuning_table(results),
        metrics_note=tables.metrics_note(),
    )
    return Report(
        title=title,
        answer=opening,
        results=results,
        scenarios={name: results},
        episodes_csv=tables.to_csv(EPISODE_COLUMNS, episodes),
        tables=[scores, *differences, *users, ResultTable("Notes", ["note"], [[note] for note in all_notes])],
        chart=figures["scores"],
        page=page,
    )
