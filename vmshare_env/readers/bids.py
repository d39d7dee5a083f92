"""A table of users and their bids."""

from typing import Any

import numpy as np

from vmshare_env.arrays import Array, Bools, Floats, Ints
from vmshare_env.checks import MAX_HORIZON, MAX_MONEY, MAX_VMS
from vmshare_env.demand.base import Demand
from vmshare_env.demand.recorded import BidTables
from vmshare_env.readers.cells import is_time, listing
from vmshare_env.readers.table.columns import columns_mostly, starts_with_number
from vmshare_env.readers.table.names import time_unit, words
from vmshare_env.readers.table.numbers import read_numbers, strip_currency
from vmshare_env.readers.table.table import STATION_NAMES, Table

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


def read_bids(source: Any, *, decimal: str | None = None, header: int | None = None) -> Demand:
    """The users in a table with the columns `station`, `vms`, `bid` and optionally `start`, `end`, `episode`.

    A station is any label, and a row with 0 VMs declares an empty one. `start` and `end` are steps; `end` is
    exclusive, and blank for a user who stays. The result's `notes` say what was understood.

    Args:
        source: a path, a pattern such as "day*.csv", a folder, a DataFrame, or a list of these.
        decimal: "." or ",", where the numbers do not show it.
        header: the header's line, where it is not found.
    """
    table = Table(source, {key for keys in _NAMES.values() for key in keys}, header)
    found = {name: table.find(keys) for name, keys in _NAMES.items()}
    columns = {name: column for name, column in found.items() if column is not None}
    for name in "station", "vms", "bid":
        if name not in columns:
            table.missing(repr(name))
    table.load(list(columns.values()))
    table.note_ignored(columns.values())
    users = _read_users(table, columns, decimal)
    _warn_of_unread_times(table, columns)
    labels, users["station"] = table.labels(columns["station"], "a station")
    episodes = _episodes(table, columns.get("episode"), users["vms"] > 0)
    tables = [{name: values[rows] for name, values in users.items()} for rows in episodes]
    try:
        demand = BidTables(tables, labels)
    except ValueError as error:
        raise ValueError(f"{table.name}: {error}") from None
    timing = f"over {demand.horizon:,} steps" if demand.horizon else "present throughout"
    counts = f"{len(table):,} rows, {len(labels):,} stations, {np.count_nonzero(users['vms']):,} users"
    demand.notes = (f"{table.name}: bids; {counts}, {timing}", *table.notes, *demand.notes)
    demand.source = table.source
    return demand


def _read_users(table: Table, columns: dict[str, int], decimal: str | None) -> dict[str, Array]:
    strip_currency(table, columns["bid"])
    names = [name for name in ("bid", "vms", "start", "end") if name in columns]
    numbers = read_numbers(table, [columns[name] for name in names], decimal, alike=False)
    read = dict(zip(names, numbers, strict=True))
    vms = read["vms"]
    bid = np.where(np.isnan(read["bid"]) & (vms == 0), 0, read["bid"])
    blank = np.full(len(table), np.nan)
    start = _blanks_as(0, read.get("start", blank))
    end = _blanks_as(np.inf, read.get("end", blank))

    def require_whole(name: str, values: Floats, high: int) -> None:
        valid = (values >= 0) & (values <= high) & (values == np.floor(values))
        table.require(columns.get(name, 0), valid, f"is not a whole number from 0 to {high:,}")

    require_whole("vms", vms, MAX_VMS)
    table.require(columns["bid"], (bid >= 0) & (bid <= MAX_MONEY), f"is not a bid from 0 to {MAX_MONEY:g}")
    require_whole("start", start, MAX_HORIZON - 1)
    require_whole("end", np.where(end == np.inf, 0, end), MAX_HORIZON)
    table.require(columns.get("end", 0), end >= start, "is before the row's start")
    if absent := np.count_nonzero((end == start) & (vms > 0)):
        table.notes.append(f"dropped {absent:,} user(s) whose end equals their start: end is exclusive")
    if not ((vms > 0) & (end > start)).any():
        raise ValueError(f"{table.name} has no users: every row has 0 VMs or ends at its start")
    return {"vms": vms, "bid": bid, "start": start, "end": end}


def _blanks_as(default: float, numbers: Floats) -> Floats:
    return np.where(np.isnan(numbers), default, numbers)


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
    """Columns of a bids table that say when users come and go, but not as `start` and `end` in steps."""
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
        if not _TIME_WORDS.isdisjoint(words(name)) or (column in dated and not starts_with_number(table, column))
    ]
    if ignored:
        effect = "users never leave" if "start" in columns else "users are present from the first step"
        table.warn(
            f"ignored the times in {listing(ignored)}, so {effect}: "
            "give them as steps in the columns 'start' and 'end', remove them, or use read_sessions (--sessions)"
        )
