"""Which columns hold a position, and whether it is in degrees or on a plane."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from vmshare_env.arrays import Floats
from vmshare_env.readers.table.columns import first_numbers
from vmshare_env.readers.table.names import words
from vmshare_env.readers.table.table import Given, Table

OPTIONS = "latitude_column= and longitude_column= for degrees, or x_column= and y_column= for a plane"
_WORDS = {"latitude", "lat", "longitude", "lon", "lng", "easting", "northing"}
_WIDEST_REGION = 0.25  # as a share of its distance from 0°, 0°
_WIDEST_CITY = 0.03


class Axes(NamedTuple):
    """The columns of a position: latitude and longitude, or x and y."""

    columns: tuple[int, ...]
    in_degrees: bool


def given_axes(table: Table, given: Mapping[str, Given], usual: Mapping[str, Sequence[str]]) -> Axes | None:
    """The axes, if an option names one. `given` and `usual` map "latitude", "x" and so on to options and names."""
    kinds = [roles for roles in (("latitude", "longitude"), ("x", "y")) if any(given[role] for role in roles)]
    if len(kinds) > 1:
        raise ValueError(f"set {OPTIONS}, not both")
    if not kinds:
        return None
    columns = []
    for role in kinds[0]:
        column = table.find(usual[role], f"{role}_column", given[role])
        if column is None:
            table.missing(role, f"{role}_column")
        columns.append(column)
    table.require_distinct(dict(zip(kinds[0], columns, strict=True)))
    return Axes(tuple(columns), "latitude" in kinds[0])


def warn_of_degrees(table: Table, axes: Sequence[int], points: Floats) -> None:
    """Warn if the columns x and y seem to hold degrees. `points` has shape (rows, 2)."""
    if not _look_like_degrees(points, _WIDEST_REGION):
        return
    x, y = (table.option_for(axis) for axis in axes)
    north, east = (x, y) if np.nanmedian(np.abs(points[:, 1])) > 90 else (y, x)
    table.warn(
        f"{' and '.join(map(table.title, axes))} look like degrees, but were read as a plane: if they are, set "
        f"latitude_column={north} and longitude_column={east} (check which is which), "
        f"or else x_column={x} and y_column={y}"
    )


def coordinate_columns(table: Table, columns: Sequence[int]) -> list[int]:
    """Those of `columns` that seem to hold coordinates: by name, or as neighbours with the degrees of one city."""
    numbers = {column: first_numbers(table, column) for column in sorted(columns)}
    numeric = [column for column, values in numbers.items() if np.isfinite(values).any()]
    found = {column for column in numeric if names_a_coordinate(table.header[column])}
    for pair in pairwise(numeric):
        points = np.column_stack([numbers[column] for column in pair])
        are_precise = (np.abs(points - points.round(2)) > 0).any(axis=0).all()
        if are_precise and len(points) > 3 and _look_like_degrees(points, _WIDEST_CITY):
            found.update(pair)
    return sorted(found)


def names_a_coordinate(name: str) -> bool:
    return not _WORDS.isdisjoint(words(name))


def _look_like_degrees(points: Floats, widest: float) -> bool:
    """Whether the points are in range, have fractions, and lie close together far from the origin."""
    points = points[np.isfinite(points).all(axis=1) & points.any(axis=1)]
    if not (points % 1).any():
        return False
    low, high = np.quantile(points, [0.02, 0.98], axis=0)
    nearer, farther = np.sort(np.abs([low, high]).max(axis=0))
    return bool(nearer <= 90 and 5 < farther <= 180 and 0 < (high - low).max() <= widest * farther)
