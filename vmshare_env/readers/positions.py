"""Positions, in degrees or on a plane, and the reader of a table of where the stations are."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from vmshare_env.arrays import Floats
from vmshare_env.checks import MAX_MONEY
from vmshare_env.readers.cells import is_blank
from vmshare_env.readers.labels import read_labels
from vmshare_env.readers.names import STATION_NAMES, column_key, joined_keys
from vmshare_env.readers.numbers import read_numbers
from vmshare_env.readers.table import Given, Table

EARTH_RADIUS_KM = 6371.0088
OPTIONS = "latitude_column= and longitude_column= for degrees, or x_column= and y_column= for a plane"
AXIS_NAMES = {
    "latitude": joined_keys(["", "station", "centroid"], ["latitude", "lat"]),
    "longitude": joined_keys(["", "station", "centroid"], ["longitude", "lon", "lng", "long"]),
    "x": ["x"],
    "y": ["y"],
}
PAIR_NAMES = ("location", "position", "latlon", "latlng", "latlong", "latitudelongitude", "coordinates")
_LABEL_NAMES = (*STATION_NAMES, "id", "label", "name")
_COORDINATE = r"([-+]?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?)"
_PAIR = re.compile(rf"[(\[]?{_COORDINATE}\s*[/,; ]\s*{_COORDINATE}[)\]]?")
_POINT = re.compile(rf"(?:SRID=\d+;)?POINT\s*Z?\s*\(\s*{_COORDINATE}[\s,]+{_COORDINATE}[^()]*\)", re.IGNORECASE)


class Axes(NamedTuple):
    """The columns of a position: two of one coordinate each, one that holds both, or these in different files."""

    apart: tuple[int, ...] = ()
    pair: int | None = None
    in_degrees: bool = False

    @property
    def columns(self) -> list[int]:
        return [*self.apart] if self.pair is None else [*self.apart, self.pair]


def read_positions(
    source: Any,
    *,
    station_column: Given = None,
    latitude_column: Given = None,
    longitude_column: Given = None,
    x_column: Given = None,
    y_column: Given = None,
    spellings: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    encoding: str | None = None,
) -> dict[str, tuple[float, ...]]:
    """Read the stations' coordinates, so that a move can cost by distance.

    The table has the columns `x`, `y` and perhaps `z`, in any one unit. Or it has `latitude` and `longitude` in
    degrees, or a column of `POINT(longitude latitude)`.

    Args:
        source: a path, a pattern such as "day*.csv", a folder, a DataFrame, or a list of these.
        station_column: the name, or the number from 1, of the column of labels, where it has no usual name.
        latitude_column: likewise for the latitude, in degrees, or for a column of points that have it first.
        longitude_column: likewise for the longitude, in degrees.
        x_column: likewise for x, on a plane.
        y_column: likewise for y.
        spellings: "keep" tells apart names that differ only in case, Unicode form or a final point.
        decimal: the decimal mark, "." or ",". By default the numbers show it.
        header: the header's line, counted from 1, or 0 for none. By default it is detected.
        encoding: that of a text file. By default UTF-8, UTF-16 with a byte-order mark, or else Windows-1252.

    Returns:
        A dict from each station's label to its coordinates, for the environment's `positions` setting. `x`, `y` and
        `z` are kept as they are. Degrees become Earth-centred (x, y, z) in km, so that distances are in km.

    Raises:
        FileNotFoundError: if a path names no table.
        ValueError: if an option or the table is invalid, or the table is ambiguous. The message names the cause.
    """
    table = Table(source, {*_LABEL_NAMES, *(key for keys in AXIS_NAMES.values() for key in keys)}, locals())
    axes = given_axes(table, [""]) or usual_axes(table, [""], prefers_plane=True)
    if not axes.columns:
        table.missing("x and y, or latitude and longitude", fix=f"set {OPTIONS}")
    height = None if axes.in_degrees else table.find("", ["z"])
    heights = [height] if height is not None and table.first_cell(height) else []
    label_column = _label_column(table, [*axes.columns, *heights])
    table.load([label_column, *axes.columns, *heights])
    table.refuse_totals([label_column])
    points = np.column_stack([read_points(table, axes), *(read_numbers(table, heights))])
    for column, values in zip([axes.columns[0], axes.columns[-1], *heights], points.T, strict=True):
        table.require(column, np.isfinite(values), "is no coordinate: fill it, or delete the row")
    if axes.in_degrees and look_like_degrees(points, 0.25):
        is_placed = np.count_nonzero(points, axis=1) > 0
        table.require(axes.columns[0], is_placed, "puts a station at 0°, 0°, far from the others: mend its row")
    places = [tuple(place) for place in (earth_centred(points) if axes.in_degrees else points).tolist()]
    if label_column is None:
        return {str(row): place for row, place in enumerate(places)}
    labels, (station,) = read_labels(table, label_column, what="a station")
    _, first_rows = np.unique(station, return_index=True)
    table.require(label_column, first_rows[station] == np.arange(len(table)), "is listed twice: keep one row")
    return {label: places[row] for label, row in zip(labels, first_rows, strict=True)}


def _label_column(table: Table, axes: list[int]) -> int | None:
    """The column with a usual name, or else the only other one. A pandas index comes last."""
    named = table.find("station", _LABEL_NAMES)
    others = [column for column, name in enumerate(table.header) if name and column not in axes]
    if named in axes or (named is None and len(others) > 1 and table.is_open("station")):
        table.missing("the station, apart from its coordinates", "station_column")
    if not table.is_open("station") or named is not None:
        return named
    has_index = not table.header[0] and 0 not in axes
    return next(iter(others), 0 if has_index else None)


def given_axes(table: Table, prefixes: Sequence[str]) -> Axes | None:
    """The axes, if an option names or declines one. Usual names start with one of `prefixes`."""
    given = [table.options.get(f"{role}_column") for role in AXIS_NAMES]
    if (0 in given and any(given)) or (any(given[:2]) and any(given[2:])):
        raise ValueError(f"set {OPTIONS}, or 0 for no position, but not both")
    if not any(given):
        return Axes() if 0 in given else None
    roles = ("latitude", "longitude") if any(given[:2]) else ("x", "y")
    columns = {role: table.find(role, joined_keys(prefixes, AXIS_NAMES[role])) for role in roles}
    for role, column in columns.items():
        if column is not None and not table.is_open(role) and holds_pairs(table, column):
            return Axes((), column, "latitude" in roles)
    table.require_distinct(columns)
    apart = [table.missing(role, f"{role}_column") if column is None else column for role, column in columns.items()]
    return Axes(tuple(apart), None, "latitude" in roles)


def usual_axes(table: Table, prefixes: Sequence[str], prefers_plane: bool = False) -> Axes:
    """The axes that have usual names, each starting with one of `prefixes`, or else a column of points."""
    north, east, x, y = (table.find("", joined_keys(prefixes, keys)) for keys in AXIS_NAMES.values())
    named = [north, table.find("", joined_keys(prefixes, PAIR_NAMES))]
    points = [column for column in range(len(table.header)) if _POINT.fullmatch(table.first_cell(column))]
    if len(points) == 1 and "" in prefixes and north is None:
        named += points
    pair = next((column for column in named if column is not None and holds_pairs(table, column)), None)
    if x is not None and y is not None and (prefers_plane or (None in (north, east) and pair is None)):
        return Axes((x, y))
    if north is not None and east is not None:
        return Axes((north, east), named[1] if len(table.sheets) > 1 and named[1] not in points else None, True)
    found = None if pair is None else _POINT.fullmatch(table.first_cell(pair))
    return Axes((), pair, pair is not None and not (found and abs(float(found[1])) > 360))


def holds_pairs(table: Table, column: int) -> bool:
    """Whether the column holds whole positions, such as "31.23/121.47" or "POINT(121.47 31.23)"."""
    cells = table.first_cells(column)
    return any(_POINT.fullmatch(cell) or (cell.count(".") == 2 and _PAIR.fullmatch(cell)) for cell in cells)


def read_points(table: Table, axes: Axes) -> Floats:
    """Each row's latitude and longitude, or x and y, with NaN for a blank."""
    points = np.column_stack(read_numbers(table, axes.apart)) if axes.apart else np.full((len(table), 2), np.nan)
    if axes.pair is not None and (not axes.apart or np.isnan(points).any()):
        points = np.where(np.isnan(points), _read_pairs(table, axes.pair, axes.in_degrees), points)
    limits = (90, 360) if axes.in_degrees else (MAX_MONEY, MAX_MONEY)
    fix = "check which column is which" if axes.in_degrees else "mend it"
    for column, values, limit in zip((axes.apart or axes.columns * 2), points.T, limits, strict=False):
        table.require(column, ~(abs(values) > limit), f"is not a coordinate from {-limit:g} to {limit:g}: {fix}")
    if axes.apart and not axes.in_degrees and table.is_open("x", "y") and look_like_degrees(points, 0.25):
        north, east = axes.apart if np.nanmedian(abs(points[:, 1])) > 90 else axes.apart[::-1]
        as_degrees = f"{table.option_for('latitude', north)} and {table.option_for('longitude', east)}"
        as_plane = " and ".join(map(table.option_for, "xy", axes.apart))
        table.refuse_unused(axes.apart[0], "degrees", f"{as_degrees} (check which is which)", as_plane)
    return points


