"""The one writer of comparisons and benchmarks."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from vmshare_train.evaluation.result_types import Comparison
from vmshare_train.evaluation.results import EpisodeRow
from vmshare_train.io.atomic import write_all_or_none
from vmshare_train.io.sharing import shareable
from vmshare_train.report.comparison import comparison_report
from vmshare_train.report.files import Report
from vmshare_train.report.page import plot_style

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
    """Write a comparison's report to `out`, with the further files of `beside`, by name."""
    results, episode_rows = shareable([results, episode_rows])
    write_report(out, lambda: comparison_report(results, episode_rows), beside)


def write_report(out: Path, build: Callable[[], Report], beside: Mapping[str, bytes] | None = None) -> None:
    """Build a report and write it atomically: its files and those of `beside` all replace the old ones, or none."""
    with plot_style():
        files = build().files()
    write_all_or_none(out, {**files, **(beside or {})})
