"""Readers of bids: a table of users, and a column of observed bids to draw from."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from vmshare_env.arrays import Array, Bools, Floats, Ints
from vmshare_env.checks import MAX_HORIZON, MAX_MONEY, MAX_VMS
from vmshare_env.demand.base import Demand, days_to_hold_out
from vmshare_env.demand.bids.quantiles import Quantiles
from vmshare_env.demand.recorded import BidTables
from vmshare_env.demand.user_distribution import BidLaw, Bids, bid_law
from vmshare_env.readers.cells import column_key, distinct, is_time, listing
from vmshare_env.readers.coordinates import names_a_coordinate
from vmshare_env.readers.table import numbers
from vmshare_env.readers.table.columns import columns_mostly, counts_evenly, first_numbers, starts_with_number
from vmshare_env.readers.table.names import names_a_time, time_unit, words
from vmshare_env.readers.table.table import STATION_NAMES, Given, Table

_OPTION = 'bids="FILE:COLUMN"'
_NAMES = {
    "station": STATION_NAMES,
    "vms": ("vms", "vm"),
    "bid": ("bid", "bids"),
    "start": ("start", "startstep"),
    "end": ("end", "endstep"),
    "episode": ("episode", "episodeid"),
}
_TIME_WORDS = {
    *("start", "end", "begin", "stop", "finish", "from", "until", "arrival", "arrive", "departure", "depart"),
    *("leave", "duration", "stay", "time", "timestamp", "datetime", "date", "step", "hour", "starttime", "endtime"),
}


def read_bids(
    source: Any,
    *,
    station_column: Given = None,
    episode_column: Given = None,
    decimal: str | None = None,
    header: int | None = None,
) -> Demand:
    """Read a table of users and their bids, to be replayed as it is.

    A row is one user. The columns are `station` (any label), `vms` (the VMs requested) and `bid` (money per VM), and
    optionally `start` and `end` (in steps) and `episode` (any label). `end` is exclusive, and blank for a user who
    stays. A row with 0 VMs declares an empty station.

    Args:
        source: a path, a pattern such as "day*.csv", a folder, a DataFrame, or a list of these.
        station_column: the name, or the number from 1, of the column of stations, where it has no usual name.
            "<file>" or "<folder>" takes the name of each row's file or folder.
        episode_column: likewise for the episode. 0 for none.
        decimal: the decimal mark, "." or ",". By default the numbers show it.
        header: the header's line, counted from 1, or 0 for none. By default it is detected.

    Returns:
        A demand for the environment's `demand` setting. Its `notes` say what was understood and assumed.

    Raises:
        FileNotFoundError: if a path names no table.
        ValueError: if an option or the table is invalid, or the table is ambiguous. The message names the cause.

    Warns:
        UserWarning: where one reading is likely but not certain. The message says how to confirm or change it.
    """
    table = Table(source, {key for keys in _NAMES.values() for key in keys}, header)
    found = {name: table.find(_NAMES[name]) for name in ("vms", "bid", "start", "end")}
    found["station"] = table.find(_NAMES["station"], "station_column", station_column)
    if episode_column != 0:
        found["episode"] = table.find(_NAMES["episode"], "episode_column", episode_column)
    columns = {name: column for name, column in found.items() if column is not None}
    if "station" not in columns:
        table.missing("'station'", "station_column")
    for name in "vms", "bid":
        if name not in columns:
            table.missing(repr(name), fix=f"name one {name!r}, or give a list of bids alone as {_OPTION}")
    table.require_distinct({"station": columns["station"], "episode": columns.get("episode")})
    table.load(list(columns.values()))
    table.note_ignored(columns.values())
    users = _read_users(table, columns, decimal)
    _warn_of_unread_times(table, columns)
    if "episode" not in columns and episode_column is None:
        _warn_of_unread_episodes(table, columns)
    labels, users["station"] = table.labels(columns["station"], "a station")
    episodes = _episodes(table, columns.get("episode"), users["vms"] > 0)
    is_present = (users["vms"] > 0) & (users["end"] > users["start"])
    if empty := [rows[0] for rows in episodes if not is_present[rows].any()]:
        table.warn(f"{len(empty):,} episode(s) have no user, first that of {table.place(empty[0])}: remove them")
    tables = [{name: values[rows] for name, values in users.items()} for rows in episodes]
    try:
        demand = BidTables(tables, labels, days_to_hold_out(len(tables)))
    except ValueError as error:
        raise ValueError(f"{table.name}: {error}") from None
    timing = f"over {demand.horizon:,} steps" if demand.horizon else "present throughout"
    counts = f"{len(table):,} rows, {len(labels):,} stations, {np.count_nonzero(users['vms']):,} users"
    demand.notes = (f"{table.name}: bids; {counts}, {timing}", *table.notes, *demand.notes)
    demand.source = table.source
    return demand


def _read_users(table: Table, columns: dict[str, int], decimal: str | None) -> dict[str, Array]:
    """Each row's `vms`, `bid`, `start` and `end`, checked, with defaults for blanks."""
    numbers.strip_currency(table, columns["bid"])
    names = [name for name in ("bid", "vms", "start", "end") if name in columns]
    values = numbers.read_numbers(table, [columns[name] for name in names], decimal, alike=False)
    read = dict(zip(names, values, strict=True))
    vms = read["vms"]
    bid = np.where(np.isnan(read["bid"]) & (vms == 0), 0, read["bid"])
    blank = np.full(len(table), np.nan)
    start = _blanks_as(0, read.get("start", blank))
    end = _blanks_as(np.inf, read.get("end", blank))
    numbers.require_whole(table, columns["vms"], vms, 0, MAX_VMS)
    table.require(columns["bid"], (bid >= 0) & (bid <= MAX_MONEY), f"is not a bid from 0 to {MAX_MONEY:g}")
    numbers.require_whole(table, columns.get("start", 0), start, 0, MAX_HORIZON - 1)
    numbers.require_whole(table, columns.get("end", 0), np.where(end == np.inf, 0, end), 0, MAX_HORIZON)
    table.require(columns.get("end", 0), end >= start, "is before the row's start")
    if absent := np.count_nonzero((end == start) & (vms > 0)):
        table.notes.append(f"dropped {absent:,} user(s) whose end equals their start: end is exclusive")
    if not ((vms > 0) & (end > start)).any():
        raise ValueError(f"{table.name} has no users: every row has 0 VMs or ends at its start")
    if 2 * absent > np.count_nonzero(vms):
        table.warn("most users end as they start, and never count: end is exclusive, so add 1 to it")
    return {"vms": vms, "bid": bid, "start": start, "end": end}


