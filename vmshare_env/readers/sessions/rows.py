"""A table's rows as stays, with a note on all that is dropped or assumed on the way."""

import numpy as np

from vmshare_env.arrays import Bools, Floats, Ints
from vmshare_env.checks import MAX_VMS
from vmshare_env.readers.labels import NO_LABEL, read_labels
from vmshare_env.readers.names import DAY
from vmshare_env.readers.numbers import read_numbers, require_amounts, require_whole
from vmshare_env.readers.sessions.columns import SessionColumns
from vmshare_env.readers.sessions.stays import Stays, in_steps, joined, one_at_a_time, overlapping
from vmshare_env.readers.sessions.zones import NOWHERE
from vmshare_env.readers.table import Table
from vmshare_env.readers.times import read_durations, read_times

_USUAL_GAP = 30
_MANY = 0.2  # of the rows


def read_spans(table: Table, layout: SessionColumns) -> tuple[Floats, Floats, bool]:
    """Each row's start and end in seconds, with NaN for a blank, and whether midnight is known. A fix has no length."""
    times = read_times(table, [layout.start] if layout.end is None else [layout.start, layout.end], layout.dates)
    start, end = times.seconds[0], times.seconds[-1]
    if times.unit:
        table.notes.append("the times are counts: assumed that 0 is at midnight")
    if layout.duration is not None:
        end = start + read_durations(table, layout.duration)
    elif not times.has_dates[-1] and not times.unit:
        # An earlier clock is the next day's, and one such as 33:00:00 may be over a day later.
        end = np.maximum(end, start + (end - start) % DAY)
    return start, end, times.knows_midnight


def complete_rows(table: Table, layout: SessionColumns, start: Floats, end: Floats, location: Ints) -> Stays:
    """The rows that have their times and a place, as stays."""
    user = _read_users(table, layout.user)
    is_timed = ~np.isnan(start + end)
    is_placed = (location != NOWHERE).any(axis=0)
    backwards = end < start
    if (column := layout.duration if layout.end is None else layout.end) is not None:
        if 2 * np.count_nonzero(backwards) > np.count_nonzero(is_timed):
            fix = "check start_column= and end_column=, or set duration_column= if it is a length"
            table.require(column, ~backwards, f"ends the row before its start, like most: {fix}")
        if 2 * np.count_nonzero((end == start) | (np.isnan(end) & ~np.isnan(start))) > len(table):
            fix = "name another end_column=, or set end_column=0 and duration_column=0 for position fixes"
            table.require(column, end > start, f"gives the row no length, like most: {fix}")
    _note_dropped(table, ~is_timed, "with a blank time")
    _note_dropped(table, is_timed & ~is_placed, "with a blank place, or one at 0°, 0°")
    _note_dropped(table, backwards & is_placed, "that end before they start")
    keep = is_timed & is_placed & ~backwards
    if not keep.any():
        raise ValueError(f"{table.name} has no row with both a time and a place")
    return Stays(user, location[0], start, end, np.arange(len(table))).where(keep)


def _read_users(table: Table, column: int | None) -> Ints:
    """A number for each row's user, in order of appearance, which replaces the id."""
    if column is None:
        table.notes.append("no column names the user, so each row is a user of its own")
        return np.arange(len(table))
    labels, (user,) = read_labels(table, column)
    unnamed = np.flatnonzero(user == NO_LABEL)
    table.note_count(len(unnamed), "{} row(s) name no user, so each is a user of its own")
    user[unnamed] = len(labels) + np.arange(len(unnamed))
    return table["row"].groupby(user, sort=False).ngroup().to_numpy()


def _note_dropped(table: Table, dropped: Bools, why: str) -> None:
    if dropped.any():
        table.notes.append(f"dropped {dropped.sum():,} row(s) {why}, first {table.place(int(dropped.argmax()))}")


