"""The days of a trace of sessions, and its stays cut to them."""

import math
from typing import NamedTuple

import numpy as np

from vmshare_env.arrays import Bools, Floats, Ints
from vmshare_env.checks import fits
from vmshare_env.readers.names import DAY, HOUR
from vmshare_env.readers.sessions.stays import Stays
from vmshare_env.readers.table import Table

_STRAY = 0.02  # the share of a usual day's rows below which a day at either end only holds strays
_STRAGGLERS = 0.2  # likewise for a day on which no row begins, or which lies apart from the full days
_MISSED_SHARE = 0.02
_MISSED_ROWS = 10  # fewer could be missing by chance


class Days(NamedTuple):
    """The days of a trace, each `steps` long."""

    firsts: Ints  # the step at which each begins
    steps: int


def find_days(table: Table, rows: Stays, step: int, knows_midnight: bool) -> Days:
    """The days that the trace covers. The times of `rows`, and `step`, are in seconds."""
    first = math.ceil(rows.start.min() / step)
    span = math.ceil(rows.end.max() / step) - first
    steps = DAY // step
    fills_a_date = span * step > DAY - HOUR and first % steps + span <= steps
    if span <= steps and not (knows_midnight and fills_a_date):
        table.notes.append("the trace lasts no more than a day, which starts at its first time")
        return Days(np.array([first]), max(span, 1))
    origin = 0
    if not knows_midnight:
        origin = math.floor(rows.start.min() / step)
        table.notes.append("epoch times name no zone, so days start at the first time (timezone= changes that)")
    dates = _whole_days(table, rows.start - origin * step, rows.end - origin * step)
    if not len(dates):
        table.notes.append("no day runs from midnight to midnight, so the day starts at the first time")
        return Days(np.array([first]), steps)
    return Days(origin + dates * steps, steps)


def _whole_days(table: Table, start: Floats, end: Floats) -> Ints:
    """The numbers of the days that have users, without an incomplete first or last one."""
    date = (start // DAY).astype(np.int64)
    # A day on which nothing begins counts only if the trace outlasts it.
    dates = np.arange(date.min(), max(date.max() + 1, end.max() // DAY), dtype=np.int64)
    begun = np.sort(start).searchsorted((dates + 1) * DAY)
    present = begun - np.sort(end).searchsorted(dates * DAY, "right")
    usual = present[int(np.median(date)) - dates[0]]
    begins = np.diff(begun, prepend=0) > 0
    is_thin = present <= _STRAGGLERS * usual
    run = np.cumsum(~begins)  # the same for days that follow one another with rows of their own
    joins_full_day = begins & np.isin(run, run[begins & ~is_thin])
    stragglers = is_thin & (present > 0) & ~joins_full_day
    table.note_count(stragglers.sum(), "dropped {} day(s) that hold only a few stragglers")
    present[stragglers] = 0
    busy = np.flatnonzero(present >= max(_STRAY * usual, 1))
    first, last = busy[0], busy[-1]
    if _starts_late(date == dates[first], start % DAY, len(busy)):
        first += 1
    if _starts_late(date == dates[last], -(start % DAY), len(busy)):
        last -= 1
    if first > last:
        return dates[:0]
    is_outside = (date < dates[first]) | (date > dates[last])
    table.note_count(is_outside.sum(), "dropped incomplete days at the ends, on which {} row(s) begin")
    has_users = present[first : last + 1] > 0
    table.note_count(np.count_nonzero(~has_users), "skipped {} day(s) with no user")
    return dates[first : last + 1][has_users]


def _starts_late(is_on_day: Bools, clock: Floats, days: int) -> bool:
    """Whether many rows of the other days begin earlier in the day than this day's first.

    With `clock` negated, it tells whether the day ends early.
    """
    others = clock[~is_on_day]
    missed = np.count_nonzero(others < clock[is_on_day].min()) if is_on_day.any() else 0
    return bool(missed > _MISSED_SHARE * len(others) and missed >= _MISSED_ROWS * max(days - 1, 1))


def cut_to_days(table: Table, stays: Stays, days: Days) -> tuple[Stays, Ints]:
    """The stays cut into one piece for each day, in steps from that day's start, and each piece's day."""
    first = (days.firsts + days.steps).searchsorted(stays.start, "right")
    pieces = np.maximum(days.firsts.searchsorted(stays.end) - first, 0)
    fits(f"the stays of {table.name}, day by day,", 128 * int(pieces.sum()), "check the longest of them")
    day = np.arange(pieces.sum()) + np.repeat(first - (pieces.cumsum() - pieces), pieces)
    cut = stays.where(np.repeat(np.arange(len(pieces)), pieces))
    start = np.maximum(cut.start - days.firsts[day], 0)
    end = np.minimum(cut.end - days.firsts[day], days.steps + 1)
    return cut._replace(start=start, end=end), day
