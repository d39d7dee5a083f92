"""Readings of load as a complete grid of evenly spaced slots by stations, and then as days of five-minute steps."""

import math
import re
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from vmshare_env.arrays import Bools, Floats, Ints
from vmshare_env.checks import fits
from vmshare_env.demand.base import SPLITS, split_days
from vmshare_env.readers.cells import CLOCK, UNTIL
from vmshare_env.readers.labels import read_labels
from vmshare_env.readers.names import DAY, HOUR, column_key, time_unit
from vmshare_env.readers.table import Table
from vmshare_env.readers.times import STEP, read_times, time_name, usual_gap
from vmshare_env.readers.traffic.shapes import Shape

_USUAL_INTERVAL = 600
_RANGE = re.compile(
    rf"(?!\d{{4}}-\d\d$)(?P<date>.*?\d\d,?[ T])??(?P<start>{CLOCK}){UNTIL}(?(date)(?:.*\d[ T])?)(?P<end>{CLOCK})",
    re.IGNORECASE,
)


class Clock(NamedTuple):
    """Slot `n` begins `first + n * interval` seconds after 1970-01-01 00:00, in the trace's local time."""

    first: int
    interval: int
    knows_midnight: bool = True
    days: range = range(0)  # the slots of the whole days

    def name(self, slot: int) -> str:
        """The slot's time as a message shows it."""
        return time_name(self.first + int(slot) * self.interval, self.knows_midnight)

    def slots_through(self, split: str) -> int:
        """How many slots of the whole days have passed when those of `split` end."""
        last_day = split_days(max(len(self.days) * self.interval // DAY, 1), split)[-1]
        return math.ceil((last_day + 1) * DAY / self.interval)

    def in_training(self, slots: Ints) -> Bools:
        return (slots >= self.days.start) & (slots < self.days.start + self.slots_through("train"))


def find_slots(table: Table, shape: Shape) -> tuple[Ints, Clock]:
    """Each row's slot. Without the option `minutes`, slots are as far apart as most times are."""
    interval = round(60 * table.options.get("minutes", 0))
    if shape.time is None:
        slots, clock = _untimed(table, shape.station, interval or _USUAL_INTERVAL)
    else:
        slots, clock = _timed(table, shape.time, shape.date, interval)
    return slots, clock._replace(days=_whole_days(table, clock, int(slots.max()) + 1))


def _untimed(table: Table, station_column: int | None, interval: int) -> tuple[Ints, Clock]:
    table.notes.append(f"no time column: assumed rows of {interval / 60:g} minutes (minutes=) from midnight")
    slots = np.arange(len(table))
    if station_column is not None:
        _, (station,) = read_labels(table, station_column, what="a station")
        return table["row"].groupby(station).cumcount().to_numpy(), Clock(0, interval)
    with_blanks = (table["position"] - table["position"].min()).to_numpy()
    if blanks := with_blanks[-1] - slots[-1]:
        # Skipping a row shifts all later times, so blank rows are gaps if the days are whole only with them.
        if (len(table) + blanks) * interval % DAY == 0 and len(table) * interval % DAY:
            return with_blanks, Clock(0, interval)
        table.notes.append(f"skipped {blanks:,} blank row(s), which take no time")
    return slots, Clock(0, interval)


def _timed(table: Table, column: int, date: int | None, interval: int) -> tuple[Ints, Clock]:
    named_unit = time_unit(table.header[column])
    _take_range_starts(table, column, are_hours=not (named_unit or interval))
    if column_key(table.header[column]) == "step":
        table.options["unit"] = STEP
    times = read_times(table, [column], [] if date is None else [date], interval)
    (seconds,) = times.seconds
    if date is not None and times.has_dates[0]:
        table.require(date, ~np.isnan(seconds) | table[column].isna().to_numpy(), "is not a date")
    table.require(column, ~np.isnan(seconds), "is not a time")
    are_counts = times.unit and not times.has_dates[0]
    # A count from 1 names the ends of its rows, so it too starts at midnight.
    starts_late = seconds.min() % DAY > 1.001 * usual_gap(seconds)
    is_time_of_day = times.unit == named_unit and (named_unit == HOUR or not interval)
    if are_counts and not (starts_late and is_time_of_day):
        table.notes.append("the times only count rows: assumed that the first is at midnight")
        seconds = seconds - seconds.min()
    # Loggers run a few seconds late, and spreadsheets round their serial numbers.
    on_the_minute = 60 * np.round(seconds / 60)
    seconds = on_the_minute if abs(seconds - on_the_minute).max() < 10 else np.round(seconds)
    interval = interval or int(usual_gap(seconds)) or _USUAL_INTERVAL
    _refuse_strays(table, column if date is None else date, seconds, interval)
    slots, excess = np.divmod((seconds - seconds.min()).astype(np.int64), interval)
    fix = ": mend it, or set minutes= or time_column="
    if interval > HOUR and set(excess.tolist()) <= {0, HOUR, interval - HOUR}:
        fix = " by an hour, as after a change to or from summer time: set minutes=60 and gaps='interpolate'"
    is_usual = excess == np.bincount(excess).argmax()
    table.require(column, is_usual, f"is off the spacing of {interval / 60:g} minutes{fix}")
    first = int(seconds.min())
    if times.marks_ends and not are_counts:
        table.notes.append("days end at 24:00, so each time was read as the end of its row")
        first -= interval
    return slots, Clock(first, interval, times.knows_midnight)


def _take_range_starts(table: Table, column: int, are_hours: bool) -> None:
    """If all times are ranges, as "00:00-00:59", "8-9" or "2024-03-11 8h-9h" are, keep where each starts."""
    if table[column].dtype.kind != "O":
        return
    texts = table.texts(column)
    ranges = [found for text in texts.values[1:] if (found := _RANGE.fullmatch(text))]
    # In "08:00-05:00" the end may be a UTC offset, which goes with many starts, or with every day's midnight.
    pairs = {(found["start"], found["end"]) for found in ranges}
    if len(ranges) < max(len(texts.values) - 1, 1) or len(pairs) >= 1.5 * len({end for _, end in pairs}):
        return
    if ranges[0]["date"] and len({start for start, _ in pairs}) == 1:
        return
    starts = [""]
    for found in ranges:
        start = re.sub(r"^(\d\d?)\.(\d\d)$", r"\1:\2", found["start"].strip())
        is_an_hour = start.isdecimal() and (are_hours or found["date"])
        starts.append((found["date"] or "") + (f"{start}:00" if is_an_hour else start))
    table.frame = table.frame.copy()
    table.frame[column] = texts.by_cell(starts)[0]


def _refuse_strays(table: Table, column: int, seconds: Floats, interval: int) -> None:
    """Refuse a few times that lie days from all the others."""
    times = np.unique(seconds)
    if len(times) > 2 and (hole := np.diff(times).max()) > max(DAY, 10 * interval):
        is_early = seconds <= times[np.diff(times).argmax()]
        is_stray = is_early if is_early.mean() < 0.5 else ~is_early
        if len(np.unique(seconds[is_stray])) <= max(1, len(times) / 20):
            table.require(column, ~is_stray, f"lies {hole / DAY:,.0f} day(s) from the other times: mend or remove it")


def _whole_days(table: Table, clock: Clock, slots: int) -> range:
    """The slots to keep: those of whole days, or all of a trace shorter than a day."""
    if slots * clock.interval < DAY:
        table.notes.append("shorter than a day, so it is one short episode")
        return range(slots)
    first = 0 if clock.first % DAY < clock.interval else math.ceil(-clock.first % DAY / clock.interval)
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
    return kept


class Readings(NamedTuple):
    """One entry per cell of load: its value (NaN if blank), and where and when it belongs."""

    load: Floats
    station: Ints
    slot: Ints
    row: Ints

    def where(self, keep: Bools) -> "Readings":
        return self if keep.all() else Readings._make(column[keep] for column in self)


class Grid:
    """`load[slot, station]` over the slots of the whole days, with NaN for a gap.

    The readings of one cell are added up. They are duplicates unless their rows differ in `part`.
    """

    def __init__(self, table: Table, labels: list[str], clock: Clock, readings: Readings, part: Ints | None) -> None:
        self._table = table
        self._labels = labels
        self._clock = clock
        days = clock.days
        size = len(days) * len(labels)
        period = f"{table.name}, from {clock.name(days.start)} to {clock.name(days.stop)},"
        ticks = size * clock.interval // math.gcd(clock.interval, STEP)
        fits(period, 32 * ticks, "check those times, or choose fewer stations with stations=")
        self._readings = readings = readings.where((readings.slot >= days.start) & (readings.slot < days.stop))
        cell = (readings.slot - days.start) * len(labels) + readings.station
        key = cell if part is None else cell * (part.max() + 1) + part[readings.row]
        # A fixed order of addition makes the sums independent of the order of the rows.
        order = np.lexsort((readings.load, key))
        order = order[~np.isnan(readings.load[order])]
        load, cell, key = readings.load[order], cell[order], key[order]
        if len(repeats := np.flatnonzero(key[1:] == key[:-1])):
            self._report_duplicates(np.sort(order[repeats[0] : repeats[0] + 2]), len(repeats))
            if table.options["duplicates"] == "mean":
                _, counts = np.unique(key, return_counts=True)
                load = load / np.repeat(counts, counts)
        totals = np.where(np.bincount(cell, minlength=size), np.bincount(cell, weights=load, minlength=size), np.nan)
        self.load = totals.reshape(len(days), -1)

    def _report_duplicates(self, pair: Ints, count: int) -> None:
        table, readings, clock = self._table, self._readings, self._clock
        what = self._name(readings.slot[pair[0]], readings.station[pair[0]])
        if table.options["duplicates"] != "error":
            table.notes.append(f"took the {table.options['duplicates']} for {count:,} duplicate(s), first {what}")
            return
        fixes = []
        lacks_dates = 0 <= clock.first < DAY and len(clock.days) * clock.interval <= DAY
        if table["sheet"].iloc[readings.row[pair]].nunique() > 1:
            fixes = [table.name_advice("station_column"), table.name_advice("date_column") if lacks_dates else ""]
        if self._may_be_clock_change(readings.slot[pair[0]]) and count <= len(readings.load) / 20:
            fixes.append("if clocks repeat that hour as summer time ends, set duplicates='mean'")
        elif lacks_dates and count >= len(readings.load) / 3:
            fixes.append("the times start anew: set time_column=0 and minutes= if one day follows another")
        elif count >= len(readings.load) / 3:
            fixes.append("if another column tells such rows apart, give it as station_column= or time_column=")
        fixes.append("mend one row, or set duplicates='mean' if the rows are copies, or 'sum' if they are parts")
        earlier, later = map(table.place, readings.row[pair])
        problem = f"a duplicate of {earlier}, for {what} ({count:,} in all)"
        raise ValueError(f"{table.name}, {later}: {problem}; {'; or else '.join(filter(None, fixes))}")

    def fill_quiet(self, recorded_slots: Ints) -> None:
        """Set missing loads to 0, as the Milan publisher omits an idle square. A time with no row stays a gap."""
        quiet = np.isnan(self.load) & np.isin(self._clock.days, recorded_slots)[:, None]
        if quiet.any():
            self.load[quiet] = 0
            cause = f"{quiet.sum():,} of {quiet.size:,} values have no record, which in this format means no activity"
            self._table.notes.append(f"{cause}: read as 0, first {self._name(*self._first(quiet))}")

    def fill_gaps(self, are_named: bool) -> None:
        """Fill the missing loads, or refuse them, as the option `gaps` says. `are_named` confirms the stations."""
        missing = np.isnan(self.load)
        if not missing.any():
            return
        table, gaps = self._table, self._table.options["gaps"]
        slot, station = self._first(missing)
        what = f"{self._name(slot, station)} ({missing.sum():,} of {missing.size:,} values are missing)"
        if not are_named:
            self._refuse_misspelt(missing, 0.5 if gaps == "error" else 0.05)
        if gaps == "error":
            raise ValueError(f"{self._where(slot, station)}: a gap, with no load for {what}; {self._advice(missing)}")
        table.notes.append(f"filled gaps by gaps={gaps!r}, first {what}")
        ends = [self._clock.slots_through(split) for split in SPLITS]
        for label, load, absent in zip(self._labels, self.load.T, missing.T, strict=True):
            if gaps == "zero":
                load[absent] = 0
            elif absent[: ends[0]].all():
                table.fail(f"station {label!r} has no load on the training days: set gaps='zero' or stations=")
            else:
                for end in reversed(ends):  # no split's gaps are filled from a later split
                    wanted, known = np.flatnonzero(absent[:end]), np.flatnonzero(~absent[:end])
                    load[wanted] = np.interp(wanted, known, load[known])

    def _refuse_misspelt(self, missing: Bools, share: float) -> None:
        """Refuse a station that has under `share` of the times, and just those that a fuller one lacks."""
        recorded = (~missing).mean(axis=0)
        rare = int(np.where(recorded > 0, recorded, 1).argmin())
        lacks_them = missing[~missing[:, rare]].all(axis=0) & (recorded + recorded[rare] > 0.9)
        if recorded[rare] < share and lacks_them.any():
            where = self._where(self._clock.days[missing[:, rare].argmin()], rare)
            problem = f"{self._labels[rare]!r} has only times that {self._labels[lacks_them.argmax()]!r} lacks"
            fix = "mend it, or list the stations in stations= and set gaps="
            raise ValueError(f"{where}: {problem}, like a typo: {fix}")

    def _advice(self, missing: Bools) -> str:
        slot, station = self._first(missing)
        if missing[:, station].all():
            return "it has none at all: list the others in stations=, or set gaps='zero'"
        if missing.all(axis=1).mean() > 0.5:
            return "most times have no row: check the dates, and minutes=, before gaps= fills them"
        if self._may_be_clock_change(slot) and missing[slot - self._clock.days.start].all():
            return "if clocks skip that hour as summer time begins, set gaps='interpolate'"
        return "set gaps='interpolate' or gaps='zero'"

    def _may_be_clock_change(self, slot: int) -> bool:
        """Most of the world's clocks change early on a Sunday, in spring or in autumn."""
        local = datetime(1970, 1, 1) + timedelta(seconds=self._clock.first + int(slot) * self._clock.interval)
        return local.isoweekday() == 7 and 1 <= local.hour <= 3 and local.month in (3, 4, 9, 10, 11)

    def days(self) -> Floats:
        """The load with shape (days, steps, stations). A step's load is the mean over the slots that it overlaps."""
        tick = math.gcd(self._clock.interval, STEP)
        ticks = np.repeat(self.load, self._clock.interval // tick, axis=0)
        steps = len(ticks) * tick // STEP
        if not steps:
            raise ValueError(f"{self._table.name} covers less than one step of {STEP // 60} minutes")
        steps_per_day = min(steps, DAY // STEP)
        days = steps // steps_per_day
        return ticks[: days * steps_per_day * STEP // tick].reshape(days, steps_per_day, STEP // tick, -1).mean(2)

    def _first(self, cells: Bools) -> tuple[int, int]:
        slot, station = divmod(int(cells.argmax()), len(self._labels))
        return self._clock.days[slot], station

    def _name(self, slot: int, station: int) -> str:
        return f"station {self._labels[station]!r} at {self._clock.name(slot)}"

    def _where(self, slot: int, station: int) -> str:
        rows = self._readings.row[(self._readings.slot == slot) & (self._readings.station == station)]
        return f"{self._table.name}, {self._table.place(rows[0])}" if len(rows) else self._table.name
