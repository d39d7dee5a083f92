"""Keeping a few stations of a long table that is too large for memory."""

from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable
from contextlib import suppress
from itertools import count
from typing import Any

import numpy as np

from vmshare_env.arrays import Bools, Floats, Ints
from vmshare_env.readers.cells import keeps_decimals, natural_order, plain_id
from vmshare_env.readers.table.names import is_summary
from vmshare_env.readers.table.numbers import read_numbers, require_amounts
from vmshare_env.readers.table.table import Table
from vmshare_env.readers.table.times import Clock
from vmshare_env.readers.traffic.grid import whole_days
from vmshare_env.readers.traffic.shapes import Shape
from vmshare_env.readers.traffic.stations import busiest, in_training, station_names


class StationFilter:
    """A row filter that keeps the rows of the wanted stations, and the first row of every time, station and country.

    Those first rows give the table the times, labels and errors that it would have had whole. The loads of all rows
    are checked as they pass.
    """

    def __init__(self, shape: Shape, decimal: str | None) -> None:
        assert shape.station is not None
        self._shape = shape
        self._station_column = shape.station
        self._time_columns = [column for column in (shape.date, shape.time) if column is not None]
        # A later file may settle the decimal mark, so totals are kept for each mark that has fitted so far.
        self._totals = {mark: np.zeros(0) for mark in ([".", ","] if decimal is None else [decimal])}
        self._is_training: Bools | None = None  # of each time, once the times are known
        self._start(())

    @property
    def decimal(self) -> str | None:
        """The decimal mark, if only one fits all the rows that have passed."""
        return next(iter(self._totals)) if len(self._totals) == 1 else None

    def select(self, table: Table, stations: Any, find_slots: Callable[[Table, Shape], tuple[Ints, Clock]]) -> None:
        """Set the wanted stations. To find the busiest, this reads the table for its times, and again for totals."""
        if (names := station_names(stations)) is not None:
            self._start(names)
            return
        busiest(np.zeros(0), stations)  # a bad number is refused before the long read
        first_pass = self._read_through(table)
        times, _ = self._times.encode(self._time_texts(first_pass))
        slots, clock = find_slots(first_pass, self._shape)
        self._is_training = np.zeros(times.max() + 1, bool)
        self._is_training[times] = in_training(slots, clock, whole_days(first_pass, clock, int(slots.max()) + 1))
        if not self._is_training.all():
            self._read_through(table)
        labels = sorted(self._stations.texts(), key=natural_order)
        codes, _ = self._stations.encode(labels)
        is_station = ~np.array([is_summary(label) for label in labels])  # a total must not count among the busiest
        totals = next(iter(self._totals.values()))[codes] * is_station
        self._start([labels[k] for k in busiest(totals, stations)])

    def _read_through(self, table: Table) -> Table:
        """Add up every station's loads afresh, and keep only first rows."""
        self._start(())
        self._totals = {mark: np.zeros(0) for mark in self._totals}
        shape = self._shape
        scratch = table.scratch()
        scratch.row_filter = self
        scratch.load([shape.station, shape.date, shape.time, shape.country, *shape.loads])
        return scratch

    def _start(self, wanted: Collection[str]) -> None:
        self._wanted = set(wanted)
        self._stations = _Codes()
        self._times = _Codes()
        self._countries = _Codes()

    def __call__(self, block: Table) -> Bools:
        """Which rows of the block to keep."""
        names = block[self._station_column].tolist()
        plain = {name: plain_id(name) for name in set(names)}
        names = list(map(plain.__getitem__, names))
        station, is_new_station = self._stations.encode(names)
        time, is_new_time = self._times.encode(self._time_texts(block))
        keep = is_new_station | is_new_time | np.fromiter(map(self._wanted.__contains__, names), bool)
        if self._shape.country is not None:
            keep |= self._countries.encode(block[self._shape.country].tolist())[1]
        loads = self._read_loads(block)
        if len(loads) > 1:
            # A number that can be read both ways must reach the table, which will refuse it or warn of it.
            differs = np.nan_to_num(loads["."]) != np.nan_to_num(loads[","])
            keep[np.flatnonzero(differs)[:1]] = True
        counts = True if self._is_training is None else self._is_training[time]
        self._add_totals(station, {mark: load * counts for mark, load in loads.items()})
        return keep

    def _time_texts(self, table: Table) -> Iterable[Hashable]:
        columns = [table[column].tolist() for column in self._time_columns]
        return columns[0] if len(columns) == 1 else zip(*columns, strict=True)

    def _read_loads(self, block: Table) -> dict[str, Floats]:
        """The loads by each decimal mark that still fits."""
        columns = self._shape.loads
        loads = {}
        for mark in self._totals:
            with suppress(ValueError):
                (loads[mark],) = read_numbers(block, columns, mark)
        if not loads:
            read_numbers(block, columns, self.decimal)  # raises, and names the cell
        require_amounts(block, columns[0], next(iter(loads.values())), "a load")
        self._totals = {mark: self._totals[mark] for mark in loads}
        return loads

    def _add_totals(self, station: Ints, loads: dict[str, Floats]) -> None:
        for mark, load in loads.items():
            totals = self._totals[mark]
            totals = np.pad(totals, (0, max(0, int(station.max()) + 1 - len(totals))))
            np.add.at(totals, station, np.nan_to_num(load))
            self._totals[mark] = totals


class _Codes:
    """Assigns each distinct text a number, in order of first appearance."""

    def __init__(self) -> None:
        self._codes: dict[Any, int] = defaultdict(count().__next__)

    def texts(self) -> list[Any]:
        return list(self._codes)

    def encode(self, texts: Iterable[Hashable]) -> tuple[Ints, Bools]:
        """Each text's number, and whether this is its first appearance."""
        highest_so_far = len(self._codes) - 1
        codes = np.fromiter(map(self._codes.__getitem__, texts), np.int64)
        highest_before = np.maximum.accumulate(np.append(highest_so_far, codes[:-1]))
        return codes, codes > highest_before


def station_filter(table: Table, find_shape: Callable[[Table], Shape], decimal: str | None) -> StationFilter | None:
    """A filter for the table, or None unless its first rows show that it is both long in shape and large."""
    top = table.scratch(top_only=True)
    try:
        shape = find_shape(top)
    except ValueError:
        return None  # the whole table will settle it, or say what is wrong
    is_long = shape.station is not None and shape.time is not None and len(shape.loads) == 1
    if not is_long or shape.needs_all_rows or top.is_whole:
        return None
    if keeps_decimals(top.first_cells(shape.station or 0)):
        return None  # only the whole table shows how its ids are spelt
    table.header = top.header
    table.sample = top.sample
    return StationFilter(shape, decimal)
