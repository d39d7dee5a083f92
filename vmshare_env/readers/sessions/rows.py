"""A table's rows as stays, with a note on all that is dropped or assumed on the way."""

import numpy as np

from vmshare_env.arrays import Bools, Floats, Ints
from vmshare_env.checks import MAX_VMS
from vmshare_env.readers.cells import distinct, has_spelling_variants
from vmshare_env.readers.sessions.columns import SessionColumns
from vmshare_env.readers.sessions.locations import NOWHERE
from vmshare_env.readers.sessions.row_times import RowTimes
from vmshare_env.readers.sessions.stays import Stays, joined, one_at_a_time, overlapping
from vmshare_env.readers.table.names import DAY
from vmshare_env.readers.table.numbers import read_numbers, require_amounts, require_whole, strip_currency
from vmshare_env.readers.table.table import Table

_USUAL_GAP = 30
_MANY_DROPPED = 0.2


def read_users(table: Table, layout: SessionColumns, is_confirmed: bool) -> Ints:
    """A number for each row's user, which replaces the id. `is_confirmed` says that `user_column` was set."""
    if layout.user is None:
        table.notes.append("no column names the user, so each row is a user of its own")
        return np.arange(len(table))
    ids, user = distinct(table.ids(table[layout.user]))
    if not is_confirmed and has_spelling_variants(ids):
        table.warn(
            f"some users in {table.title(layout.user)} differ only in spelling, and are kept apart: "
            "spell each one way, or set user_column= to confirm"
        )
    unnamed = np.flatnonzero(table[layout.user] == "")
    if len(unnamed):
        table.notes.append(f"{len(unnamed):,} row(s) name no user, so each is a user of its own")
        user[unnamed] = user.max() + 1 + np.arange(len(unnamed))
    return user


def complete_rows(table: Table, layout: SessionColumns, user: Ints, times: RowTimes, location: Ints) -> Stays:
    """The rows that have their times and a place, as stays. A position fix has no length yet."""
    start = times.start
    end = start if times.end is None else times.end
    is_timed = ~np.isnan(start + end)
    is_placed = (location != NOWHERE).any(axis=0)
    backwards = end < start
    _report_dropped(table, ~is_timed, "with a blank time", is_usual=False)
    _report_dropped(table, is_timed & ~is_placed, "with a blank place, or one at 0°, 0°", is_usual=True)
    if 2 * np.count_nonzero(backwards) > np.count_nonzero(is_timed):
        column = next(column for column in (layout.end, layout.duration) if column is not None)
        fix = "check start_column= and end_column=, or set duration_column= if it is a length"
        table.refuse(int(backwards.argmax()), column, f"ends the row before its start, like most: {fix}")
    _report_dropped(table, backwards & is_placed, "that end before they start", is_usual=False)
    if times.end is not None and 2 * np.count_nonzero(end == start) > len(table):
        table.warn("most rows end as they start, and so never count: check end_column=, or set it to 0 for fixes")
    keep = is_timed & is_placed & ~backwards
    if not keep.any():
        raise ValueError(f"{table.name} has no row with both a time and a place")
    return Stays(user, location[0], start, end, np.arange(len(table))).where(keep)


def _report_dropped(table: Table, dropped: Bools, why: str, is_usual: bool) -> None:
    if not dropped.any():
        return
    text = f"dropped {np.count_nonzero(dropped):,} row(s) {why}, first {table.place(int(dropped.argmax()))}"
    if is_usual and dropped.mean() <= _MANY_DROPPED:
        table.notes.append(text)
    else:
        table.warn(f"{text}: mend or remove them")


