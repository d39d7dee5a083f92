"""The one writer of comparisons and benchmarks."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from vmshare_train.evaluation.results import EpisodeRow
from vmshare_train.evaluation.types import Comparison
from vmshare_train.report.comparison import comparison_report
from vmshare_train.report.files import Report
from vmshare_train.report.page import plot_style
from vmshare_train.text import legible
from vmshare_train.together import write_together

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


def write_comparison(
    out: Path, results: Comparison, episode_rows: Sequence[EpisodeRow], beside: Mapping[str, bytes] | None = None
) -> None:
    write_report(out, lambda: comparison_report(legible(results), episode_rows), beside)


def write_report(out: Path, build: Callable[[], Report], beside: Mapping[str, bytes] | None = None) -> None:
    """The report's files and those `beside` it replace the old ones together, or not at all."""
    with plot_style():
        files = build().files()
    write_together(out, {**files, **(beside or {})})
