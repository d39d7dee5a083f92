"""Readers of bids: a table of users, and a law of bids to draw from."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from vmshare_env.arrays import Array, Bools, Ints
from vmshare_env.checks import MAX_HORIZON, MAX_MONEY, MAX_VMS
from vmshare_env.demand.base import Demand, days_to_hold_out
from vmshare_env.demand.bid_laws import Quantiles
from vmshare_env.demand.generated import BidLaw, Bids, bid_law
from vmshare_env.demand.recorded import BidTables
from vmshare_env.readers import numbers
from vmshare_env.readers.cells import is_number, is_time, listing
from vmshare_env.readers.labels import NO_LABEL, read_labels
from vmshare_env.readers.names import OF_COORDINATES, OF_ENDS, OF_LENGTHS, STATION_NAMES, column_key, time_unit, words
from vmshare_env.readers.table import Given, Table

_NAMES = {
    "station": STATION_NAMES,
    "vms": ("vms", "vm"),
    "bid": ("bid", "bids"),
    "start": ("start", "startstep"),
    "end": ("end", "endstep"),
    "duration": ("durationsteps",),
    "episode": ("episode", "episodeid"),
}
_OF_TIMES = {"time", "timestamp", "t", "step", "slot", "period", "hour"}
_OF_STARTS = {"start", "starttime", "begin", "from", "arrival"} | _OF_TIMES
_OF_EPISODES = {"run", "trial", "replication", "scenario", "seed", "round", "day"}
_OF_COUNTS = {"count", "counts", "cnt", "n", "occurrences", "frequency", "freq", "weight", "weights"}
_OF_SHARES = {"probability", "prob", "p", "pmf", "share", "proportion", "fraction", "percent", "percentage", "pct"}
_OF_WEIGHTS = _OF_COUNTS | _OF_SHARES
_OF_TOTALS = {"cdf", "cumulative", "quantile", "percentile"}


def read_bids(
    source: Any,
    *,
    station_column: Given = None,
    vms_column: Given = None,
    bid_column: Given = None,
    start_column: Given = None,
    end_column: Given = None,
    duration_column: Given = None,
    episode_column: Given = None,
    spellings: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    encoding: str | None = None,
) -> Demand:
    """Read a table of users and their bids, to be replayed as it is.

    A row is one user. The columns are `station` (any label), `vms` (the VMs requested) and `bid` (money per VM), and
    optionally `start` and `end` (in steps) and `episode` (any label). `end` is exclusive, and blank for a user who
    stays. A row with 0 VMs declares an empty station.

    Args:
        source: a path, a pattern such as "day*.csv", a folder, a DataFrame, or a list of these.
        station_column: the name, or the number from 1, of the column of stations, where it has no usual name.
            "<file>" or "<folder>" takes the name of each row's file or folder.
        vms_column: likewise for the VMs requested.
        bid_column: likewise for the bid.
        start_column: likewise for the user's first step. 0 for none.
        end_column: likewise for the step after the user's last. 0 for none.
        duration_column: in place of that, the number of the user's steps.
        episode_column: likewise for the episode. 0 for none.
        spellings: whether to "merge" or "keep" apart names that differ only in case, Unicode form or a final point.
        decimal: the decimal mark, "." or ",". By default the numbers show it.
        header: the header's line, counted from 1, or 0 for none. By default it is detected.
        encoding: that of a text file. By default UTF-8, UTF-16 with a byte-order mark, or else Windows-1252.

    Returns:
        A demand for the environment's `demand` setting. Its `notes` say what was understood and assumed.

    Raises:
        FileNotFoundError: if a path names no table.
        ValueError: if an option or the table is invalid, or the table is ambiguous. The message names the cause.
    """
    table = Table(source, {key for keys in _NAMES.values() for key in keys}, locals())
    columns = {role: column for role, keys in _NAMES.items() if (column := table.find(role, keys)) is not None}
    for role in "station", "vms", "bid":
        if role not in columns:
            table.missing(repr(role), f"{role}_column")
    table.require_distinct(columns)
    _refuse_unused(table, columns)
    table.load(columns.values())
    table.refuse_totals(columns.values())
    table.note_ignored(columns.values())
    users = _read_users(table, columns)
    labels, (users["station"],) = read_labels(table, columns["station"], what="a station")
    episodes = _episodes(table, columns.get("episode"), users["vms"] > 0)
    tables = [{name: values[rows] for name, values in users.items()} for rows in episodes]
    try:
        demand = BidTables(tables, labels, days_to_hold_out(len(tables)))
    except ValueError as error:
        table.fail(str(error))
    timing = f"over {demand.horizon:,} steps" if demand.horizon else "present throughout"
    counts = f"{len(table):,} rows, {len(labels):,} stations, {np.count_nonzero(users['vms']):,} users"
    demand.notes = (f"{table.name}: bids; {counts}, {timing}", *table.notes, *demand.notes)
    demand.source = table.source
    return demand


def _refuse_unused(table: Table, columns: dict[str, int]) -> None:
    """Refuse the columns that could say when users come and go, or in which episode."""
    for role in columns.keys() & {"start", "end"}:
        if time_unit(table.header[columns[role]]) and table.is_open(role):
            use = f"{table.option_for(role, columns[role])} if one is a step"
            table.refuse_unused(columns[role], "times in another unit than steps", use, "convert them")
    lacks = {role: role not in columns and table.is_open(role) for role in _NAMES}
    lacks["end"] &= lacks["duration"]
    unused = table.unused(columns.values())
    numeric = [column for column in unused if table.mostly(column, is_number)]
    declined = " and ".join(f"{role}_column=0" for role in ("start", "end") if lacks[role])
    roles: dict[str, int] = {}
    for column in unused:
        name = set(words(table.header[column])) if column in numeric else set()
        is_start = name & _OF_STARTS or _follows(table, column + 1, column, numeric)
        is_end = name & OF_ENDS or _follows(table, column, columns.get("start", roles.get("start")), numeric)
        if declined and column not in numeric and table.mostly(column, is_time):
            table.refuse_unused(column, "users' times", "--sessions (read_sessions) for this file", declined)
        elif lacks["end"] and name & OF_LENGTHS:
            roles.setdefault("duration", column)
        elif lacks["end"] and is_end:
            roles.setdefault("end", column)
        elif lacks["start"] and is_start and not name & (OF_ENDS | OF_LENGTHS):
            roles.setdefault("start", column)
        elif lacks["episode"] and _holds_episodes(table, column, columns["station"]):
            roles.setdefault("episode", column)
    if roles:
        content = " and ".join(f"the {role}" for role in roles) + ("" if list(roles) == ["episode"] else " in steps")
        use = " and ".join(map(table.option_for, roles, roles.values()))
        table.refuse_unused(next(iter(roles.values())), content, use, " and ".join(f"{one}_column=0" for one in roles))


def _follows(table: Table, column: int, start: int | None, numeric: list[int]) -> bool:
    """Whether the column's whole numbers lie after the starts, but mostly within their range."""
    if start is None or column not in numeric or "id" in words(f"{table.header[start]} {table.header[column]}"):
        return False
    starts, ends = numbers.first_numbers(table, start), numbers.first_numbers(table, column)
    lengths = (ends - starts)[~np.isnan(ends - starts)]
    are_later = len(lengths) > 1 and ((lengths > 0) & (lengths % 1 == 0)).all()
    return bool(are_later and np.median(lengths) <= np.nanmax(starts) - np.nanmin(starts))


