"""A table of where the stations are."""

from typing import Any

import numpy as np

from vmshare_env.arrays import Floats
from vmshare_env.checks import MAX_MONEY
from vmshare_env.readers.coordinates import OPTIONS, Axes, given_axes, warn_of_degrees
from vmshare_env.readers.table.numbers import read_numbers
from vmshare_env.readers.table.table import STATION_NAMES, Given, Table

EARTH_RADIUS_KM = 6371.0088
_LABEL_NAMES = (*STATION_NAMES, "id", "label", "name")
_AXIS_NAMES = {
    "latitude": ("latitude", "lat"),
    "longitude": ("longitude", "lon", "lng", "long"),
    "x": ("x",),
    "y": ("y",),
}


def read_positions(
    source: Any,
    *,
    station_column: Given = None,
    latitude_column: Given = None,
    longitude_column: Given = None,
    x_column: Given = None,
    y_column: Given = None,
    decimal: str | None = None,
    header: int | None = None,
) -> dict[str, tuple[float, ...]]:
    """Read the stations' coordinates, so that a move can cost by distance.

    The table has the columns `x`, `y` and perhaps `z`, in any one unit, or else `latitude` and `longitude` in degrees.

    Args:
        source: a path, a pattern such as "day*.csv", a folder, a DataFrame, or a list of these.
        station_column: the name, or the number from 1, of the column of labels, where it has no usual name.
        latitude_column: likewise for the latitude, in degrees.
        longitude_column: likewise for the longitude, in degrees.
        x_column: likewise for x, on a plane.
        y_column: likewise for y.
        decimal: the decimal mark, "." or ",". By default the numbers show it.
        header: the header's line, counted from 1, or 0 for none. By default it is detected.

    Returns:
        A dict from each station's label to its coordinates, for the environment's `positions` setting. `x`, `y` and
        `z` are kept as they are. Degrees become Earth-centred (x, y, z) in km, so that distances are in km.

    Raises:
        FileNotFoundError: if a path names no table.
        ValueError: if an option or the table is invalid, or the table is ambiguous. The message names the cause.

    Warns:
        UserWarning: where one reading is likely but not certain. The message says how to confirm or change it.
    """
    table = Table(source, {*_LABEL_NAMES, *(key for keys in _AXIS_NAMES.values() for key in keys)}, header)
    given = {"latitude": latitude_column, "longitude": longitude_column, "x": x_column, "y": y_column}
    columns, in_degrees = given_axes(table, given, _AXIS_NAMES) or _usual_axes(table)
    axes = list(columns)
    height = None if in_degrees else table.find(["z"])
    if height is not None and table.first_cells(height):
        axes.append(height)
    label_column = _label_column(table, axes, station_column)
    table.load([label_column, *axes])

    values = read_numbers(table, axes, decimal)
    require_coordinates(table, axes, values, in_degrees, allow_blanks=False)
    if not in_degrees and not any(given.values()):
        warn_of_degrees(table, columns, np.column_stack(values[:2]))
        _warn_of_unused_degrees(table)
    by_axis = earth_centred(*values) if in_degrees else np.array(values)
    places = [tuple(place) for place in by_axis.T.tolist()]
    if label_column is None:
        return {str(row): place for row, place in enumerate(places)}
    labels, station = table.labels(label_column, "a station")
    _, first_rows = np.unique(station, return_index=True)
    is_first = first_rows[station] == np.arange(len(table))
    table.require(label_column, is_first, "is listed twice: keep one row, or set station_column=")
    return {label: places[row] for label, row in zip(labels, first_rows, strict=True)}


def _usual_axes(table: Table) -> Axes:
    for roles in ("x", "y"), ("latitude", "longitude"):
        first, second = (table.find(_AXIS_NAMES[role], f"{role}_column") for role in roles)
        if first is not None and second is not None:
            return Axes((first, second), "latitude" in roles)
    table.missing("x and y, or latitude and longitude", fix=f"set {OPTIONS}")


def _warn_of_unused_degrees(table: Table) -> None:
    north, east = (table.find(_AXIS_NAMES[role], f"{role}_column") for role in ("latitude", "longitude"))
    if north is not None and east is not None:
        table.warn(
            f"took x and y, and ignored the degrees: set latitude_column={table.option_for(north)} "
            "for distances in km, or else x_column='x'"
        )


def _label_column(table: Table, axes: list[int], given: str | int | None) -> int | None:
    """The column with a usual name, or else the only other one. A pandas index comes last."""
    named = table.find(_LABEL_NAMES, "station_column", given)
    if named is not None:
        if named in axes:
            table.missing("the station, apart from its coordinates", "station_column")
        return named
    others = [column for column, name in enumerate(table.header) if name and column not in axes]
    if len(others) > 1:
        table.missing("the station", "station_column")
    if others:
        return others[0]
    has_pandas_index = not table.header[0]
    return 0 if has_pandas_index else None


def require_coordinates(table: Table, axes: list[int], values: list[Floats], degrees: bool, allow_blanks: bool) -> None:
    """Refuse a coordinate that is out of range. `values` holds the numbers in each of the columns `axes`."""
    limits = (90, 360) if degrees else (MAX_MONEY,) * len(axes)
    fix = f": set {OPTIONS}" if degrees else ""
    for axis, numbers, limit in zip(axes, values, limits, strict=True):
        valid = (np.abs(numbers) <= limit) | (allow_blanks & np.isnan(numbers))
        table.require(axis, valid, f"is not a coordinate from {-limit:g} to {limit:g}{fix}")


def earth_centred(latitude: Floats, longitude: Floats) -> Floats:
    """Points on the Earth's surface, from degrees, as (x, y, z) in km from its centre. Shape (3, points)."""
    north = np.radians(latitude)
    east = np.radians(longitude)
    x = np.cos(north) * np.cos(east)
    y = np.cos(north) * np.sin(east)
    z = np.sin(north)
    return EARTH_RADIUS_KM * np.array([x, y, z])
