"""Refuse an unused column that could fill an open role, by its name or by its content in the table's first rows."""

import re

import numpy as np

from vmshare_env.arrays import Floats, Ints
from vmshare_env.readers.cells import has_date, is_clock, is_number, is_time
from vmshare_env.readers.names import DAY, HOUR, OF_BIDS, OF_COORDINATES, OF_ENDS, OF_LENGTHS, time_unit
from vmshare_env.readers.numbers import first_numbers, is_amount
from vmshare_env.readers.positions import OPTIONS, holds_pairs, look_like_degrees
from vmshare_env.readers.sessions.columns import AT_DESTINATION, WHO, SessionColumns
from vmshare_env.readers.sessions.stays import Stays, overlapping
from vmshare_env.readers.table import Table
from vmshare_env.readers.times import read_times, seconds_in_words

_OF_DAYS = {"date", "day", "weekday", "dow"}
_OF_REQUESTS = {"vm", "vms", "request", "requests", "requested", "cores", "cpus", "vcpus", "instances"}
_OF_DETAILS = {"id", "code", "sequence", "type", "latency", "rtt", "delay"}  # as in "stop_id"
_OF_RATES_AND_PARTS = {"m", "per", "speed", "hour", "minute", "second", "us"}
_OF_USERS = {*WHO, "plate", "mac", "imei", "customer", "passenger", "scooter", "truck"}


def refuse_unused(table: Table, layout: SessionColumns, rows: Stays) -> None:
    """`rows` are the complete ones."""
    unused = table.unused(layout.columns())
    top = next(table.blocks([*layout.columns(), *unused])) if unused else table
    first_rows = rows.where(rows.row < len(top)).in_order()
    for check in _as_time, _as_end, _as_place, _as_offer, _as_user:
        for column in unused if len(first_rows.row) else ():
            check(top, layout, first_rows, column)
    if table.is_open("user") and (advice_on_files := table.name_advice("user_column")):
        by_file = rows._replace(user=table["sheet"].to_numpy()[rows.row])
        is_counter = len(np.unique([rows.user, by_file.user], axis=1).T) == len(rows.row)
        share_times = layout.kind == "fixes" or _clashes(rows, np.zeros_like(rows.user)) > 0.2
        if is_counter and share_times and not _clashes(rows, by_file.user):
            table.fail(f"each table may follow one user: {advice_on_files}, or else user_column=0")


def _as_time(table: Table, layout: SessionColumns, rows: Stays, column: int) -> None:
    """Dates beside times of day, or the reverse."""
    cell = table.first_cell(column)
    holds_days = (table.mostly(column, is_time) and has_date(cell)) or table.is_named(column, _OF_DAYS)
    if rows.start.max() <= DAY and not layout.dates and table.is_open("date") and holds_days:
        role = "start" if re.search(r":\d*[1-9]", cell) else "date"
        table.refuse_unused(column, "dates", table.option_for(role, column), "date_column=0")
    lacks_clock = not (rows.start % DAY).any() and is_time(table.first_cell(layout.start))
    holds_clocks = is_clock(cell) or table.is_named(column, {"hour", "clock"})
    if lacks_clock and holds_clocks and table.is_open("start", "time"):
        use = f"{table.option_for('start', column)} and {table.option_for('date', layout.start)}"
        table.refuse_unused(column, "times of day", use, table.option_for("start", layout.start))


def _as_end(table: Table, layout: SessionColumns, rows: Stays, column: int) -> None:
    """Lengths or later times beside what would be position fixes."""
    if layout.kind != "fixes" or not table.is_open("end", "duration") or table.is_named(column, _OF_DETAILS):
        return
    cell, name = table.first_cell(column), table.header[column]
    holds_times = table.mostly(column, is_time)
    is_rate_or_part = "/" in name or table.is_named(column, _OF_RATES_AND_PARTS)
    has_unit = time_unit(name) not in (None, DAY) and not is_rate_or_part
    is_length = seconds_in_words(cell) is not None or re.match(r"\d+ days?\b", cell) or table[column].dtype.kind == "m"
    if table.is_named(column, OF_ENDS) and (holds_times or is_number(cell)):
        table.refuse_open(column, "ends", "end")
    if is_length or table.is_named(column, OF_LENGTHS) or (has_unit and not holds_times):
        table.refuse_unused(column, "lengths", table.option_for("duration", column), "end_column=0")
    if holds_times:
        _as_other_end(table, layout, rows, column)
    elif is_number(cell) and is_number(table.first_cell(layout.start)):
        lengths = _seconds_until(table, layout, rows, column)
        if (lengths >= 0).all() and 1 < np.median(lengths) < np.ptp(rows.start) / 2:
            table.refuse_open(column, "ends", "end")