def _holds_episodes(table: Table, column: int, station: int) -> bool:
    """Whether the column has such a name and varies, or cuts the first rows into blocks that list the stations anew."""
    if table.is_named(column, _OF_EPISODES):
        return len({value for block in table.blocks([column]) for value in block[column].dropna()}) > 1
    labels = [row[column] for row in table.sample]
    blocks = 1 + sum(map(str.__ne__, labels, labels[1:]))
    stations = {row[station] for row in table.sample}
    pairs = {(row[column], row[station]) for row in table.sample}
    return 1 < blocks == len(set(labels) - {""}) and len(pairs) >= blocks * max(2, len(stations) / 2)


def _read_users(table: Table, columns: dict[str, int]) -> dict[str, Array]:
    """Each row's `vms`, `bid`, `start` and `end`, checked, with defaults for blanks."""
    if columns.keys() >= {"end", "duration"}:
        table.fail("users have an end or a duration, not both: set one's column to 0")
    roles = [role for role in ("bid", "vms", "start", "end", "duration") if role in columns]
    values = numbers.read_numbers(table, [columns[role] for role in roles], money=columns["bid"])
    read = dict(zip(roles, values, strict=True))
    vms = read["vms"]
    bid = np.where(np.isnan(read["bid"]) & (vms == 0), 0, read["bid"])
    numbers.require_whole(table, columns["vms"], vms, 0, MAX_VMS)
    table.require(columns["bid"], (bid >= 0) & (bid <= MAX_MONEY), f"is not a bid from 0 to {MAX_MONEY:g}")
    for role in roles[2:]:
        highest = MAX_HORIZON - 1 if role == "start" else MAX_HORIZON
        numbers.require_whole(table, columns[role], np.nan_to_num(read[role]), 0, highest)
    start = np.nan_to_num(read.get("start", np.zeros(len(table))))
    end = np.nan_to_num(read.get("end", start + read.get("duration", np.nan)), nan=np.inf)
    table.require(columns.get("end", 0), end >= start, "is before the row's start")
    if not ((vms > 0) & (end > start)).any():
        raise ValueError(f"{table.name} has no users: every row has 0 VMs or ends at its start")
    is_absent = (end == start) & (vms > 0)
    if 2 * is_absent.sum() > np.count_nonzero(vms) and "end" in columns:
        table.require(columns["end"], ~is_absent, "equals the start, as in most rows: end is exclusive, so add 1 to it")
    table.note_count(is_absent.sum(), "dropped {} user(s) whose end equals their start: end is exclusive")
    return {"vms": vms, "bid": bid, "start": start, "end": end}


