"""Which columns of a table of sessions say who was where, and when."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from vmshare_env.readers.cells import PAIR, column_key
from vmshare_env.readers.coordinates import OPTIONS, Axes, given_axes
from vmshare_env.readers.table.table import STATION_NAMES, Given, Table


def _keys(*parts: Sequence[str]) -> tuple[str, ...]:
    """Each way to take one word from each part, in order of preference."""
    first, *others = parts
    return tuple(word + rest for word in first for rest in (_keys(*others) if others else [""]))


_FROM = ("start", "started", "pickup", "tpeppickup", "lpeppickup", "tripstart", "sessionstart", "begin", "from")
_TO = (
    *("end", "ended", "dropoff", "tpepdropoff", "lpepdropoff", "tripend", "sessionend", "stop", "to", "until"),
    *("finish", "finished"),
)
_UNITS = ("", "s", "sec", "seconds", "ms", "min", "minute", "minutes", "h", "hour", "hours", "utc")
_TIMES = ("time", "datetime", "timestamp", "ts", "at", "")
_STATIONS = (
    *sorted(STATION_NAMES, key=lambda name: name.endswith("id")),
    *("locationid", "location", "zone", "communityarea", "place", "ap"),
)
_WHO = ("user", "cab", "taxi", "vehicle", "car", "bus", "device", "phone", "ue", "subscriber", "person", "driver")
_AT_ORIGIN = ("start", "pickup", "pu", "from", "origin")
AT_DESTINATION = ("end", "dropoff", "do", "to", "destination", "dest")
_NAMES = {
    "user": (*_keys([*_WHO, "rider", "client", "bike"], ["", "id", "name"]), "medallion", "imsi", "uid", "id"),
    "start": (*_keys(_FROM, _TIMES, _UNITS), "arrival", "arrivaltime", "startdate"),
    "end": (*_keys(_TO, _TIMES, _UNITS), "departure", "departuretime", "enddate", "stopdate"),
    "duration": (*_keys(["duration", "tripduration", "stay", "dwell", "dwelltime"], _UNITS), "tripseconds"),
    "time": (*_keys(["timestamp", "datetime", "time", "ts", "t", "epoch"], _UNITS), "date"),
    "date": ("startdate", "date", "day", "data"),  # the last as the Shanghai workbooks spell it
    "end_date": ("enddate", "stopdate"),
    "month": ("month",),
    "year": ("year",),
    "vms": ("vms", "vm"),
    "bid": ("bid", "bids"),
}
_LATITUDES = _keys(["", "station", "centroid"], ["latitude", "lat"])
_LONGITUDES = _keys(["", "station", "centroid"], ["longitude", "lon", "lng", "long"])
_AXIS_NAMES = {"latitude": _LATITUDES, "longitude": _LONGITUDES, "x": ("x",), "y": ("y",)}
_PAIRS = ("location", "position", "latlon", "latlng", "latlong", "latitudelongitude", "coordinates")
NAMES = {
    *(key for keys in _NAMES.values() for key in keys),
    *_keys(["", *_AT_ORIGIN, *AT_DESTINATION], [*_STATIONS, *_LATITUDES, *_LONGITUDES, *_PAIRS, "x", "y"]),
}


class PlaceColumns(NamedTuple):
    """The columns of one place. `axes` holds none, two, or a single one of "latitude/longitude"."""

    station: int | None
    axes: tuple[int, ...]
    in_degrees: bool


class SessionColumns(NamedTuple):
    """Which column holds what.

    Position fixes have neither `end` nor `duration`. A trip has two `places`, and any other row one.
    """

    start: int
    end: int | None
    duration: int | None
    date: int | None
    end_date: int | None
    month: int | None
    year: int | None
    user: int | None
    vms: int | None
    bid: int | None
    places: tuple[PlaceColumns, ...]

    @property
    def has_fixes(self) -> bool:
        return self.end is None and self.duration is None

    @property
    def kind(self) -> str:
        if self.has_fixes:
            return "fixes"
        return "trips" if len(self.places) > 1 else "stays"

    def columns(self) -> list[int]:
        of_places = [column for place in self.places for column in (place.station, *place.axes)]
        singles = [column for column in self if isinstance(column, int)]
        return sorted({column for column in (*singles, *of_places) if column is not None})


def find_columns(table: Table, given: Mapping[str, Given], placed: Collection[str]) -> SessionColumns:
    """Find the table's columns by their names.

    `given` maps "user" to the option `user_column`, and so on. `placed` holds the names in `positions`.
    """

    def find(role: str) -> int | None:
        if given.get(role) == 0:
            return None
        return table.find(_NAMES[role], f"{role}_column" if role in given else "", given.get(role))

    for one, other in ("start", "time"), ("end", "duration"):
        if given[one] and given[other]:
            raise ValueError(f"set {one}_column= or {other}_column=, not both")
    start = find("start") if given["time"] is None else None
    start = find("time") if start is None else start
    if start is None:
        table.missing("the time at which a user is somewhere", "start_column")
    end = find("end") if given["duration"] in (None, 0) else None
    duration = find("duration") if end is None else None
    date, end_date = (None if column in (start, end) else column for column in (find("date"), find("end_date")))
    if given["date"] and date is None:
        table.missing("the time of day that date_column= completes", "start_column")
    places = tuple(_places(table, given, placed))
    if not places:
        table.missing(f"the station, or for a position (set {OPTIONS})", "station_column")
    if len(places) > 1 and end is None and duration is None:
        table.missing("the time at which a trip ends (destination_column=0 reads position fixes)", "end_column")
    others = {role: find(role) for role in ("month", "year", "user", "vms", "bid")}
    stations = dict(zip(("station", "destination"), (place.station for place in places), strict=False))
    table.require_distinct({"start": start, "end": end, "duration": duration, **stations})
    layout = SessionColumns(start, end, duration, date, end_date, **others, places=places)
    if layout.user is not None and layout.user in layout._replace(user=None).columns():
        raise ValueError(f"{table.name}: {table.title(layout.user)} cannot name the user too: set user_column=")
    return layout


def _places(table: Table, given: Mapping[str, Given], placed: Collection[str]) -> Iterator[PlaceColumns]:
    """The columns of a row's place and, for a trip, those of its destination."""
    named = [given[role] for role in ("station", "latitude", "longitude", "x", "y")]
    prefixes = ("", *_AT_ORIGIN)
    lacks_position = 0 in named[1:]
    if lacks_position and any(named[1:]):
        raise ValueError("set a coordinate's column to 0 for no position, or name the coordinates, not both")
    axes = Axes((), False) if lacks_position else _given_axes(table, given, prefixes)
    origin = _place_columns(table, prefixes, placed, given["station"], axes, "station_column")
    if not origin:
        return
    yield origin
    # A place that was named by an option may well be the destination itself.
    if given["destination"] or (given["destination"] is None and not any(named)):
        station = given["destination"] or given["station"]
        axes = axes if lacks_position else None
        if destination := _place_columns(table, AT_DESTINATION, placed, station, axes, "destination_column"):
            yield destination


