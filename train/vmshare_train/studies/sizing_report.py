"""The report of a sizing."""

from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from vmshare_env import Scenario
from vmshare_train.evaluate.statistics import Estimate
from vmshare_train.report.document import (
    GREEN,
    GREY,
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
    round_ticks,
)
from vmshare_train.store.files import shareable, versions
from vmshare_train.store.identity import describe
from vmshare_train.studies.sizing import Sizing

SIZING_PAGE = "sizing.html"

_CHARTS = {"profit": "Profit per episode", "served": "Share served"}
_PICTURES = [f"{measure}.{kind}" for measure in _CHARTS for kind in ("png", "pdf")]

SIZING_FILES = (SIZING_PAGE, "sizing.json", "pools.csv", "stations.csv", *_PICTURES)


def sizing_report(sizing: Sizing, scenario: Scenario, command: str) -> Report:
    sizing = replace(sizing, agent=shareable(sizing.agent), caveats=shareable(sizing.caveats))
    market = describe(scenario)
    stations = _stations_table(sizing)
    columns = "Usual is a station's mean holding, rounded to add up to the pool. Peak is the most that it ever held."
    if sizing.placement_without_sharing:
        columns += " Fixed is the placement that earns the same return without sharing."
    method = [_method(sizing), f"The market as given: {market['summary']}.", *scenario.demand.notes]
    blocks: list[Block] = [
        *(Chart(title, partial(_figure, sizing, measure), stem=measure) for measure, title in _CHARTS.items()),
        *caveats(sizing.caveats),
        Section(stations.title, [page_only("", Note(columns)), stations] if sizing.vms else []),
        _pools_table(sizing),
        page_only("Method", *map(Note, method)),
    ]
    results = sizing.to_json() | {"scenario": market, "command": command, "versions": versions()}
    data = {
        "sizing.json": results,
        "pools.csv": _pools_csv(sizing),
        "stations.csv": Csv(stations.header, stations.rows),
    }
    answer = "\n".join(_answer(sizing, "moves" if scenario.lending_cost is None else "moves or lends"))
    return Report("How many VMs, and where?", answer, blocks, command, versions(), data, [SIZING_PAGE])


def _method(sizing: Sizing) -> str:
    tuned_at = " and ".join(map(str, sizing.tuned_at))
    tuning = f"It was tuned for {tuned_at} VMs, and other pools use the nearest tuning. " if tuned_at else ""
    return (
        "Profit is the return less the cost of the VMs. Served is the share of the requested VMs that were "
        f"sold. Pools of up to {sizing.max_vms} VMs were searched on {sizing.episodes} tuning episodes. All figures "
        f"come from {sizing.episodes} test episodes, and brackets and bands are 95% intervals. "
        f"With sharing, {sizing.agent} moves the VMs. {tuning}"
        "Without sharing, the VMs start and stay in the placement that was best on training episodes."
    )


def _answer(sizing: Sizing, shares: str) -> list[str]:
    """The best pool, what sharing saves in VMs, and what it gains in money."""
    price = f"At {sizing.vm_cost:g} per VM and auction"
    if sizing.vms:
        best = f"{price}, the best pool is {_vms(sizing.vms)}, for a profit of {_money(sizing.profit)} per episode."
        sentences = [best, _saving(sizing)]
    else:
        sentences = [f"{price}, no pool repays its cost when {sizing.agent} plays it."]
    if sizing.vms or sizing.best_without_sharing:
        is_tie = sizing.is_reliable and sizing.gain.verdict == "tie"
        sentences.append(
            f"An operator who never {shares} a VM does best with {_vms(sizing.best_without_sharing)}. Against that, "
            f"sharing changes the profit by {_money(sizing.gain, '+')}{', which is a tie' if is_tie else ''}."
        )
    return sentences


def _saving(sizing: Sizing) -> str:
    needed = sizing.vms_without_sharing
    if needed is None:
        return f"No fixed placement of up to {_vms(sizing.max_vms)} earns the same return."
    low, high = sizing.vms_without_sharing_interval
    upper = f"over {sizing.max_vms:,}" if high is None else f"{high:,}"
    need = f"For the same return, the best fixed placement needs {_vms(needed)} [{low:,}, {upper}]"
    if not sizing.is_reliable:
        return f"{need}."
    if needed <= sizing.vms:
        return f"{need}: sharing saves none."
    if low is not None and low <= sizing.vms:
        return f"{need}: the interval allows that sharing saves none."
    return f"{need}: sharing saves {needed - sizing.vms:,}, or {1 - sizing.vms / needed:.0%}."


def _vms(count: int) -> str:
    return "1 VM" if count == 1 else f"{count:,} VMs"


def _money(amount: Estimate, sign: str = "") -> str:
    """With about four significant digits, and no exponent."""
    largest = max(map(abs, amount)) or 1
    decimals = max(0, 3 - int(np.floor(np.log10(largest))))
    return interval(*amount, f"{sign},.{decimals}f")


def _pools_table(sizing: Sizing) -> Table:
    header = ["VMs", "profit with sharing [95%]", "profit without [95%]", "served with sharing", "served without"]
    rows = []
    for shared, fixed in zip(sizing.with_sharing, sizing.without_sharing, strict=True):
        pool = f"{shared.vms:,}{' (best)' if shared.vms == sizing.vms else ''}"
        served = f"{shared.served.value:.1%}", f"{fixed.served.value:.1%}"
        rows.append([pool, _money(shared.profit), _money(fixed.profit), *served])
    return Table("Pools", header, rows)


def _stations_table(sizing: Sizing) -> Table:
    columns = {"usual": sizing.placement, "peak": sizing.peak}
    if sizing.placement_without_sharing:
        columns["fixed"] = sizing.placement_without_sharing
    rows = [[name, *(str(column[name]) for column in columns.values())] for name in sizing.placement]
    return Table("Where the VMs go", ["station", *columns], rows)


def _pools_csv(sizing: Sizing) -> Csv:
    measures = [f"{name}{end}" for name in ("return", "profit", "served") for end in ("", "_low", "_high")]
    rows = [
        [pool.vms, is_shared, *pool.returns, *pool.profit, *pool.served]
        for is_shared, pools in ((True, sizing.with_sharing), (False, sizing.without_sharing))
        for pool in pools
    ]
    return Csv(["vms", "sharing", *measures], rows)


def _figure(sizing: Sizing, measure: str) -> Figure:
    """One measure against the pool, with and without sharing, at the width of a paper's column."""
    figure = Figure((3.5, 2.7))
    axes = figure.subplots()
    shared = sizing.with_sharing, "with sharing", GREEN, "o-"
    fixed = sizing.without_sharing, "best fixed placement", GREY, "s--"
    for pools, label, colour, style in shared, fixed:
        sizes = [pool.vms for pool in pools]
        values, lows, highs = np.transpose([getattr(pool, measure) for pool in pools])
        axes.plot(sizes, values, style, color=colour, label=label, linewidth=1.2, markersize=3)
        axes.fill_between(sizes, lows, highs, color=colour, alpha=0.2, linewidth=0)
    if sizing.vms:
        axes.axvline(sizing.vms, color="black", linestyle=":", linewidth=0.8, label=f"best pool: {sizing.vms:,}")
    if measure == "served":
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.set(xlabel="VMs in the pool", ylabel=_CHARTS[measure])
    axes.xaxis.set_major_locator(round_ticks(6, integer=True))
    figure.legend(loc="outside upper center", ncols=2, fontsize=8)
    return figure