def _blanks_as(default: float, values: Floats) -> Floats:
    return np.where(np.isnan(values), default, values)


def _episodes(table: Table, column: int | None, is_user: Bools) -> list[Ints]:
    """The rows of each episode. A row that only declares a station needs no episode."""
    if column is None:
        return [np.arange(len(table))]
    cells = table[column]
    first_user = is_user.argmax()
    cells[(cells == "") & ~is_user] = cells[first_user]
    _, episode = table.labels(column, "an episode")
    rows_by_episode = np.argsort(episode)
    episode_ends = np.cumsum(np.bincount(episode))
    return np.split(rows_by_episode, episode_ends[:-1])


def _warn_of_unread_times(table: Table, columns: dict[str, int]) -> None:
    """Warn of columns that say when users come and go, but not as `start` and `end` in steps."""
    for name in "start", "end":
        if name in columns and time_unit(table.header[columns[name]]):
            table.warn(f"{table.title(columns[name])} was read in steps, not in its unit: give steps, as {name!r}")
    if "start" in columns and "end" in columns:
        return
    dated = columns_mostly(table, is_time)
    ignored = [
        name
        for column, name in enumerate(table.header)
        if name and column not in columns.values()
        if not _TIME_WORDS.isdisjoint(words(name))
        or names_a_time(name)
        or (column in dated and not starts_with_number(table, column))
        or _follows_start(table, column, columns.get("start"))
    ]
    if ignored:
        effect = "users never leave" if "start" in columns else "users are present from the first step"
        table.warn(
            f"ignored the times in {listing(ignored)}, so {effect}: "
            "give them as steps in the columns 'start' and 'end', remove them, or use read_sessions (--sessions)"
        )


def _follows_start(table: Table, column: int, start: int | None) -> bool:
    """Whether the column's whole numbers lie after the starts, and rise and fall with them."""
    if start is None:
        return False
    starts, ends = first_numbers(table, start), first_numbers(table, column)
    are_later = ((ends > starts) & (ends % 1 == 0)).all()
    return bool(are_later and np.ptp(starts) and np.ptp(ends) and np.corrcoef(starts, ends)[0, 1] > 0.5)