def _given_axes(table: Table, given: Mapping[str, Given], prefixes: Sequence[str]) -> Axes | None:
    if given["latitude"] and not any(given[role] for role in ("longitude", "x", "y")):
        column = table.find((), "latitude_column", given["latitude"])
        if column is not None and holds_pairs(table, column):
            return Axes((column,), True)
    return given_axes(table, given, {role: _keys(prefixes, names) for role, names in _AXIS_NAMES.items()})


def _usual_axes(table: Table, prefixes: Sequence[str]) -> Axes:
    north, east, x, y = (table.find(_keys(prefixes, names), f"{role}_column") for role, names in _AXIS_NAMES.items())
    pair = table.find(_keys(prefixes, _PAIRS)) if north is None else north
    if pair is not None and holds_pairs(table, pair):
        return Axes((pair,), True)
    if north is not None and east is not None:
        return Axes((north, east), True)
    return Axes(() if x is None or y is None else (x, y), False)


def _place_columns(
    table: Table,
    prefixes: Sequence[str],
    placed: Collection[str],
    station: Given,
    axes: Axes | None,
    option: str,
) -> PlaceColumns | None:
    """The columns of a place, by the options or else by usual names that start with one of `prefixes`."""
    keys = _keys(prefixes, _STATIONS)
    if station is None:
        # Of a station's name and its number, take the one that the positions go by.
        header = {column_key(name): column for column, name in enumerate(table.header)}
        usable = [key for key in keys if key in header and not holds_pairs(table, header[key])]
        keys = tuple(sorted(usable, key=lambda key: not any(cell in placed for cell in table.first_cells(header[key]))))
    name = None if station == 0 else table.find(keys, option, station)
    axes = axes or _usual_axes(table, prefixes)
    return PlaceColumns(name, *axes) if name is not None or axes.columns else None


def holds_pairs(table: Table, column: int) -> bool:
    return any(cell.count(".") == 2 and PAIR.fullmatch(cell) for cell in table.first_cells(column))
