"""The report of an audit: revenue against regret."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from vmshare_env import Scenario
from vmshare_train.evaluate.statistics import Estimate
from vmshare_train.report.charts import agent_colours
from vmshare_train.report.document import (
    DOCUMENTS,
    MARKERS,
    PAGE_WIDTH,
    Chart,
    Csv,
    Note,
    Report,
    Section,
    Table,
    caveats,
    interval,
    page_only,
    shortened,
)
from vmshare_train.store.files import shareable, versions
from vmshare_train.store.identity import describe
from vmshare_train.store.plain_data import legible
from vmshare_train.studies.regret import Audit, Regret

AUDIT_FILES = (*DOCUMENTS, "results.json", "bidders.csv", "regret.png", "regret.pdf")

_KINDS = {"bid": "False bids", "request": "False requests"}
_METHOD = (
    "Regret is what a bidder's best lie gains per auction of their stay, as a mean over bidders, with a 95% interval. "
    "A search can miss a lie, so it is a lower bound. The liar knows the other users, who tell the truth. "
    "No bid above the demand's highest is tried."
)


def audit_report(scenario: Scenario, audits: Sequence[Audit], settings: Mapping[str, int], command: str) -> Report:
    """The report of some audits. `settings` has their `bidders`, `draws` and `seed`."""
    names = shareable([audit.agent for audit in audits])
    audits = [replace(one, agent=name, caveats=shareable(one.caveats)) for one, name in zip(audits, names, strict=True)]
    market = describe(scenario)
    setting = Note(
        f"{market['summary']}. It is audited under {' and '.join(dict.fromkeys(one.auction for one in audits))}. "
        f"Every agent meets the same {settings['bidders']} test episodes, with one bidder of each as the liar.",
        "plain",
    )
    caption = (
        "by-requests reads no bids, so under a truthful auction its shortfall in revenue is the price of truthfulness."
    )
    chart = Chart("Revenue against regret", partial(_figure, audits), caption, stem="regret")
    definitions = Note(
        "Utility is the true value of the VMs got, up to the true request, less the payment. It and the operator's "
        f"loss are per auction of the bidder's stay. Where play is random, each lie is chosen on {settings['draws']} "
        "draws and measured on others, and only bidders whose gain is significant count as gaining."
    )
    lies = [f"{_name(one)}: {regret.best_lie}" for one in audits for regret in (one.bid, one.request) if regret.gainers]
    blocks = [
        Section("", [page_only("", setting), *caveats(caveat for audit in audits for caveat in audit.caveats)]),
        Section(chart.title, [chart, Note(_METHOD)]),
        Section("", [*_tables(audits), page_only("", definitions)]),
        Section("The most profitable lies", [Note(lie, "plain") for lie in lies]),
    ]
    results = {"scenario": market, **settings, "audits": list(map(_as_json, audits))}
    rows = [{"agent": audit.agent, "auction": audit.auction, **row} for audit in audits for row in audit.bidders]
    data = {"results.json": results | {"command": command, "versions": versions()}, "bidders.csv": Csv.of(rows)}
    title = f"What lying gains on {scenario.demand.source or scenario.preset}"
    return Report(title, _answer(audits), blocks, command, versions(), data)


def _answer(audits: Sequence[Audit]) -> str:
    sentences = []
    for kind, lies in _KINDS.items():
        paying = [_name(audit) for audit in audits if _pays(audit, getattr(audit, kind))]
        if not paying:
            sentences.append(f"{lies} were not shown to pay.")
        elif len(paying) == len(audits):
            sentences.append(f"{lies} pay under every agent and auction.")
        elif len(paying) > len(audits) / 2:
            others = [name for name in map(_name, audits) if name not in paying]
            sentences.append(f"{lies} were shown to pay in every case but {', '.join(others)}.")
        else:
            sentences.append(f"{lies} pay under {', '.join(paying)}.")
    if truthful := [audit for audit in audits if audit.bid.low == audit.bid.high == 0]:
        best = max(truthful, key=lambda audit: audit.revenue.value)
        richest = max(audits, key=lambda audit: audit.revenue.value)
        earned = f"which earns {best.revenue.value:.3g} per auction"
        rival = "" if richest is best else f", against {richest.revenue.value:.3g} for {_name(richest)}"
        sentences.append(f"No false bid was found to pay under {_name(best)}, {earned}{rival}.")
    return " ".join(sentences)


def _pays(audit: Audit, regret: Regret) -> bool:
    """Where nothing is random, one bidder who gains is proof. Elsewhere it takes an interval that can be trusted."""
    return audit.is_reliable and regret.low > 0 if audit.is_random else regret.gainers > 0


def _tables(audits: Sequence[Audit]) -> list[Table]:
    header = ["agent", "auction", "net revenue per auction [95%]", "bidder's utility [95%]"]
    rows = [[audit.agent, audit.auction, _interval(audit.revenue), _interval(audit.utility)] for audit in audits]
    tables = [Table("If all tell the truth", header, rows, keys=2)]
    header = ["agent", "auction", "regret [95%]", "bidders who gain", "operator's loss [95%]"]
    for kind, title in _KINDS.items():
        rows = [[audit.agent, audit.auction, *_cells(getattr(audit, kind))] for audit in audits]
        tables.append(Table(title, header, rows, keys=2))
    return tables


def _cells(regret: Regret) -> list[str]:
    return [_interval(regret), f"{regret.gainers:.0%}", _interval(regret.operator_loss)]


def _interval(estimate: Estimate | Regret) -> str:
    """In significant digits, since money has the user's unit."""
    return interval(estimate.value, estimate.low, estimate.high, ".3g")


