"""Which columns of a table of sessions say who was where and when, and which unused ones could."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from vmshare_env.arrays import Floats, Ints
from vmshare_env.readers.cells import has_date, is_clock, is_number, is_time
from vmshare_env.readers.names import (
    DAY,
    HOUR,
    OF_BIDS,
    OF_COORDINATES,
    OF_ENDS,
    OF_LENGTHS,
    STATION_NAMES,
    column_key,
    joined_keys,
    time_unit,
)
from vmshare_env.readers.numbers import first_numbers, is_amount
from vmshare_env.readers.positions import (
    AXIS_NAMES,
    OPTIONS,
    PAIR_NAMES,
    Axes,
    given_axes,
    holds_pairs,
    look_like_degrees,
    usual_axes,
)
from vmshare_env.readers.sessions.stays import Stays, overlapping
from vmshare_env.readers.table import Table
from vmshare_env.readers.times import read_times, seconds_in_words

_FROM = ("start", "started", "pickup", "tpeppickup", "lpeppickup", "tripstart", "sessionstart", "begin", "from")
_TO = ("end", "ended", "dropoff", "tpepdropoff", "lpepdropoff", "tripend", "sessionend", "stop", "to", "until")
_ENDS = (*_TO, "finish", "finished")
_UNITS = ("s", "sec", "secs", "seconds", "ms", "min", "mins", "minute", "minutes", "h", "hrs", "hour", "hours")
_SUFFIXES = ("", *_UNITS, "utc")
_TIMES = ("time", "datetime", "timestamp", "ts", "at", "")
_AREAS = ("locationid", "location", "zone", "communityarea", "place", "ap")
_STATIONS = (*sorted(STATION_NAMES, key=lambda name: name.endswith("id")), *_AREAS)
WHO = ("user", "cab", "taxi", "vehicle", "car", "bus", "device", "phone", "ue", "subscriber", "person", "driver")
_AT_ORIGIN = ("start", "pickup", "pu", "from", "origin")
AT_DESTINATION = ("end", "dropoff", "do", "to", "destination", "dest")
_NAMES = {
    "user": (*joined_keys([*WHO, "rider", "client", "bike"], ["", "id", "name"]), "medallion", "imsi", "uid", "id"),
    "start": (*joined_keys(_FROM, _TIMES, _SUFFIXES), "arrival", "arrivaltime", "startdate"),
    "end": (*joined_keys(_ENDS, _TIMES, _SUFFIXES), "departure", "departuretime", "enddate", "stopdate"),
    "duration": (*joined_keys(["duration", "tripduration", "stay", "dwell", "dwelltime"], _SUFFIXES), "tripseconds"),
    "time": (*joined_keys(["timestamp", "datetime", "time", "ts", "t", "epoch"], _SUFFIXES), "date"),
    "date": ("startdate", "date", "day", "data"),  # the last as the Shanghai workbooks spell it
    "vms": ("vms", "vm"),
    "bid": ("bid", "bids"),
}
_PLACES = [*_STATIONS, *PAIR_NAMES, *(key for keys in AXIS_NAMES.values() for key in keys)]
NAMES = {"month", "year", *(key for keys in _NAMES.values() for key in keys)}
NAMES.update(joined_keys(["", *_AT_ORIGIN, *AT_DESTINATION], _PLACES))


class PlaceColumns(NamedTuple):
    """The columns of one place."""

    station: int | None
    axes: Axes


class SessionColumns(NamedTuple):
    """Which column holds what.

    Position fixes have neither `end` nor `duration`. A trip has two `places`, and any other row one. `dates` has the
    start's date and perhaps the end's, and `calendar` the month and the year.
    """

    start: int
    end: int | None
    duration: int | None
    user: int | None
    vms: int | None
    bid: int | None
    dates: list[int]
    calendar: list[int | None]
    places: list[PlaceColumns]

    @property
    def kind(self) -> str:
        if self.end is None and self.duration is None:
            return "fixes"
        return "trips" if len(self.places) > 1 else "stays"

    def columns(self) -> list[int]:
        of_places = [column for place in self.places for column in (place.station, *place.axes.columns)]
        return sorted({one for one in (*self, *self.dates, *self.calendar, *of_places) if isinstance(one, int)})


def find_columns(table: Table, placed: Collection[str]) -> SessionColumns:
    """Find the table's columns by the options, or else by their names. `placed` holds the names in `positions`."""

    def find(role: str, unless: str = "") -> int | None:
        return None if table.options.get(unless) is not None and table.is_open(role) else table.find(role, _NAMES[role])

    for one, other in ("start", "time"), ("end", "duration"):
        if table.options.get(f"{one}_column") and table.options.get(f"{other}_column"):
            raise ValueError(f"set {one}_column= or {other}_column=, not both")
    start = find("start", unless="time_column")
    if start is None and (start := find("time")) is None:
        table.missing("the time at which a user is somewhere", "start_column")
    end = None if table.options.get("duration_column") else find("end")
    duration = find("duration") if end is None else None
    date, end_date = find("date"), table.find("", ["enddate", "stopdate"])
    if date in (start, end) and table.options.get("date_column"):
        table.missing("the time of day that date_column= completes", "start_column")
    dates = [] if date is None or date in (start, end) else [date]
    if dates and end is not None and end_date is not None and end_date != end:
        dates.append(end_date)
    places = _places(table, placed)
    if len(places) > 1 and end is None and duration is None:
        table.missing("the time at which a trip ends (destination_column=0 reads position fixes)", "end_column")
    calendar = [table.find("", [name]) for name in ("month", "year")]
    vms, bid = find("vms", unless="requests"), find("bid", unless="bids")
    layout = SessionColumns(start, end, duration, find("user"), vms, bid, dates, calendar, places)
    stations = dict(zip(("station", "destination"), (place.station for place in places), strict=False))
    table.require_distinct({"start": start, "end": end, "duration": duration, **stations, "user": layout.user})
    return layout


def _places(table: Table, placed: Collection[str]) -> list[PlaceColumns]:
    """The columns of a row's place and, for a trip, those of its destination."""
    given = given_axes(table, ["", *_AT_ORIGIN])
    origin = _place_columns(table, "station", ["", *_AT_ORIGIN], placed, given)
    if not origin:
        table.missing(f"the station, or for a position (set {OPTIONS})", "station_column")
    # A place that was named by an option may well be the destination itself.
    is_named = any(table.options.get(f"{role}_column") for role in ("station", *AXIS_NAMES))
    if not table.options.get("destination_column", not is_named):
        return [origin]
    role = "station" if table.is_open("destination") else "destination"  # so that station_column=0 declines both
    destination = _place_columns(table, role, AT_DESTINATION, placed, given if given == Axes() else None)
    return [origin, destination] if destination else [origin]


def _place_columns(
    table: Table, role: str, prefixes: Sequence[str], placed: Collection[str], axes: Axes | None
) -> PlaceColumns | None:
    """The columns of a place, by the options or else by usual names that start with one of `prefixes`."""
    header = {column_key(name): column for column, name in enumerate(table.header)}
    keys = [key for key in joined_keys(prefixes, _STATIONS) if key in header and not holds_pairs(table, header[key])]
    # Of a station's name and its number, take the one that the positions go by.
    keys.sort(key=lambda key: not any(cell in placed for cell in table.first_cells(header[key])))
    name = table.find(role, keys)
    if name is not None and holds_pairs(table, name) and axes is None:
        return PlaceColumns(None, Axes((), name, True))
    axes = axes or usual_axes(table, prefixes)
    return PlaceColumns(name, axes) if name is not None or axes.columns else None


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