def _warn_of_unread_episodes(table: Table, columns: dict[str, int]) -> None:
    """Warn of a column that cuts the rows into blocks, each of which lists the stations anew."""
    unused = [column for column, name in enumerate(table.header) if name and column not in columns.values()]
    if not unused:
        return
    top, unused = table.preview([columns["station"]], unused)
    stations, station = distinct(top[columns["station"]])
    for column in unused:
        labels, label = distinct(top[column])
        are_blocks = len(labels) > 1 and all(labels) and (np.diff(label) >= 0).all()
        if are_blocks and len(np.unique(label * len(stations) + station)) >= len(labels) * max(2, len(stations) / 2):
            table.warn(
                f"ignored {table.title(column)}, which may hold episodes, so all users share one: "
                f"set episode_column={table.option_for(column)}, or else episode_column=0"
            )


def read_bid_law(bids: Bids) -> BidLaw:
    """The distribution of bids that the option `bids` gives.

    Beyond what `bid_law` takes, that may be a DataFrame, a path or "FILE:COLUMN".
    """
    if not (isinstance(bids, str | os.PathLike) or hasattr(bids, "columns")):
        return bid_law(bids)
    try:
        return _read_observed(*_source_and_column(bids))
    except FileNotFoundError as error:
        raise FileNotFoundError(f"{error} (bids takes a file of observed bids, or a range such as [0, 1])") from None
    except ValueError as error:
        if re.search(r"(decimal|header)=", str(error)):
            raise ValueError(f"{error}. A file in bids= takes no options, so mend it or pass its numbers") from None
        raise


def _source_and_column(bids: Any) -> tuple[Any, str]:
    if hasattr(bids, "columns"):
        return bids, ""
    text = os.fspath(bids)
    if not text:
        raise FileNotFoundError("no file is named")
    path, _, column = text.rpartition(":")
    # A colon may also follow a drive's letter, or be part of a name.
    if not path or column.startswith(("/", "\\")) or Path(text).expanduser().exists():
        return text, ""
    return path, column


def _read_observed(source: Any, name: str) -> Quantiles:
    table = Table(source, {column_key(name)} if name else _NAMES["bid"], None)
    column = _named_column(table, name) if name else _likely_column(table)
    table.load([column])
    numbers.strip_currency(table, column)
    (bids,) = numbers.read_numbers(table, [column], None)
    is_missing = np.isnan(bids)
    numbers.require_amounts(table, column, bids, "a bid")
    if is_missing.any() and not is_missing.all():
        table.warn(f"left out {is_missing.sum():,} row(s) with no bid in {table.title(column)}: delete or fill them")
    return Quantiles.of_observed(bids[~is_missing], f" in {table.title(column)} of {table.name}", table.notes)


def _named_column(table: Table, name: str) -> int:
    is_number = name.isdecimal() and 1 <= int(name) <= len(table.header)
    if name in table.header or is_number:
        column = table.find((), "bids", int(name) if is_number else name)
    else:
        column = table.find([column_key(name)])
    if column is None:
        table.missing(repr(name))
    return column


def _likely_column(table: Table) -> int:
    """The column called "bid", or else the only column of numbers."""
    if (column := table.find(_NAMES["bid"])) is not None:
        return column
    # Under a header, a column with no name is an index.
    named = [column for column, name in enumerate(table.header) if name or not table.has_header]
    numeric = [column for column in named if _holds_amounts(table, column)]
    if len(numeric) == 1:
        name = table.header[numeric[0]]
        if names_a_coordinate(name) or "id" in words(name) or (name and counts_evenly(table, numeric[0], rows=50)):
            table.warn(f"{table.title(numeric[0])} was read as bids, but does not look it: name them, as in {_OPTION}")
        return numeric[0]
    found = listing([table.header[column] or str(column + 1) for column in numeric])
    problem = f"several columns of numbers ({found})" if numeric else "no column of numbers"
    raise ValueError(f"{table.name} has no column 'bid', and {problem}: give a name or a number, as in {_OPTION}")


def _holds_amounts(table: Table, column: int) -> bool:
    cells = [cell for cell in table.first_cells(column) if not numbers.is_blank(cell)]
    return 2 * sum(map(numbers.is_amount, cells)) > len(cells)