def _read_pairs(table: Table, column: int, in_degrees: bool) -> Floats:
    texts = table.texts(column)
    found = [_PAIR.fullmatch(text) or _POINT.fullmatch(text) for text in texts.values]
    are_blank = [is_blank(text) or all(one == "0" or is_blank(one) for one in text.split("/")) for text in texts.values]
    texts.require(np.array(found, bool) | are_blank, "is not a position such as 31.23/121.47 or POINT(121.47 31.23)")
    pairs = np.array([one.groups() if one else (np.nan, np.nan) for one in found], float)
    is_geojson = column_key(table.header[column]) == "coordinates" and table.first_cell(column).startswith("[")
    if is_geojson and table.is_open(*AXIS_NAMES) and not (abs(pairs[:, 1]) > 90).any():
        east_first, north_first = (table.option_for(role, column) for role in ("longitude", "latitude"))
        table.refuse_unused(column, "the longitude first, as in GeoJSON", east_first, north_first)
    # The standard for points has the longitude first, but some files do not follow it.
    are_points = in_degrees and any(map(_POINT.fullmatch, texts.values)) and table.is_open("latitude")
    if not table.is_open("longitude") or (are_points and not (abs(pairs[:, 1]) > 90).any()):
        table.notes.append(f"points have the longitude first: {table.option_for('latitude', column)} turns that round")
        pairs = pairs[:, ::-1]
    return texts.by_cell(pairs)[0]


def look_like_degrees(points: Floats, widest: float) -> bool:
    """Whether the points are in range and have fractions, and lie within a share `widest` of their distance from 0."""
    points = points[np.isfinite(points).all(axis=1) & points.any(axis=1)]
    if not (points % 1).any():
        return False
    low, high = np.quantile(points, [0.02, 0.98], axis=0)
    nearer, farther = np.sort(np.abs([low, high]).max(axis=0))
    return bool(nearer <= 90 and 5 < farther <= 180 and 0 < (high - low).max() <= widest * farther)


def earth_centred(degrees: Floats) -> Floats:
    """Rows of latitude and longitude as rows of (x, y, z), in km from the Earth's centre."""
    north, east = np.radians(np.ascontiguousarray(degrees.T))
    return EARTH_RADIUS_KM * np.array([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]).T
