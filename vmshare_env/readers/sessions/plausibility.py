"""Warnings of a market that is implausible for its file, though each cell could be read."""

import numpy as np

from vmshare_env.readers.sessions.columns import SessionColumns
from vmshare_env.readers.sessions.splits import Split
from vmshare_env.readers.sessions.stays import Stays, overlapping
from vmshare_env.readers.table.names import DAY
from vmshare_env.readers.table.table import Table
from vmshare_env.readers.table.times import Clock

_THIN = 0.1  # of a usual day's users


def warn_of_users(table: Table, layout: SessionColumns, rows: Stays, likely: int | None) -> None:
    """Warn if the users may be others than those read. `likely` is an unused column that would fit."""
    way = table.name_advice("user_column") or "set user_column= to the users' column"
    if likely is not None:
        way = f"set user_column={table.option_for(likely)} if that names the users"
    could_be_named = likely is not None or layout.has_fixes
    if layout.user is None:
        has_others = len(layout.columns()) < np.count_nonzero(table.header) or _share_their_times(table, rows)
        if could_be_named or (layout.kind == "stays" and has_others):
            table.warn(f"no column names the user, so each row is a user of its own: {way}, or else user_column=0")
        return
    title = table.title(layout.user)
    confirm = f"{way}, or else user_column={table.option_for(layout.user)}"
    # A counter may start anew in each file. Files of one moment each list every user once, too.
    sheet = table.sheet_of_row[rows.row]
    are_snapshots = len(np.unique(rows.start)) <= sheet.max() + 1
    if could_be_named and not are_snapshots and len(np.unique(rows.user * (sheet.max() + 1) + sheet)) == len(sheet):
        table.warn(f"{title} was read as the user, but differs in every row of a file, like a counter: {confirm}")
    elif likely is not None and rows.user.min() == rows.user.max():
        table.warn(f"{title} was read as the user, but is the same in every row: {confirm}")
    elif layout.has_fixes:
        fixes = rows.in_order()
        are_elsewhere = fixes.follow()[1:] & (np.diff(fixes.start) == 0) & (np.diff(fixes.place) != 0)
        if are_elsewhere.sum() > 0.2 * len(fixes.row):
            table.warn(
                f"by {title}, users are often in two places at one time, of which one counts: "
                f"set date_column= if the times lack their dates; {confirm}"
            )


def _share_their_times(table: Table, rows: Stays) -> bool:
    """Whether the rows of each file follow one another while the files overlap, as with a file for each user."""
    if not table.name_columns():
        return False
    by_file = rows._replace(user=table.sheet_of_row[rows.row].astype(np.int64)).in_order()
    together = rows._replace(user=np.zeros_like(rows.user)).in_order()
    return bool(overlapping(together).any() and not overlapping(by_file).any())


def warn_of_losses(table: Table, rows: Stays, stays: Stays, split: Split, step: int) -> None:
    """Warn if the market holds little of the file. `rows` are in seconds, and `stays` in steps."""
    users = len(np.unique(rows.user))
    counted_users = len(np.unique(stays.user))
    counted_rows = len(np.unique(stays.row))
    kept_rows = len(np.unique(split.stays.row))
    span = max(rows.start.max(), np.median(rows.end)) - rows.start.min()
    if split.days.steps == 1 or 0 < span < step:
        table.warn(f"the trace lasts about one step of {step / 60:g} minutes: lower minutes=, or check unit=")
    elif 2 * counted_users < users:
        table.warn(
            f"{users - counted_users:,} of {users:,} users come and go within a step, and never count: "
            "lower minutes=, or check unit="
        )
    if 2 * kept_rows < counted_rows:
        table.warn(
            f"{counted_rows - kept_rows:,} of {counted_rows:,} rows lie outside the whole day(s), and were dropped: "
            "remove any row with a stray date, give whole days, or check timezone="
        )


def warn_of_thin_days(table: Table, split: Split, step: int, knows_midnight: bool) -> None:
    """Warn of days that have few users or none, as each counts as much as a full one."""
    if split.groups is not None:
        return
    firsts = split.days.firsts
    if (holes := np.diff(firsts) * step / DAY).max(initial=0) > 365:
        before = Clock(0, step, knows_midnight).name(firsts[holes.argmax()])
        table.warn(f"no user comes for {holes.max():,.0f} days after {before}: remove any row with a stray date")
    stride = split.stays.user.max(initial=0) + 1
    day_of_user = np.unique(split.day * stride + split.stays.user) // stride
    users = np.bincount(day_of_user, minlength=len(firsts))
    usual = np.median(users[day_of_user])
    if len(thin := np.flatnonzero(users <= _THIN * usual)):
        table.warn(
            f"{len(thin):,} of {len(firsts):,} days have at most {users[thin].max():,} user(s) where {usual:,.0f} are "
            f"usual, first {Clock(0, step, knows_midnight).name(firsts[thin[0]])}, yet count in full in their split: "
            "remove their rows, or mend their dates"
        )
