"""The report of one comparison."""

from collections.abc import Sequence

from vmshare_train.evaluation.result_types import Comparison
from vmshare_train.evaluation.results import EPISODE_COLUMNS, EpisodeRow
from vmshare_train.report import charts
from vmshare_train.report.answer import answer
from vmshare_train.report.files import Report
from vmshare_train.report.page import embedded, render
from vmshare_train.report.tables import (
    USERS_NOTE,
    ResultTable,
    ceiling_note,
    difference_tables,
    gain_tables,
    metrics_note,
    notes,
    score_table,
    to_csv,
    tuning_table,
    users_tables,
)


def comparison_report(results: Comparison, episodes: Sequence[EpisodeRow]) -> Report:
    name = results["scenario"]["title"]
    title = f"Agents on {name}"
    opening = answer(results)
    colours = charts.agent_colours([results])
    figures = {
        "scores": charts.scores_chart(results, colours),
        "revenue": charts.revenue_chart(results, colours),
        "placements": charts.placements_chart(results),
        **charts.learning_charts(results, colours),
    }
    scores = score_table(results)
    differences = [*difference_tables(results), *gain_tables(results)]
    said = [*notes(results), *ceiling_note([results])]
    users = users_tables(results)
    page = render(
        "comparison.html",
        title=title,
        answer=opening,
        results=results,
        notes=said,
        images={key: embedded(figure) for key, figure in figures.items()},
        scores=scores,
        differences=differences,
        users=users,
        users_note=USERS_NOTE,
        tuning=tuning_table(results),
        metrics_note=metrics_note(),
    )
    return Report(
        title=title,
        answer=opening,
        results=results,
        scenarios={name: results},
        episodes_csv=to_csv(EPISODE_COLUMNS, episodes),
        tables=[scores, *differences, *users, ResultTable("Notes", ["note"], [[note] for note in said])],
        chart=figures["scores"],
        page=page,
    )
