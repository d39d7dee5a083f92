"""Redraw the paper's figures."""

from contextlib import nullcontext
from pathlib import Path

from vmshare_env.checks import MAX_SEED, whole
from vmshare_train.evaluation.experiments import FIGURES, FIRST_SETTING, Rows, run_experiments
from vmshare_train.evaluation.reliability import interval_caveats
from vmshare_train.io.atomic import write_all_or_none
from vmshare_train.io.command import recorded_command
from vmshare_train.io.locks import claimed
from vmshare_train.io.progress import progress
from vmshare_train.report.paper import PAGE, PAPER_FILES, paper_report

__all__ = ["MARKETS", "PAGE", "paper"]

MARKETS = 500
_MOST_MARKETS = 10_000


def paper(
    *,
    markets: int = MARKETS,
    seed: int = 0,
    out: str | Path | None = None,
    overwrite: bool = False,
    quiet: bool = False,
) -> dict[str, Rows]:
    """Run the experiments of "Let's Share VMs" on new markets with its settings, and redraw its five figures.

    Args:
        markets: how many markets are behind each mean, from 2 to 10,000.
        seed: picks the markets. Equal seeds give equal numbers.
        out: a folder for each figure as PNG, PDF and CSV, and for index.html, which shows them all. By default none
            is written.
        overwrite: replace the figures that `out` holds already.
        quiet: print nothing. Otherwise it prints the gains from cooperation, beside those that the paper claims.

    Returns:
        The rows of each CSV file, by its stem, such as "uniform_price". A row is a dict, so `pandas.DataFrame` takes
        a list of them.

    Raises:
        ValueError: an argument is invalid.
        FileExistsError: `out` holds figures, and `overwrite` is false.

    Warns:
        UnreliableScoreWarning: the markets are too few to trust the intervals.
    """
    markets = whole("markets", markets, 2, _MOST_MARKETS)
    seed = whole("seed", seed, 0, MAX_SEED)
    numbers: dict[str, Rows] = {}
    with nullcontext() if out is None else claimed(Path(out), PAPER_FILES, overwrite):
        with progress("Figures", FIGURES, quiet) as advance:
            for tables in run_experiments(seed, markets):
                numbers |= tables
                advance()
        doubts = interval_caveats(FIRST_SETTING, markets, "markets")
        report = paper_report(numbers, markets, doubts, recorded_command(f"paper(markets={markets}, seed={seed})"))
        if out is not None:
            write_all_or_none(Path(out), report.files())
    if not quiet:
        report.print()
    return numbers
