"""Redraw the paper's figures, one column wide. Dashes, markers and hatches tell the series apart without colour."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from vmshare_env.checks import MAX_SEED, whole
from vmshare_train.evaluate.reliability import interval_caveats
from vmshare_train.report.document import (
    BLUE,
    COLUMN_WIDTH,
    GREEN,
    GREY,
    MARKERS,
    ORANGE,
    RED,
    SKY,
    Block,
    Chart,
    Csv,
    Note,
    Report,
    Section,
    Table,
    caveats,
    interval,
    page_only,
)
from vmshare_train.store.files import FORMAT, claimed, versions, write_all_or_none
from vmshare_train.store.terminal import progress, recorded_call
from vmshare_train.studies.paper_numbers import (
    BETA,
    BETAS,
    FIGURES,
    FIRST_SETTING,
    GAIN,
    LARGER_VMS,
    OPTIMUM,
    PERTURBED_MARKETS,
    WINDOW,
    Rows,
    run_experiments,
)

PAGE = "index.html"

_KINDS = ("png", "pdf", "csv")
_STEMS = ("convergence", "uniform_price", "willingness_to_pay", "demand_over_supply", "perturbation")

PAPER_FILES = (PAGE, "commonest_placements.csv", *(f"{stem}.{kind}" for stem in _STEMS for kind in _KINDS))

_BAR_WIDTH = 0.145
_COLOURS = ("k", BLUE, ORANGE, GREEN, RED, SKY)
_DASHES: tuple[Any, ...] = (":", "-", "--", "-.", (0, (5, 1)), (0, (1, 1)))
_HATCHES = ("", "", "////", "\\\\\\\\", "....", "xxxx")
_BARS: dict[str, Any] = {"edgecolor": "k", "linewidth": 0.4, "hatch_linewidth": 0.4, "error_kw": {"linewidth": 0.7}}


def paper_report(numbers: Mapping[str, Rows], markets: int, doubts: Sequence[str], command: str) -> Report:
    """The five figures and the gains from cooperation. `numbers` has the rows of each CSV file, by its stem."""
    opening = (
        "The paper, by Siew, Guo, Cai, Li and Quek, does not publish its bids, so these are new markets drawn from its "
        f"settings. Figures 2 to 4 average {markets} markets, with 95% intervals. There, MAP and “coop.” are the "
        "chain's exact long-run revenue at β = 10, and “non-coop.” is the mean over all placements."
    )
    gain = (
        "MAP + OPA over non-cooperative stations that also run OPA. It depends on how users are spread over the "
        "stations, which the paper does not give. Here the stations' weights follow a flat Dirichlet law."
    )
    blocks: list[Block] = [
        page_only("", Note(opening, "plain")),
        *caveats(doubts),
        *(page_only(chart.title, chart) for chart in _charts(numbers, markets)),
        Section(GAIN, [page_only("", Note(gain, "plain")), _gains(numbers)]),
        page_only("", Note(f"The CSV files have format {FORMAT}.")),
    ]
    data = {f"{stem}.csv": Csv.of(rows) for stem, rows in numbers.items()}
    title = "The figures of “Let's Share VMs”, redrawn"
    return Report(title, "", blocks, command, versions(), data, [PAGE], font_size=8)


def _charts(numbers: Mapping[str, Rows], markets: int) -> Iterator[Chart]:
    def chart(title: str, stem: str, draw: Callable[[Rows], Figure], caption: str, *links: str) -> Chart:
        files = [*(f"{stem}.{kind}" for kind in _KINDS), *links]
        return Chart(title, partial(draw, numbers[stem]), caption, stem, files)

    caption = (
        "Algorithm 4 with OPA on one market of 5 stations, 10 VMs and (2, 0, 2, 4, 0) users. Below are its five "
        "commonest placements. Counted by jump, the chain must leave even the best placement at once, so its "
        "shares differ from π*."
    )
    draw = partial(_convergence_figure, commonest=numbers["commonest_placements"])
    yield chart("1. Convergence", "convergence", draw, caption, "commonest_placements.csv")

    caption = "The same setting. The auctions set their own prices, so their lines are flat."
    draw = partial(_methods_figure, axis="price", label="Uniform price")
    yield chart("2. The uniform price", "uniform_price", draw, caption)

    caption = "5 stations, 20 VMs, and users who request 21 VMs in all. The uniform price is 0.5."
    draw = partial(_methods_figure, axis="bids", label="Range of willingness to pay")
    yield chart("3. Willingness to pay", "willingness_to_pay", draw, caption)

    caption = "5 stations, 20 VMs and bids from 0 to 1. The uniform price is 0.5."
    draw = partial(_methods_figure, axis="demand", label="Demand ÷ supply", unit=LARGER_VMS)
    yield chart("4. Demand over supply", "demand_over_supply", draw, caption)

    caption = (
        f"Means over {min(markets, PERTURBED_MARKETS)} markets of the first setting: for errors of up to 0.05 "
        "with random probabilities, and for the errors that PUFF makes against OPA."
    )
    yield chart("5. The perturbation bounds", "perturbation", _perturbation_figure, caption)


def _gains(numbers: Mapping[str, Rows]) -> Table:
    """The measured gains from cooperation, beside those that the paper claims."""
    claims = ("willingness_to_pay", "bids", "up to 53%"), ("demand_over_supply", "demand", "up to 57%")
    rows = [
        [f"{axis} {row[axis]}", interval(row["value"], row["low"], row["high"], ".0%"), claimed]
        for stem, axis, claimed in claims
        for row in numbers[stem]
        if row["method"] == GAIN
    ]
    return Table(GAIN, ["setting", "measured [95%]", "the paper"], rows)


def _convergence_figure(rows: Rows, commonest: Rows) -> Figure:
    """Revenue by jump for each β, above the commonest placements."""
    figure = Figure((COLUMN_WIDTH, 4))
    top, bottom = figure.subfigures(2, squeeze=False, height_ratios=(1.6, 1))[:, 0]
    axes = top.subplots()
    bars = bottom.subplots()
    for i, beta in enumerate(reversed(BETAS), 1):
        jump, running = _columns(rows, "jump", "running_mean", beta=beta)
        axes.plot(jump, running, label=f"β = {beta}", marker=MARKERS[i], markevery=(10 * i, 50), **_line_style(i))
    axes.axhline(rows[0]["optimum"], color="k", linestyle=":", linewidth=1, label=OPTIMUM)
    axes.set(xlabel="Jump", ylabel=f"Revenue, mean of {WINDOW} jumps")
    top.legend(loc="outside upper center", ncols=3)

    names, visited, target = _columns(commonest, "placement", "share_of_jumps", "target")
    y = np.arange(len(names))
    bars.barh(y - 0.2, visited, 0.4, color=BLUE, label="Share of jumps")
    bars.barh(y + 0.2, target, 0.4, color="w", edgecolor="k", linewidth=0.5, hatch="////", label="π*")
    bars.set_yticks(y, names)
    bars.invert_yaxis()
    bars.set(xlabel=f"Probability at β = {BETA}", ylabel="Placement")
    bottom.legend(loc="outside upper center", ncols=2)
    return figure


def _methods_figure(rows: Rows, axis: str, label: str, unit: int = 1) -> Figure:
    """Each method's revenue against the column `axis`: a line with a band over numbers, and bars over names."""
    figure = Figure((COLUMN_WIDTH, 2.9))
    axes = figure.subplots()
    for i, method in enumerate(dict.fromkeys(row["method"] for row in rows if row["method"] != GAIN)):
        x, value, low, high = _columns(rows, axis, "value", "low", "high", method=method)
        if isinstance(x[0], str):
            centres = np.arange(len(x)) + (i - 2.5) * _BAR_WIDTH
            errors = (value - low, high - value)
            colour = _COLOURS[i] if i else "w"
            axes.bar(centres, value, _BAR_WIDTH, yerr=errors, label=method, color=colour, hatch=_HATCHES[i], **_BARS)
            axes.set_xticks(range(len(x)), x)
        else:
            marker = MARKERS[i] if i else ""
            axes.plot(x / unit, value, label=method, marker=marker, markevery=max(len(x) // 10, 1), **_line_style(i))
            axes.fill_between(x / unit, low, high, color=_COLOURS[i], alpha=0.15, linewidth=0)
    axes.set(xlabel=label, ylabel="Mean revenue", ylim=(0, None))
    figure.legend(loc="outside upper center", ncols=2, handlelength=2.8)
    return figure


def _perturbation_figure(rows: Rows) -> Figure:
    """The perturbation bounds and the true values against β."""
    figure = Figure((COLUMN_WIDTH, 3.9))
    panels = figure.subplots(2, sharex=True)
    measures = {"distance": "Total variation", "revenue_gap": "Revenue gap"}
    for axes, (measure, label) in zip(panels, measures.items(), strict=True):
        for errors, colour, marker in ("PUFF", BLUE, "o"), ("ψ = 0.05", GREY, "^"):
            beta, true, bound = _columns(rows, "beta", measure, f"{measure}_bound", errors=errors)
            style = {"color": colour, "marker": marker, "markersize": 3, "linewidth": 1.1}
            axes.loglog(beta, bound, "--", markerfacecolor="w", label=f"{errors}: bound", **style)
            axes.loglog(beta, true, label=f"{errors}: true", **style)
        axes.set_ylabel(label)
        for scale in axes.xaxis, axes.yaxis:
            scale.set_major_formatter("{x:g}")
    panels[1].set_xlabel("β")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return figure


def _line_style(series: int) -> dict[str, Any]:
    return {"color": _COLOURS[series], "linestyle": _DASHES[series], "linewidth": 1.1, "markersize": 3}


def _columns(rows: Rows, *names: str, **where: Any) -> list[Any]:
    """The named columns as arrays, of the rows that match `where`."""
    chosen = [row for row in rows if where.items() <= row.items()]
    return [np.array([row[name] for row in chosen]) for name in names]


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
        report = paper_report(numbers, markets, doubts, recorded_call("paper", markets=markets, seed=seed))
        if out is not None:
            write_all_or_none(Path(out), report.files())
    if not quiet:
        report.print()
    return numbers
