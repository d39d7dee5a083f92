"""The one writer of comparisons and benchmarks."""

from collections.abc import Callable, Sequence
from pathlib import Path

from vmshare_train.evaluation.results import EpisodeRow
from vmshare_train.evaluation.types import Comparison
from vmshare_train.report.comparison import comparison_report
from vmshare_train.report.files import Report
from vmshare_train.report.page import plot_style
from vmshare_train.storage import write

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
    write_report(out, lambda: comparison_report(results, episode_rows))


def write_report(out: Path, build: Callable[[], Report]) -> None:
    """Nothing is written until every file's content is ready."""
    with plot_style():
        files = build().files()
    for name, content in files.items():
        write(out / name, content)
