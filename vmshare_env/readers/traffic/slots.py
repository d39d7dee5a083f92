"""A trace's times as evenly spaced slots, and the whole days among them."""

import math
import re
from typing import NamedTuple

import numpy as np

from vmshare_env.arrays import Bools, Floats, Ints
from vmshare_env.demand.base import split_days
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