def _as_other_end(table: Table, layout: SessionColumns, rows: Stays, column: int) -> None:
    """Times, unless they are the start again (within a minute, in another zone, or only its date), or months away."""
    lengths = _seconds_until(table, layout, rows, column)
    styles = {re.sub(r"\d+", "", table.first_cell(one)) for one in (layout.start, column)}
    may_be_shifted = len(styles) > 1 or any(table.is_named(one, {"local", "utc"}) for one in (layout.start, column))
    is_shifted = may_be_shifted and np.ptp(lengths) in (0, HOUR) and lengths[0] % 900 == 0
    is_date = ((lengths <= 0) & ((lengths + rows.start) % DAY == 0)).all()
    if is_shifted or is_date or not 60 <= np.quantile(abs(lengths), 0.9) < 100 * DAY:
        return
    use = table.option_for("end", column)
    if np.median(lengths) < 0:
        use = f"{table.option_for('start', column)} and {table.option_for('end', layout.start)}"
    elif is_clock(table.first_cell(column)) and np.median(lengths) >= 6 * HOUR:
        use = f"{table.option_for('duration', column)} for lengths, or {use} for ends"
    table.refuse_unused(column, "the rows' other end", use, "end_column=0")


def _seconds_until(table: Table, layout: SessionColumns, rows: Stays, column: int) -> Floats:
    """From each row's start to its time in the column, or NaN if that cannot be read."""
    try:
        (seconds,) = read_times(table, [column], layout.dates[:1]).seconds
    except ValueError:
        return np.full(len(rows.row), np.nan)
    lengths = np.nan_to_num(seconds[rows.row] - rows.start)
    return (lengths + 60) % DAY - 60 if is_clock(table.first_cell(column)) else lengths


def _as_place(table: Table, layout: SessionColumns, rows: Stays, column: int) -> None:
    """Coordinates beside stations that have none, or destinations."""
    origin, *destinations = layout.places
    points = np.column_stack([first_numbers(table, one) for one in range(len(table.header))[column : column + 2]])
    are_degrees = points.shape[1] == 2 and (np.nan_to_num(points * 100 % 1) > 0.01).any(axis=0).all()
    are_degrees = are_degrees and len(points) > 3 and look_like_degrees(points, 0.03)
    is_named = table.is_named(column, OF_COORDINATES) and is_number(table.first_cell(column))
    has_point = is_named or are_degrees or holds_pairs(table, column)
    if has_point and not origin.axes.columns and "positions" not in table.options and table.is_open("latitude", "x"):
        table.refuse_unused(column, "coordinates", OPTIONS, "latitude_column=0")
    if destinations or layout.kind == "fixes" or not table.is_open("destination"):
        return
    if has_point and origin.axes.columns:
        use = "the names start_lat, start_lon, end_lat and end_lon"
        table.refuse_unused(column, "destinations", use, "destination_column=0")
    if origin.station is None:
        return
    own, stations = ([row[one] for row in table.sample] for one in (column, origin.station))
    labels, shared = set(own) - {""}, set(own) & set(stations)
    if all(map(is_number, labels)) and not table.is_named(column, AT_DESTINATION):
        are_alike = len(shared) >= 0.8 * len(labels | set(stations))  # small numbers may be shared by chance
    else:
        are_alike = 2 * len(shared) >= len(labels)
    if are_alike and np.mean(np.not_equal(own, stations)) > 0.2:
        table.refuse_open(column, "destinations", "destination")


def _as_offer(table: Table, layout: SessionColumns, rows: Stays, column: int) -> None:
    """Bids or requests, which would otherwise be drawn."""
    cell = table.first_cell(column)
    if not is_amount(cell) or table.is_named(column, _OF_DETAILS):
        return
    is_bid = table.is_named(column, OF_BIDS) or not is_number(cell)  # it has a currency
    if is_bid and layout.bid is None and "bids" not in table.options:
        table.refuse_open(column, "bids", "bid")
    if table.is_named(column, _OF_REQUESTS) and layout.vms is None and "requests" not in table.options:
        table.refuse_open(column, "requests", "vms")


def _as_user(table: Table, layout: SessionColumns, rows: Stays, column: int) -> None:
    """Labels that repeat but never at one time, where the rows have no users or each its own."""
    has_users = 1 < len(np.unique(rows.user)) < len(rows.row)
    if has_users or not table.is_open("user") or len(rows.row) < 2:
        return
    codes, labels = table[column].iloc[rows.row].factorize()
    are_names = not re.fullmatch(r"-?\d*[.,]\d*[1-9]\d*", table.first_cell(column)) and (codes >= 0).all()
    if are_names and 1 < len(labels) < len(codes) and _clashes(rows, codes) < 0.01:
        are_often_together = 2 * len(labels) <= len(codes) and _clashes(rows, np.zeros_like(codes)) >= 0.2
        if are_often_together or (table.is_named(column, _OF_USERS) and not table.is_named(column, {"type"})):
            decline = "user_column=0" if layout.user is None else table.option_for("user", layout.user)
            table.refuse_unused(column, "the users", table.option_for("user", column), decline)


def _clashes(rows: Stays, user: Ints) -> float:
    """The share of the rows that would overlap an earlier one, if these were their users."""
    return overlapping(rows._replace(user=user, end=np.maximum(rows.end, rows.start + 1e-3)).in_order()).mean()