def _episodes(table: Table, column: int | None, is_user: Bools) -> list[Ints]:
    """The rows of each episode. A row that only declares a station needs no episode."""
    if column is None:
        return [np.arange(len(table))]
    _, (episode,) = read_labels(table, column)
    table.require(column, (episode != NO_LABEL) | ~is_user, "is no name for an episode")
    episode[episode == NO_LABEL] = episode[is_user.argmax()]
    return np.split(np.argsort(episode), np.cumsum(np.bincount(episode))[:-1])


def read_bid_law(bids: Bids) -> BidLaw:
    """The distribution of bids that the option `bids` gives.

    Beyond what `bid_law` takes, that may be a DataFrame, a path, "FILE:COLUMN" or "FILE:COLUMN:WEIGHTS".
    """
    if not (isinstance(bids, str | os.PathLike) or hasattr(bids, "columns")):
        return bid_law(bids)
    try:
        return _read_law(*([bids] if hasattr(bids, "columns") else _path_and_columns(os.fspath(bids))))
    except FileNotFoundError as error:
        raise FileNotFoundError(f"{error} (bids takes a file of observed bids, or a range such as [0, 1])") from None
    except ValueError as error:
        if re.search(r"(decimal|header|encoding)=", str(error)):
            raise ValueError(f"{error}. A file in bids= takes no options, so mend it or pass its numbers") from None
        raise


def _path_and_columns(text: str, most: int = 2) -> list[str]:
    path, _, column = text.rpartition(":")
    # A colon may also follow a drive's letter, or be part of a name.
    if not (most and path) or column.startswith(("/", "\\")) or Path(text).expanduser().exists():
        return [text]
    return [*_path_and_columns(path, most - 1), column]


