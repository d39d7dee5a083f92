"""The one writer of comparisons and benchmarks."""

from collections.abc import Sequence
from pathlib import Path

from vmshare_train.evaluation.results import EPISODE_COLUMNS, EpisodeRow
from vmshare_train.evaluation.types import Comparison
from vmshare_train.report.comparison import comparison_page
from vmshare_train.report.tables import to_csv
from vmshare_train.storage import write, write_json

COMPARISON_FILES = (
    "results.json",
    "episodes.csv",
    "scores.csv",
    "results.md",
    "results.tex",
    "scores.png",
    "scores.pdf",
    "report.html",
)


def write_comparison(out: Path, results: Comparison, episode_rows: Sequence[EpisodeRow]) -> None:
    write_json(out / "results.json", results)
    write(out / "episodes.csv", to_csv(EPISODE_COLUMNS, episode_rows))
    write(out / "report.html", comparison_page(results))
