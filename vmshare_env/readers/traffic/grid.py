"""Readings of load, as a complete grid of slots by stations, and then as days of five-minute steps."""

import math
from datetime import datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from vmshare_env.arrays import Bools, Floats, Ints
from vmshare_env.checks import fits
from vmshare_env.demand.base import SPLITS, split_days
from vmshare_env.readers.table.table import Table
from vmshare_env.readers.table.times import DAY, STEP, Clock

# Between them, the hours at which most of the world's clocks change.
_ZONES = ("Europe/London", "Europe/Rome", "Europe/Athens", "America/New_York", "Australia/Sydney", "Pacific/Auckland")


class Readings(NamedTuple):
    """One entry per cell of load: its value (NaN if blank), and where and when it belongs."""

    load: Floats
    station: Ints
    slot: Ints
    row: Ints

    def where(self, keep: Bools) -> "Readings":
        if keep.all():
            return self
        return Readings(self.load[keep], self.station[keep], self.slot[keep], self.row[keep])


def whole_days(table: Table, clock: Clock, slots: int) -> range:
    """The slots to keep: those of whole days, or all of a trace shorter than a day."""
    if slots * clock.interval < DAY:
        table.notes.append("shorter than a day, so it is one short episode")
        return range(slots)
    starts_at_midnight = clock.first % DAY < clock.interval
    until_midnight = -clock.first % DAY
    first = 0 if starts_at_midnight else math.ceil(until_midnight / clock.interval)
    if not clock.knows_midnight:
        first = 0
        table.notes.append("epoch times name no zone, so days start at the first time (timezone= changes that)")
    elif (slots - first) * clock.interval < DAY:
        first = 0
        table.notes.append("no day runs from midnight to midnight, so the day starts at the first time")
    days = (slots - first) * clock.interval // DAY
    kept = range(first, first + math.ceil(days * DAY / clock.interval))
    if len(kept) < slots:
        table.notes.append(f"dropped incomplete days: {first} time(s) at the start, {slots - kept.stop} at the end")
    if 2 * len(kept) < slots:
        table.warn(f"most times lie outside the {days:,} whole day(s), and were dropped: give whole days")
    return kept


