"""Which columns of a table of sessions say who was where, and when."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from vmshare_env.readers.cells import PAIR, column_key
from vmshare_env.readers.table.table import STATION_NAMES, Given, Table


def _keys(*parts: Sequence[str]) -> tuple[str, ...]:
    """Each way to take one word from each part, in order of preference."""
    first, *others = parts
    return tuple(word + rest for word in first for rest in (_keys(*others) if others else [""]))


_FROM = ("start", "started", "pickup", "tpeppickup", "lpeppickup", "tripstart", "sessionstart", "begin", "from")
_TO = ("end", "ended", "dropoff", "tpepdropoff", "lpepdropoff", "tripend", "sessionend", "stop", "to", "until")
_UNITS = ("", "s", "sec", "seconds", "ms", "min", "minute", "minutes", "h", "hour", "hours", "utc")
_TIMES = ("time", "datetime", "timestamp", "ts", "at", "")
_STATIONS = (
    *sorted(STATION_NAMES, key=lambda name: name.endswith("id")),
    *("locationid", "location", "zone", "communityarea", "place", "ap"),
)
_WHO = ("user", "cab", "taxi", "vehicle", "car", "bus", "device", "phone", "ue", "subscriber", "person", "driver")
_AT_ORIGIN = ("start", "pickup", "pu", "from", "origin")
_AT_DESTINATION = ("end", "dropoff", "do", "to", "destination", "dest")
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
_PAIRS = ("location", "position", "latlon", "latlng", "latlong", "latitudelongitude", "coordinates")
NAMES = {
    *(key for keys in _NAMES.values() for key in keys),
    *_keys(["", *_AT_ORIGIN, *_AT_DESTINATION], [*_STATIONS, *_LATITUDES, *_LONGITUDES, *_PAIRS, "x", "y"]),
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

    start = find("start") if given["time"] is None else None
    start = find("time") if start is None else start
    if start is None:
        table.missing("the time at which a user is somewhere", "start_column")
    end = find("end") if given["duration"] in (None, 0) else None
    duration = find("duration") if end is None else None
    date, end_date = (None if column in (start, end) else column for column in (find("date"), find("end_date")))
    places = tuple(_places(table, given, placed))
    if not places:
        table.missing("the station, or for latitude and longitude", "station_column")
    if len(places) > 1 and end is None and duration is None:
        table.missing("the time at which a trip ends", "end_column")
    others = {role: find(role) for role in ("month", "year", "user", "vms", "bid")}
    layout = SessionColumns(start, end, duration, date, end_date, **others, places=places)
    if layout.user is not None and layout.user in layout._replace(user=None).columns():
        raise ValueError(f"{table.name}: {table.title(layout.user)} cannot name the user too: set user_column=")
    return layout


def _places(table: Table, given: Mapping[str, Given], placed: Collection[str]) -> Iterator[PlaceColumns]:
    """The columns of a row's place and, for a trip, those of its destination."""
    named = [given["station"], given["latitude"], given["longitude"]]
    origin = _place_columns(table, ("", *_AT_ORIGIN), placed, given["station"], given["latitude"], given["longitude"])
    if not origin:
        return
    yield origin
    # A place that was named by an option may well be the destination itself.
    if given["destination"] or (given["destination"] is None and not any(named)):
        station = given["destination"] or given["station"]
        if destination := _place_columns(table, _AT_DESTINATION, placed, station, None, None, "destination_column"):
            yield destination


def _place_columns(
    table: Table,
    prefixes: Sequence[str],
    placed: Collection[str],
    station: Given,
    latitude: Given,
    longitude: Given,
    option: str = "station_column",
) -> PlaceColumns | None:
    """The columns of a place, by the options or else by usual names that start with one of `prefixes`."""
    keys = _keys(prefixes, _STATIONS)
    if station is None:
        # Of a station's name and its number, take the one that the positions go by.
        header = {column_key(name): column for column, name in enumerate(table.header)}
        usable = [key for key in keys if key in header and not _holds_pairs(table, header[key])]
        keys = tuple(sorted(usable, key=lambda key: not any(cell in placed for cell in table.first_cells(header[key]))))
    name = None if station == 0 else table.find(keys, option, station)

    north = table.find(_keys(prefixes, _LATITUDES), "latitude_column", latitude)
    east = table.find(_keys(prefixes, _LONGITUDES), "longitude_column", longitude)
    pair = table.find(_keys(prefixes, _PAIRS)) if north is None else north
    x = table.find(_keys(prefixes, ["x"]))
    y = table.find(_keys(prefixes, ["y"]))
    if pair is not None and _holds_pairs(table, pair):
        return PlaceColumns(name, (pair,), True)
    if north is not None and east is not None:
        return PlaceColumns(name, (north, east), True)
    if x is not None and y is not None:
        return PlaceColumns(name, (x, y), False)
    return None if name is None else PlaceColumns(name, (), False)


def _holds_pairs(table: Table, column: int) -> bool:
    return any(cell.count(".") == 2 and PAIR.fullmatch(cell) for cell in table.first_cells(column))
