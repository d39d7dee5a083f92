"""An episode's table of users, and snapshots of those present at single steps."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from vmshare_env.arrays import Array, Bools, Floats, Ints, Users
from vmshare_env.checks import MAX_ROWS, MAX_VMS, amounts, counts, floats, known
from vmshare_env.kernel.state import FOREVER, ROW

COLUMNS = ("station", "vms", "bid", "start", "end")

_SHORT_TABLE = 1000  # which is sorted sooner than it is cut into digits


def as_rows(table: Any, labels: Sequence[str], max_bid: float, numbers_are_names: bool = False) -> Users:
    """Validate columns by name, or a list of rows, and put them in an order that depends on content alone."""
    rows = checked_rows(table, labels, max_bid, numbers_are_names)
    is_real = (rows["vms"] > 0) & (rows["end"] > rows["start"])
    return _in_order(rows if is_real.all() else rows[is_real])


def checked_rows(table: Any, labels: Sequence[str], max_bid: float, numbers_are_names: bool) -> Users:
    """Validate a table, and keep all its rows in their order."""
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
    return rows


def by_bid(rows: Users) -> Users:
    """Highest bid first. Equal bids keep their order, so no book changes."""
    keys = ~np.abs(rows["bid"]).view(np.uint64)  # floats without a sign are in the order of their bits
    # A stable sort is slow unless its input is nearly in order. A plain sort, with each row's index in place of its
    # key's last bits, is quick and brings it there.
    bits = len(rows).bit_length()
    order = (np.sort(keys >> bits << bits | np.arange(len(rows), dtype=np.uint64)) & (2**bits - 1)).view(np.int64)
    return rows.take(order.take(keys.take(order).argsort(kind="stable")))


def is_present(rows: Users, step: int) -> Bools:
    """Which rows' users are present at `step`."""
    return (rows["start"] <= step) & (step < rows["end"])


def present(rows: Users, station: int, step: int) -> Users:
    """A station's users at a step, in the table's order."""
    return rows[(rows["station"] == station) & is_present(rows, step)]


def stretches(rows: Users, station: int, first: int, last: int, cuts: Any = ()) -> Iterator[tuple[int, int, Users]]:
    """The runs of steps from `first` up to `last` in which a station's users stay the same, and those users.

    A run also ends at each step in `cuts`.
    """
    own = rows[rows["station"] == station]
    changes = np.concatenate([[first, last, *cuts], own["start"], own["end"]])
    for begin, end in pairwise(np.unique(changes.clip(first, last)).tolist()):
        yield begin, end, own[is_present(own, begin)]


def steps_present(rows: Users, horizon: int) -> Ints:
    """How many of the first `horizon` steps each row's user is present at."""
    return np.minimum(rows["end"], horizon) - np.minimum(rows["start"], horizon)


def add_mean_requested(totals: Floats, rows: Users, horizon: int) -> None:
    """Add the VMs requested at each station, averaged over the steps."""
    np.add.at(totals, rows["station"], rows["vms"] * (steps_present(rows, horizon) / horizon))


def peak_requested(rows: Users, stations: int, horizon: int) -> Ints:
    """The most VMs ever requested at once at each station."""
    rows = rows.compress(rows["start"] < horizon)
    # Each arrival or departure is one number, whose digits are its station, step and change: that sorts far quicker.
    changes = 2 * MAX_VMS + 1
    first_moment = rows["station"].astype(np.int64) * (horizon + 1)
    arrivals = (first_moment + rows["start"]) * changes + rows["vms"]
    departures = (first_moment + np.minimum(rows["end"], horizon)) * changes - rows["vms"]
    moment, change = np.divmod(np.sort(np.concatenate([arrivals, departures])) + MAX_VMS, changes)
    peak = np.zeros(stations, np.int64)
    np.maximum.at(peak, moment // (horizon + 1), np.cumsum(change - MAX_VMS))
    return peak


def _in_order(rows: Users) -> Users:
    """Highest bid first, which fills a book in one pass. Then by station, request, start and end."""
    keys = [rows[name] for name in ("end", "start", "vms", "station")]
    if len(rows) <= _SHORT_TABLE:
        return rows[np.lexsort([*keys, -rows["bid"]])]
    # NumPy sorts keys of 16 bits in linear time.
    digits = [digit.copy() for key in keys for digit in key[:, None].view("<u2").T if digit.any()]
    return by_bid(rows.take(np.lexsort(digits)))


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


@dataclass(frozen=True, eq=False)
class Snapshots:
    """A batch of snapshots. Each holds the users present at one step of an episode, and nothing of their future.

    All arrays but `steps` have an entry for each user of each snapshot, in their table's order. `snapshot` says
    which one a user belongs to.
    """

    steps: Ints  # of each moment
    snapshot: Ints
    station: Ints
    vms: Ints
    bid: Floats
    age: Ints  # the earlier steps spent at this station
    is_crowded: bool = False  # whether the demand's tables list the highest bid first

    @classmethod
    def of(cls, rows: Users, horizon: int, is_crowded: bool = False) -> "Snapshots":
        """A snapshot of each step of the episode whose table is `rows`."""
        lengths = steps_present(rows, horizon)
        row = np.repeat(np.arange(len(rows)), lengths)
        age = np.arange(len(row)) - (lengths.cumsum() - lengths)[row]
        step = rows["start"][row] + age
        order = np.argsort(step, kind="stable")
        row = row[order]
        users = rows["station"][row], rows["vms"][row], rows["bid"][row]
        return cls(np.arange(horizon), step[order], *users, age[order], is_crowded)

    def repeated(self, first: int, last: int, times: int) -> "Snapshots":
        """The moments from `first` up to `last`, and then all of them again, `times` in all."""
        inside = np.flatnonzero((first <= self.snapshot) & (self.snapshot < last))
        snapshot = self.snapshot[inside] - first + (last - first) * np.arange(times)[:, None]
        copies = self.only(np.tile(inside, times))
        return replace(copies, steps=np.tile(self.steps[first:last], times), snapshot=snapshot.ravel())

    def only(self, users: Ints) -> "Snapshots":
        """The same snapshots with only the entries `users`."""
        columns = "snapshot", "station", "vms", "bid", "age"
        return replace(self, **{name: getattr(self, name)[users] for name in columns})

    def step_on(self, stays: Ints, shift: Ints) -> "Snapshots":
        """One step later: only the users `stays` remain, and each has moved `shift` stations on."""
        kept = self.only(stays)
        return replace(kept, steps=self.steps + 1, station=kept.station + shift, age=(kept.age + 1) * (shift == 0))

    def joined(self, snapshot: Ints, station: Ints, vms: Ints, bid: Floats, stations: int) -> "Snapshots":
        """With these newcomers listed last, on a ring of `stations`."""
        return replace(
            self,
            snapshot=np.concatenate([self.snapshot, snapshot]),
            station=np.concatenate([self.station, station]) % stations,
            vms=np.concatenate([self.vms, vms]),
            bid=np.concatenate([self.bid, bid]),
            age=np.concatenate([self.age, np.zeros_like(snapshot)]),
        )

    def as_table(self) -> Users:
        """The table of a made-up episode, whose i-th step is the i-th moment."""
        rows = np.zeros(len(self.snapshot), ROW)
        rows["station"] = self.station
        rows["vms"] = self.vms
        rows["bid"] = self.bid
        rows["start"] = self.snapshot
        rows["end"] = self.snapshot + 1
        return by_bid(rows) if self.is_crowded else rows
