"""Which columns of a table of sessions say who was where, and when."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from vmshare_env.readers.names import STATION_NAMES, column_key, joined_keys
from vmshare_env.readers.positions import AXIS_NAMES, OPTIONS, PAIR_NAMES, Axes, given_axes, holds_pairs, usual_axes
from vmshare_env.readers.table import Table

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