def from_fixes(table: Table, fixes: Stays, gap: float | None, step: int) -> Stays:
    """Position fixes as stays, each until its user's next fix but for at most `gap` minutes."""
    longest = 60 * (gap or _USUAL_GAP)
    fixes = fixes.in_order()
    are_elsewhere = fixes.follow()[1:] & (np.diff(fixes.start) == 0) & (np.diff(fixes.place) != 0)
    _refuse_if_many(table, fixes.row[1:][are_elsewhere], len(fixes.row))
    table.notes.append(f"assumed: a user stays until their next fix, but at most {longest / 60:g} minutes (gap=)")
    next_start = np.roll(np.where(fixes.follow(), fixes.start, fixes.start.max() + step), -1)
    end = np.minimum(fixes.start + longest, next_start)
    if gap is None and len(waits := np.diff(fixes.start, prepend=0)[fixes.follow()]):
        usual = np.median(waits)
        after_last = (end - fixes.start)[~np.roll(fixes.follow(), -1)].sum()
        if usual > longest or (after_last > 2 * waits.sum() and 0 < 10 * usual <= longest):
            apart = f"a user's fixes are usually {usual / 60:,.3g} minutes apart, so the default of {_USUAL_GAP}"
            table.fail(f"{apart} would decide how long users stay: set gap= to the minutes that a fix holds")
    return fixes._replace(end=end)


def as_steps(table: Table, rows: Stays, destination: Ints | None, step: int) -> Stays:
    """The rows as stays in steps, with each user in one place at a time. Trips have a `destination`."""
    stays = rows
    if destination is not None:
        table.notes.append("assumed: a user is at a trip's origin for its first half, and then at its destination")
        middle = (rows.start + rows.end) / 2
        stays = joined(rows._replace(end=middle), rows._replace(start=middle, place=destination[rows.row]))
        table.note_count(np.count_nonzero(stays.place == NOWHERE), "dropped the half of {} trip(s) that has no place")
    stays = stays.where((stays.place != NOWHERE) & (stays.end > stays.start)).in_order()
    if len(stays.row) and (overlaps := overlapping(stays)).any():
        later = np.unique(stays.row[overlaps])
        _refuse_if_many(table, later, len(rows.row))
        text = f"{len(later):,} row(s) overlap an earlier one of their user, first {table.place(later[0])}"
        table.notes.append(f"{text}: the later counts while it lasts")
        stays = one_at_a_time(stays, overlaps)
    stays = in_steps(stays, step)
    if not len(stays.row):
        raise ValueError(f"{table.name} has no row that lasts until a step begins: check its times, or lower minutes=")
    if uncounted := len(rows.row) - len(np.unique(stays.row)):
        table.notes.append(f"a user counts where they are as a step begins, so {uncounted:,} row(s) count at none")
    return stays


def _refuse_if_many(table: Table, clashing_rows: Ints, rows: int) -> None:
    """Refuse users who are often in two places at once, unless an option has named their column."""
    if len(clashing_rows) > _MANY * rows and table.is_open("user"):
        fixes = ["set user_column= to the users' column for the later row to count, or user_column=0 to count both"]
        fixes += filter(None, map(table.name_advice, ("user_column", "date_column")))
        problem = f"the row overlaps another of its user, like {len(clashing_rows):,} of {rows:,}"
        raise ValueError(f"{table.name}, {table.place(clashing_rows.min())}: {problem}: {'; '.join(fixes)}")


def read_offers(table: Table, layout: SessionColumns, rows: Stays) -> dict[str, tuple[int, Floats]]:
    """The column and each row's value of "user_vms" and "user_bids", if any. A blank takes its user's earliest."""
    import pandas as pd

    columns = {name: one for name, one in (("user_vms", layout.vms), ("user_bids", layout.bid)) if one is not None}
    offers = dict(zip(columns.values(), read_numbers(table, list(columns.values()), money=layout.bid), strict=True))
    rows = rows.in_order() if offers else rows
    for column, values in offers.items():
        if column == layout.vms:
            require_whole(table, column, np.nan_to_num(values, nan=1), 1, MAX_VMS)
        else:
            require_amounts(table, column, values, "a bid")
        own = pd.Series(values[rows.row])
        values[rows.row] = own.fillna(own.groupby(rows.user).transform("first"))
        if len(unknown := rows.row[np.isnan(values[rows.row])]):
            table.refuse(unknown.min(), column, "is all that its user has there: fill it, or set bids= or requests=")
    return {name: (column, offers[column]) for name, column in columns.items()}
