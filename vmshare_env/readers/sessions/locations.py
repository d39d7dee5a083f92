"""Where each row is: at a named station, or at a bare position."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vmshare_env.arrays import Floats, Ints
from vmshare_env.readers.cells import PAIR, distinct, has_spelling_variants, natural_order
from vmshare_env.readers.positions import earth_centred, require_coordinates
from vmshare_env.readers.sessions.columns import PlaceColumns
from vmshare_env.readers.table.numbers import is_blank, read_numbers
from vmshare_env.readers.table.table import Table

NOWHERE = -1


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
        if not self.in_degrees:
            return self.written
        return earth_centred(*self.written.T).T


def read_locations(table: Table, places: Sequence[PlaceColumns], decimal: str | None) -> tuple[Locations, Ints]:
    """The file's locations, and each row's index among them (or NOWHERE), with shape (places, rows)."""
    unnamed = np.full(len(table), "", object)
    cells = np.concatenate([unnamed if place.station is None else table[place.station] for place in places])
    texts, text_of_cell = distinct(table.ids(cells))
    names = sorted(filter(None, texts), key=natural_order)
    index = {name: k for k, name in enumerate(names)}
    name = np.array([index.get(text, NOWHERE) for text in texts])[text_of_cell]
    if has_spelling_variants(names):
        table.warn("some names of stations differ only in spelling, and are kept apart: rename them")

    written = np.concatenate([_coordinates(table, place, decimal) for place in places])
    lacks_position = np.isnan(written).any(axis=1)
    # As complex numbers, pairs sort far sooner than as rows.
    pairs, pair = np.unique(np.where(lacks_position, np.inf, written[:, 0] + 1j * written[:, 1]), return_inverse=True)
    keys, location = np.unique((name + 1) * len(pairs) + pair, return_inverse=True)
    location[lacks_position & (name == NOWHERE)] = NOWHERE
    pairs = pairs[keys % len(pairs)]
    coordinates = np.where(np.isinf(pairs)[:, None], np.nan, np.stack([pairs.real, pairs.imag], axis=1))
    locations = Locations(names, keys // (pair.max() + 1) - 1, coordinates, any(place.in_degrees for place in places))
    return locations, location.reshape(len(places), -1)


def _coordinates(table: Table, place: PlaceColumns, decimal: str | None) -> Floats:
    """Each row's two coordinates, with NaN where it has none."""
    if not place.axes:
        return np.full((len(table), 2), np.nan)
    if len(place.axes) == 1:
        written = _pairs(table, place.axes[0])
    else:
        written = np.stack(read_numbers(table, place.axes, decimal), axis=1)
    require_coordinates(table, [place.axes[0], place.axes[-1]], list(written.T), place.in_degrees, allow_blanks=True)
    if place.in_degrees:
        written[~written.any(axis=1)] = np.nan  # what a receiver writes that has no fix
    return written


def _pairs(table: Table, column: int) -> Floats:
    texts, text_of_row = distinct(table[column])
    pairs = np.full((len(texts), 2), np.nan)
    for index, text in enumerate(texts):
        if found := PAIR.fullmatch(text):
            pairs[index] = float(found[1]), float(found[2])
        elif not all(part == "0" or is_blank(part) for part in text.split("/")) and not is_blank(text):
            table.refuse(int(np.argmax(text_of_row == index)), column, "is not a position such as 31.23/121.47")
    return pairs[text_of_row]