def from_fixes(table: Table, fixes: Stays, gap: float | None, step: int) -> Stays:
    """Position fixes as stays, each until its user's next fix but for at most `gap` minutes."""
    longest = 60 * (gap or _USUAL_GAP)
    fixes = fixes.in_order()
    table.notes.append(f"assumed: a user stays until their next fix, but at most {longest / 60:g} minutes (gap=)")
    waits = np.diff(fixes.start, prepend=0)[fixes.follow()]
    if gap is None and len(waits) and np.median(waits) > longest:
        table.warn(
            f"a user's fixes are usually {np.median(waits) / 60:,.0f} minutes apart, so users are mostly absent: "
            "set gap= to the minutes that a fix holds"
        )
    trace_end = fixes.start.max() + step
    next_start = np.roll(np.where(fixes.follow(), fixes.start, trace_end), -1)
    end = np.minimum(fixes.start + longest, next_start)
    held = (end - fixes.start)[~np.roll(fixes.follow(), -1)].sum()  # after each user's last fix
    if gap is None and len(waits) and held > 2 * waits.sum() and 0 < 10 * np.median(waits) <= longest:
        table.warn(
            f"users stay up to {_USUAL_GAP} minutes after their last fix, far longer than the file follows them: "
            f"set gap= to the minutes that a fix holds, such as {np.median(waits) / 60:.3g}"
        )
    return fixes._replace(end=end)


def from_trips(table: Table, trips: Stays, destination: Ints) -> Stays:
    """Trips as two stays each: the first half at the origin, and the second at the destination."""
    table.notes.append("assumed: a user is at a trip's origin for its first half, and then at its destination")
    middle = (trips.start + trips.end) / 2
    stays = joined(trips._replace(end=middle), trips._replace(start=middle, place=destination[trips.row]))
    if lost := np.count_nonzero(stays.place == NOWHERE):
        text = f"dropped the half of {lost:,} trip(s) that has no place"
        if 2 * lost > len(trips.row):
            table.warn(f"{text}: check station_column= and destination_column=, or set the latter to 0")
        else:
            table.notes.append(text)
    return stays.where(stays.place != NOWHERE)


def without_overlaps(table: Table, stays: Stays, is_confirmed: bool) -> Stays:
    """The stays with each user in one place at a time, and a note or a warning if any overlapped."""
    stays = stays.in_order()
    overlaps = overlapping(stays)
    if not overlaps.any():
        return stays
    rows = np.unique(stays.row[overlaps])
    text = f"{len(rows):,} row(s) overlap an earlier one of their user, first {table.place(rows[0])}"
    if is_confirmed:
        table.notes.append(f"{text}: the later counts while it lasts")
    else:
        fixes = ["set user_column= to confirm, or to 0 to count both", table.name_advice("user_column")]
        if stays.start.max() <= DAY:
            fixes.append(table.name_advice("date_column") or "set date_column= if the times lack their dates")
        table.warn(f"{text}, and the later counts while it lasts: {'; '.join(filter(None, fixes))}")
    return one_at_a_time(stays, overlaps)


def read_offers(table: Table, layout: SessionColumns, rows: Stays, decimal: str | None) -> dict[int, Floats]:
    """By column, the VMs and the bid of each row, where the table has them. A blank takes its user's earliest."""
    columns = [column for column in (layout.vms, layout.bid) if column is not None]
    if not columns:
        return {}
    if layout.bid is not None:
        strip_currency(table, layout.bid)
    offers = dict(zip(columns, read_numbers(table, columns, decimal, alike=False), strict=True))
    rows = rows.in_order()
    for column, values in offers.items():
        if column == layout.vms:
            require_whole(table, column, np.nan_to_num(values, nan=1), 1, MAX_VMS)
        else:
            require_amounts(table, column, values, "a bid")
        is_blank = np.isnan(values[rows.row])
        users, first = np.unique(rows.user[~is_blank], return_index=True)
        earliest = np.full(rows.user.max() + 1, np.nan)
        earliest[users] = values[rows.row[~is_blank][first]]
        values[rows.row[is_blank]] = earliest[rows.user[is_blank]]
        if len(unknown := rows.row[np.isnan(values[rows.row])]):
            table.refuse(unknown.min(), column, "is all that its user has there: fill it, or set bids= or requests=")
    return offers
