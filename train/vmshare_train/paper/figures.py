"""The paper's figures, one column wide. Dashes, markers and hatches tell the series apart without colour."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vmshare_train.paper.experiments import BETA, BETAS, GAIN, OPTIMUM, WINDOW, Rows
from vmshare_train.report.page import BLUE, GREEN, GREY, MARKERS, ORANGE, RED, SKY

_COLUMN_INCHES = 3.5
_BAR_WIDTH = 0.145
_COLOURS = ("k", BLUE, ORANGE, GREEN, RED, SKY)
_DASHES: tuple[Any, ...] = (":", "-", "--", "-.", (0, (5, 1)), (0, (1, 1)))
_HATCHES = ("", "", "////", "\\\\\\\\", "....", "xxxx")


def convergence(rows: Rows, commonest: Rows) -> Figure:
    """Revenue by jump for each β, above the commonest placements."""
    figure = Figure((_COLUMN_INCHES, 4))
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


def sweep(rows: Rows, axis: str, label: str, scale: float = 1) -> Figure:
    """A line for each method against the column `axis` times `scale`, with its interval as a band."""
    figure, axes = _new_figure()
    for i, method in enumerate(_methods(rows)):
        x, value, low, high = _columns(rows, axis, "value", "low", "high", method=method)
        marker = MARKERS[i] if i else ""
        spacing = max(len(x) // 10, 1)
        axes.plot(x * scale, value, label=method, marker=marker, markevery=spacing, **_line_style(i))
        axes.fill_between(x * scale, low, high, color=_COLOURS[i], alpha=0.15, linewidth=0)
    return _finish(figure, axes, label)


def grouped_bars(rows: Rows, axis: str, label: str) -> Figure:
    """A group of bars for each value of the column `axis`, with a bar for each method."""
    figure, axes = _new_figure()
    for i, method in enumerate(_methods(rows)):
        names, value, low, high = _columns(rows, axis, "value", "low", "high", method=method)
        centres = np.arange(len(names)) + (i - 2.5) * _BAR_WIDTH
        errors = (value - low, high - value)
        axes.bar(centres, value, _BAR_WIDTH, yerr=errors, label=method, **_bar_style(i))
        axes.set_xticks(range(len(names)), names)
    return _finish(figure, axes, label)


def perturbation(rows: Rows) -> Figure:
    """The perturbation bounds and the true values against β."""
    figure = Figure((_COLUMN_INCHES, 3.9))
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


def _bar_style(series: int) -> dict[str, Any]:
    return {
        "color": _COLOURS[series] if series else "w",
        "edgecolor": "k",
        "linewidth": 0.4,
        "hatch": _HATCHES[series],
        "hatch_linewidth": 0.4,
        "error_kw": {"linewidth": 0.7},
    }


def _new_figure() -> tuple[Figure, Axes]:
    figure = Figure((_COLUMN_INCHES, 2.9))
    return figure, figure.subplots()


def _finish(figure: Figure, axes: Axes, label: str) -> Figure:
    axes.set(xlabel=label, ylabel="Mean revenue", ylim=(0, None))
    figure.legend(loc="outside upper center", ncols=2, handlelength=2.8)
    return figure


def _methods(rows: Rows) -> list[str]:
    return list(dict.fromkeys(row["method"] for row in rows if row["method"] != GAIN))


def _columns(rows: Rows, *names: str, **where: Any) -> list[Any]:
    """The named columns as arrays, of the rows that match `where`."""
    chosen = [row for row in rows if where.items() <= row.items()]
    return [np.array([row[name] for row in chosen]) for name in names]