def slots_through(split: str, clock: Clock, span: range) -> int:
    """How many slots of the whole days `span` have passed when the days of `split` end."""
    last_day = split_days(max(len(span) * clock.interval // DAY, 1), split)[-1]
    return math.ceil((last_day + 1) * DAY / clock.interval)


class Grid:
    """`load[slot, station]` over the slots of `span`, with NaN for a gap."""

    def __init__(self, table: Table, labels: list[str], clock: Clock, span: range) -> None:
        self._table = table
        self._labels = labels
        self._clock = clock
        self._span = span
        size = len(span) * len(labels) * clock.interval // math.gcd(clock.interval, STEP)
        period = f"{table.name}, from {clock.name(span.start)} to {clock.name(span.stop)},"
        fits(period, 32 * size, "check those times, or choose fewer stations with stations=")

    def place(self, readings: Readings, part: Ints | None, duplicates: str) -> None:
        """Add up the readings of each cell. They are duplicates unless their rows differ in `part`."""
        inside = (readings.slot >= self._span.start) & (readings.slot < self._span.stop)
        readings = readings.where(inside)
        self._readings = readings
        load = readings.load
        cell = (readings.slot - self._span.start) * len(self._labels) + readings.station
        key = cell if part is None else cell * (part.max() + 1) + part[readings.row]
        # A fixed order of addition makes the sums independent of the order of the rows.
        order = np.lexsort((load, key))
        order = order[~np.isnan(load[order])]
        load = load[order]
        cell = cell[order]
        key = key[order]
        repeats = np.flatnonzero(key[1:] == key[:-1])
        if len(repeats):
            first_pair = order[repeats[0] : repeats[0] + 2]
            self._report_duplicates(np.sort(first_pair), len(repeats), duplicates)
            if duplicates == "mean":
                _, counts = np.unique(key, return_counts=True)
                load = load / np.repeat(counts, counts)
        size = len(self._span) * len(self._labels)
        has_reading = np.bincount(cell, minlength=size) > 0
        totals = np.where(has_reading, np.bincount(cell, weights=load, minlength=size), np.nan)
        self.load = totals.reshape(len(self._span), -1)

    def _report_duplicates(self, pair: Ints, count: int, duplicates: str) -> None:
        table = self._table
        readings = self._readings
        what = self._name(readings.slot[pair[0]], readings.station[pair[0]])
        if duplicates == "error":
            earlier, later = (table.place(row) for row in readings.row[pair])
            advice = _duplicate_advice(self._clock, readings.slot[pair[0]], are_equal=np.ptp(readings.load[pair]) == 0)
            sheets = table.sheet_of_row[readings.row[pair]]
            if sheets[0] != sheets[1] and table.name_columns():
                lacks_dates = 0 <= self._clock.first < DAY
                options = ("station_column", "date_column") if lacks_dates else ("station_column",)
                advice = f"{'; '.join(map(table.name_advice, options))}; or else {advice}"
            raise ValueError(
                f"{table.name}, {later}: a duplicate of {earlier}, for {what} ({count:,} in all); {advice}"
            )
        table.notes.append(f"took the {duplicates} for {count:,} duplicate(s), first {what}")

    def fill_quiet(self, recorded_slots: Ints) -> None:
        """Set missing loads to 0, as the Milan publisher writes no row for an idle square.

        A time with no row at all stays a gap.
        """
        is_recorded = np.isin(self._span, recorded_slots)
        quiet = np.isnan(self.load) & is_recorded[:, None]
        if quiet.any():
            self.load[quiet] = 0
            self._table.notes.append(
                f"{quiet.sum():,} of {quiet.size:,} values have no record, which in this format means no "
                f"activity: read as 0, first {self._name(*self._first(quiet))}"
            )

    def fill_gaps(self, gaps: str) -> None:
        """Fill the missing loads, or refuse them, as the option `gaps` says."""
        missing = np.isnan(self.load)
        if not missing.any():
            return
        table = self._table
        readings = self._readings
        slot, station = self._first(missing)
        what = f"{self._name(slot, station)} ({missing.sum():,} of {missing.size:,} values are missing)"
        stray = self._stray_advice(missing)
        if gaps == "error":
            rows = readings.row[(readings.slot == slot) & (readings.station == station)]
            where = f"{table.name}, {table.place(rows[0])}" if len(rows) else table.name
            raise ValueError(f"{where}: a gap, with no load for {what}; {stray or _gap_advice(self._clock, slot)}")
        if stray:
            table.warn(f"gaps={gaps!r} filled much of the load; {stray}")
        table.notes.append(f"filled gaps by gaps={gaps!r}, first {what}")
        ends = [slots_through(split, self._clock, self._span) for split in SPLITS]
        for label, load, absent in zip(self._labels, self.load.T, missing.T, strict=True):
            if gaps == "zero":
                load[absent] = 0
            elif absent[: ends[0]].all():
                raise ValueError(
                    f"{table.name}: station {label!r} has no load on the training days: set gaps='zero' or stations="
                )
            else:
                for end in reversed(ends):  # no split's gaps are filled from a later split
                    wanted, known = np.flatnonzero(absent[:end]), np.flatnonzero(~absent[:end])
                    load[wanted] = np.interp(wanted, known, load[known])

    def _stray_advice(self, missing: Bools) -> str:
        """What to do if a day or more has no load at all, or most times have none. Otherwise ""."""
        recorded = np.flatnonzero(~missing.all(axis=1))
        edges = np.concatenate([[-1], recorded, [len(missing)]])
        holes = np.diff(edges) - 1
        if holes.max() * self._clock.interval >= DAY:
            first, last = (self._clock.name(self._span.start + edges[holes.argmax() + k]) for k in (0, 1))
            return (
                f"nothing is recorded between {first} and {last}: "
                "remove the rows with a stray date, or give the unbroken part alone, "
                "as gaps='interpolate' or gaps='zero' makes those days up"
            )
        if 2 * len(recorded) < len(missing):
            return "most times have no row: check minutes=, the length of a row, before gaps= fills them"
        return ""

    def days(self) -> Floats:
        """The load with shape (days, steps, stations). A step's load is the mean over the slots that it overlaps."""
        tick = math.gcd(self._clock.interval, STEP)
        ticks = np.repeat(self.load, self._clock.interval // tick, axis=0)
        steps = len(ticks) * tick // STEP
        if not steps:
            raise ValueError(f"{self._table.name} covers less than one step of {STEP // 60} minutes")
        ticks_per_step = STEP // tick
        steps_per_day = min(steps, DAY // STEP)
        days = steps // steps_per_day
        kept = ticks[: days * steps_per_day * ticks_per_step]
        return kept.reshape(days, steps_per_day, ticks_per_step, -1).mean(2)

    def _first(self, cells: Bools) -> tuple[int, int]:
        slot, station = divmod(int(cells.argmax()), len(self._labels))
        return self._span[slot], station

    def _name(self, slot: int, station: int) -> str:
        return f"station {self._labels[station]!r} at {self._clock.name(slot)}"


def _gap_advice(clock: Clock, slot: int) -> str:
    """The likeliest fix for a gap at this slot."""
    if any(change > timedelta() for change in _clock_changes(clock, slot)):
        return "clocks skip that hour where summer time begins: set gaps='interpolate'"
    return "set gaps='interpolate' or gaps='zero'"


def _duplicate_advice(clock: Clock, slot: int, are_equal: bool) -> str:
    """The likeliest fix for a duplicate at this slot."""
    if any(change < timedelta() for change in _clock_changes(clock, slot)):
        return "clocks repeat that hour where summer time ends: set duplicates='mean'"
    if are_equal:
        return "set duplicates='mean' if the rows are copies, or duplicates='sum' if they are parts of one load"
    return "set duplicates='sum' or duplicates='mean', or station_column= or date_column= if the rows differ in that"


def _clock_changes(clock: Clock, slot: int) -> list[timedelta]:
    """How far each zone's clocks jump at the slot's local time."""
    if not clock.knows_midnight:
        return []
    try:
        local = datetime(1970, 1, 1) + timedelta(seconds=clock.first + int(slot) * clock.interval)
        zones = [ZoneInfo(name) for name in _ZONES]
    except (OverflowError, ZoneInfoNotFoundError):
        return []
    offsets = [(zone.utcoffset(local), zone.utcoffset(local.replace(fold=1))) for zone in zones]
    return [after - before for before, after in offsets if before is not None and after is not None]
