"""Where each row is: at a named station, or at a bare position."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vmshare_env.arrays import Floats, Ints
from vmshare_env.readers.labels import NO_LABEL, read_labels
from vmshare_env.readers.positions import earth_centred, read_points
from vmshare_env.readers.sessions.columns import PlaceColumns
from vmshare_env.readers.table import Table

NOWHERE = NO_LABEL
_GEOMETRY = re.compile(r"(?i:(MULTI)?(POINT|LINESTRING|POLYGON)\s*Z?\s*\()|[\[(]\s*[\[(]\s*-?\d|\{.*coordinates")


class Locations(NamedTuple):
    """The distinct locations of a file, in an order that does not depend on that of the rows.

    A location is a name with the coordinates written beside it, so a station may have several.
    """

    names: list[str]
    name: Ints  # each location's index in `names`, or NOWHERE
    written: Floats  # (locations, 2): its coordinates in the file, or NaN
    in_degrees: bool

    @property
    def points(self) -> Floats:
        """Coordinates as `read_positions` gives them, between which a straight line is the distance."""
        return earth_centred(self.written) if self.in_degrees else self.written


def read_locations(table: Table, places: Sequence[PlaceColumns]) -> tuple[Locations, Ints]:
    """The file's locations, and each row's index among them (or NOWHERE), with shape (places, rows)."""
    import pandas as pd

    name = np.full((len(places), len(table)), NOWHERE)
    columns = {index: place.station for index, place in enumerate(places) if place.station is not None}
    names: list[str] = []
    if columns:
        names, name[list(columns)] = read_labels(table, *columns.values())
    if any(map(_GEOMETRY.match, names)):
        texts = table.texts(*columns.values())
        problem = "is a geometry, not a station's name: give each of its points a row, with a time"
        texts.require([not _GEOMETRY.match(text) for text in texts.values], problem)
    in_degrees = any(place.axes.in_degrees for place in places)
    written = np.concatenate([read_points(table, place.axes) for place in places])
    lacks_position = np.isnan(written).any(axis=1) | (in_degrees & ~written.any(axis=1))  # 0°, 0° stands for no fix
    written[lacks_position] = np.nan
    of_row = pd.DataFrame(written).assign(name=name.ravel())
    location = of_row.groupby(["name", 0, 1], dropna=False).ngroup().to_numpy(copy=True)
    _, first = np.unique(location, return_index=True)
    location[lacks_position & (name.ravel() == NOWHERE)] = NOWHERE
    return Locations(names, name.ravel()[first], written[first], in_degrees), location.reshape(len(places), -1)
