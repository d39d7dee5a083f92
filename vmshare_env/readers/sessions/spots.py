"""Where each row is: at a named station, or at a bare position."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vmshare_env.arrays import Floats, Ints
from vmshare_env.checks import MAX_MONEY
from vmshare_env.readers.cells import natural_order
from vmshare_env.readers.numbers import is_blank, read_numbers
from vmshare_env.readers.positions import earth_centred
from vmshare_env.readers.sessions.layout import PAIR, Where
from vmshare_env.readers.table import Table
from vmshare_env.readers.texts import distinct, has_spelling_twins

NOWHERE = -1


class Spots(NamedTuple):
    """The different places of a file, in an order that does not depend on that of the rows.

    A spot is a name with the coordinates written beside it, so a station may have several.
    """

    names: list[str]
    name: Ints  # each spot's index in `names`, or NOWHERE
    written: Floats  # (spots, 2): its coordinates in the file, or NaN
    in_degrees: bool

    @property
    def points(self) -> Floats:
        """Coordinates as `read_positions` gives them, between which a straight line is the distance."""
        if not self.in_degrees:
            return self.written
        return earth_centred(*self.written.T).T


def read_spots(table: Table, places: Sequence[Where], decimal: str | None) -> tuple[Spots, Ints]:
    """Also the spot of each place and row, or NOWHERE."""
    unnamed = np.full(len(table), "", object)
    cells = np.concatenate([unnamed if place.station is None else table[place.station] for place in places])
    texts, text_of_cell = distinct(cells)
    names = sorted(filter(None, texts), key=natural_order)
    index = {name: k for k, name in enumerate(names)}
    name = np.array([index.get(text, NOWHERE) for text in texts])[text_of_cell]
    if has_spelling_twins(names):
        table.doubt("some names of stations differ only in spelling, and are kept apart: rename them")

    written = np.concatenate([_coordinates(table, place, decimal) for place in places])
    lacks_position = np.isnan(written).any(axis=1)
    # As complex numbers, pairs sort far sooner than as rows.
    pairs, pair = np.unique(np.where(lacks_position, np.inf, written[:, 0] + 1j * written[:, 1]), return_inverse=True)
    keys, spot = np.unique((name + 1) * len(pairs) + pair, return_inverse=True)
    spot[lacks_position & (name == NOWHERE)] = NOWHERE
    pairs = pairs[keys % len(pairs)]
    coordinates = np.where(np.isinf(pairs)[:, None], np.nan, np.stack([pairs.real, pairs.imag], axis=1))
    spots = Spots(names, keys // (pair.max() + 1) - 1, coordinates, any(place.in_degrees for place in places))
    return spots, spot.reshape(len(places), -1)


def _coordinates(table: Table, place: Where, decimal: str | None) -> Floats:
    if not place.axes:
        return np.full((len(table), 2), np.nan)
    if len(place.axes) == 1:
        written = _pairs(table, place.axes[0])
    else:
        written = np.stack(read_numbers(table, place.axes, decimal), axis=1)
    limits = (90, 360) if place.in_degrees else (MAX_MONEY, MAX_MONEY)
    for column, numbers, limit in zip((place.axes[0], place.axes[-1]), written.T, limits, strict=True):
        table.require(column, ~(np.abs(numbers) > limit), f"is not a coordinate from {-limit:g} to {limit:g}")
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