def _read_law(source: Any, bid: str = "", weights: str = "") -> Quantiles:
    given = {"bid_column": bid, "weights_column": weights}
    options = {option: int(name) if name.isdecimal() else name for option, name in given.items() if name}
    table = Table(source, {column_key(bid)} if bid else _NAMES["bid"], options)
    for name in options.values():
        if isinstance(name, str) and column_key(name) not in map(column_key, table.header):
            table.missing(repr(name))
    numeric = [column for column in table.unused(()) if table.mostly(column, numbers.is_amount)]
    if (column := table.find("bid", _NAMES["bid"])) is None:
        column = _only_bids(table, numeric)
    weight = table.find("weights") if weights else _weights(table, column, numeric)
    table.load([column, weight])
    table.refuse_totals([column])
    if weight is not None and table.first_cell(weight).endswith("%"):
        table.frame[weight] = table[weight].str.rstrip("% ")
    bids, *shares = numbers.read_numbers(table, [column] if weight is None else [column, weight], money=column)
    numbers.require_amounts(table, column, bids, "a bid")
    has_bid = ~np.isnan(bids)
    table.note_count(np.count_nonzero(~has_bid), "left out {} row(s) with no bid in " + table.title(column))
    place = f" in {table.title(column)} of {table.name}"
    if weight is None:
        return Quantiles.of_observed(bids[has_bid], place, table.notes)
    table.require(weight, ~has_bid | ((shares[0] >= 0) & (shares[0] < np.inf)), "is not a weight of 0 or more")
    if not shares[0][has_bid].any():
        table.fail(f"{table.title(weight)} gives no bid any weight")
    source = f"{has_bid.sum():,} bid(s){place}, weighted by {table.title(weight)}"
    return Quantiles.of_weights(bids[has_bid], shares[0][has_bid], source, table.notes)


def _only_bids(table: Table, numeric: list[int]) -> int:
    """The one column of numbers whose name gives it no other meaning."""
    others = OF_COORDINATES | _OF_WEIGHTS | _OF_TOTALS | {"id", "index"}
    likely = [column for column in numeric if not table.is_named(column, others)]
    if len(likely) == 1:
        return likely[0]
    found = listing([table.header[column] or str(column + 1) for column in numeric])
    problem = f"its columns of numbers are {found}" if numeric else "no column of numbers"
    raise ValueError(f"{table.name} has no column 'bid', and {problem}: name one, as in bids=\"FILE:COLUMN\"")


def _weights(table: Table, bid: int, numeric: list[int]) -> int | None:
    """The column of counts or probabilities beside different bids. One that only may be such is refused."""
    bids = list(table.first_cells(bid))
    are_distinct = len(set(bids)) == len(bids)
    are_rising = (np.diff(numbers.first_numbers(table, bid)) > 0).all()
    for column in table.unused([bid]):
        name = set(words(table.header[column]))
        if "id" in name or (column not in numeric and not table.first_cell(column).endswith("%")):
            continue
        if name & _OF_TOTALS:
            problem = 'is cumulative: give each bid its own share, or set bids="FILE:COLUMN:0" if rows are as likely'
            table.fail(f"{table.title(column)} {problem}")
        is_named = name & _OF_WEIGHTS and name <= _OF_WEIGHTS | {"bid", "bids", "of", "relative", "user", "users"}
        if is_named and are_distinct:
            return column
        values = numbers.first_numbers(table, column)
        adds_up = np.isclose(np.nansum(values), [1, 100], 0.01).any()
        is_counter = (np.diff(values) == 1).all()
        is_sorted = len(bids) > 2 and (are_rising or ((np.diff(values) <= 0).all() and np.ptp(values) > 0))
        is_histogram = are_distinct and is_sorted and len(table.unused([bid])) == 1 and not is_counter
        if is_named or is_histogram or (are_distinct and (adds_up or name & _OF_WEIGHTS)):
            use = f'bids="FILE:{table.header[bid] or bid + 1}:'
            table.refuse_unused(column, "weights", f'{use}{table.header[column] or column + 1}"', f'{use}0"')
    return None