def _name(audit: Audit) -> str:
    return f"{audit.agent} with {audit.auction}"


def _figure(audits: Sequence[Audit]) -> Figure:
    """A panel for each kind of lie, with a colour for each agent and a marker for each auction."""
    agents = dict.fromkeys(audit.agent for audit in audits)
    colours = agent_colours(agents)
    markers = dict(zip(dict.fromkeys(audit.auction for audit in audits), itertools.cycle(MARKERS)))
    figure = Figure(figsize=(PAGE_WIDTH, max(3.8, 0.8 + 0.2 * (len(agents) + len(markers)))))
    panels = figure.subplots(1, len(_KINDS), sharex=True, sharey=True)
    for axes, (kind, title) in zip(panels, _KINDS.items(), strict=True):
        axes.axvline(0, color="#cccccc", linewidth=0.8, zorder=0)
        for audit in audits:
            regret, revenue, colour = getattr(audit, kind), audit.revenue, colours[audit.agent]
            axes.hlines(revenue.value, regret.low, regret.high, colour, linewidth=0.8)
            axes.vlines(regret.value, revenue.low, revenue.high, colour, linewidth=0.8)
            # Hollow, so that agents which tie do not hide one another.
            axes.plot(regret.value, revenue.value, markers[audit.auction], color=colour, fillstyle="none", mew=1.3)
        axes.set(title=title, xlabel="Regret per auction (a lower bound)")
    panels[0].set_ylabel("Net revenue per auction, if all are truthful")
    handles = [Line2D([], [], color=colour, linewidth=4) for colour in map(colours.get, agents)]
    handles += [Line2D([], [], color="k", marker=marker, fillstyle="none", linestyle="") for marker in markers.values()]
    figure.legend(handles, [shortened(legible(name)) for name in (*agents, *markers)], loc="outside right upper")
    return figure


def _as_json(audit: Audit) -> dict[str, Any]:
    record = {name: getattr(audit, name) for name in ("agent", "auction", "is_random", "is_reliable", "caveats")}
    for kind in _KINDS:
        regret = getattr(audit, kind)
        record[kind] = asdict(regret) | {"operator_loss": regret.operator_loss._asdict()}
    return record | {"utility": audit.utility._asdict(), "revenue": audit.revenue._asdict()}
