"""An episode's table: rows of (station, vms, bid, start, end)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from vmshare_env.arrays import (
    Array,
    Floats,
    Ints,
    Users,
)
from vmshare_env.checks import MAX_ROWS, amounts, counts, floats, known
from vmshare_env.kernel.state import FOREVER, ROW

COLUMNS = ("station", "vms", "bid", "start", "end")


def as_rows(table: Any, labels: Sequence[str], max_bid: float, numbers_are_names: bool = False) -> Users:
    """Validate columns by name, or a list of rows, and put them in an order that depends on content alone."""
    columns = _columns(table)
    size = len(columns["station"])
    if size > MAX_ROWS:
        raise ValueError(f"{size:,} rows are over the limit of {MAX_ROWS:,} per episode")
    for name, column in columns.items():
        if column.shape != (size,):
            raise ValueError(f"column {name} has shape {column.shape}, but there are {size} rows")
    rows = np.zeros(size, ROW)
    if numbers_are_names and columns["station"].dtype.kind in "iuf":
        columns["station"] = counts("station", columns["station"], 2**53).astype(str)
    rows["station"] = _stations(columns["station"], labels)
    rows["vms"] = counts("vms", columns["vms"])
    rows["bid"] = amounts("bid", columns["bid"])
    rows["start"] = counts("start", columns.get("start", 0), FOREVER - 1)
    rows["end"] = counts("end", np.minimum(floats("end", columns.get("end", FOREVER)), FOREVER), FOREVER)
    for index in np.flatnonzero(rows["bid"] > max_bid)[:1]:
        raise ValueError(f"bid[{index}] is {rows['bid'][index]:g}, above max_bid={max_bid:g}")
    for index in np.flatnonzero(rows["end"] < rows["start"])[:1]:
        raise ValueError(f"end[{index}] is {rows['end'][index]}, before its start, {rows['start'][index]}")
    rows = rows[(rows["vms"] > 0) & (rows["end"] > rows["start"])]
    # Highest bid first also lets each of many simultaneous arrivals enter its book in constant time.
    return rows[np.lexsort((rows["end"], rows["start"], rows["vms"], rows["station"], -rows["bid"]))]


def mean_requested(rows: Users, stations: int, horizon: int) -> Floats:
    """The VMs requested at each station, averaged over the steps."""
    steps_present = np.minimum(rows["end"], horizon) - np.minimum(rows["start"], horizon)
    return np.bincount(rows["station"], rows["vms"] * (steps_present / horizon), stations).astype(float)


def peak_requested(rows: Users, stations: int, horizon: int) -> Ints:
    """The most VMs ever requested at once at each station."""
    rows = rows[rows["start"] < horizon]
    station = np.tile(rows["station"], 2)
    change = np.concatenate([rows["vms"], -rows["vms"]]).astype(np.int64)
    order = np.lexsort((change, np.concatenate([rows["start"], rows["end"]]), station))
    peak = np.zeros(stations, np.int64)
    np.maximum.at(peak, station[order], np.cumsum(change[order]))
    return peak


def _columns(table: Any) -> dict[str, Array]:
    if isinstance(table, np.ndarray) and table.dtype.names:
        table = {name: table[name] for name in table.dtype.names}
    if isinstance(table, Mapping) or hasattr(table, "columns"):
        for name in COLUMNS[:3]:
            if name not in table:
                raise ValueError(f"the column {name!r} is missing")
        known("column", table, COLUMNS)
        return {name: np.atleast_1d(table[name]) for name in table}
    try:
        widths = {len(row) for row in table} or {3}
    except TypeError:
        widths = set()
    if widths not in ({3}, {5}):
        raise ValueError("a table is a dict of columns, a DataFrame, or rows of (station, vms, bid[, start, end])")
    return {name: np.array([row[i] for row in table]) for i, name in enumerate(COLUMNS[: widths.pop()])}


def _stations(column: Array, labels: Sequence[str]) -> Ints:
    if column.dtype.kind in "iuf":
        return counts("station", column, len(labels) - 1)
    index = {label: k for k, label in enumerate(labels)}
    known("station", map(str, column), index)
    return np.array([index[str(label)] for label in column], np.int64)
