"""Stays, in which each user is in one place at a time, cut into days and split for training, tuning and testing."""

import math
from typing import Any, NamedTuple

import numpy as np

from vmshare_env.arrays import Array, Bools, Floats, Ints
from vmshare_env.checks import fits
from vmshare_env.demand.base import SPLITS, split_days
from vmshare_env.readers.names import DAY, HOUR
from vmshare_env.readers.table import Table


class Stays(NamedTuple):
    """Intervals in which a user is at a place.

    `start` and `end` are in seconds until `in_steps` converts them. `row` is the table's row that a stay comes from.
    """

    user: Ints
    place: Ints
    start: Array
    end: Array
    row: Ints

    def where(self, which: Bools | Ints) -> "Stays":
        return Stays(*(column[which] for column in self))

    def in_order(self) -> "Stays":
        """By user and time. Of two that start together, the shorter comes later."""
        return self.where(np.lexsort((self.place, -self.end, self.start, self.user)))

    def follow(self) -> Bools:
        """For stays in order: whether each has the user of the one before."""
        return np.append(False, self.user[1:] == self.user[:-1])


def joined(*parts: Stays) -> Stays:
    return Stays(*map(np.concatenate, zip(*parts, strict=True)))


def overlapping(stays: Stays) -> Bools:
    """For stays in order: whether each begins before all the earlier ones of its user have ended."""
    # Ranks keep the sums exact, and lift each user's times above those of the one before.
    _, ranks = np.unique([stays.start, stays.end], return_inverse=True)
    start, end = ranks.reshape(2, -1) + stays.user * ranks.size
    return np.append(False, start[1:] < np.maximum.accumulate(end)[:-1])


def one_at_a_time(stays: Stays, overlaps: Bools) -> Stays:
    """Resolve overlaps: the stay that began last counts while it lasts, and then an earlier one resumes."""
    involved = overlaps | np.roll(overlaps, -1)
    overlapped = stays.where(involved)
    ends = overlapped.end.tolist()
    interruptions = np.roll(np.where(overlaps[involved], overlapped.start, np.inf), -1).tolist()
    pieces = []
    waiting: list[int] = []
    for stay, (now, interruption) in enumerate(zip(overlapped.start.tolist(), interruptions, strict=True)):
        waiting.append(stay)
        while waiting and now < interruption:
            until = min(ends[waiting[-1]], interruption)
            if until > now:
                pieces.append((waiting[-1], now, until))
                now = until
            if ends[waiting[-1]] <= now:
                waiting.pop()
    source, start, end = np.reshape(pieces, (-1, 3)).T
    resolved = overlapped.where(source.astype(np.int64))._replace(start=start, end=end)
    return joined(stays.where(~involved), resolved).in_order()


def in_steps(stays: Stays, step: int) -> Stays:
    """The stays in steps of `step` seconds.

    A user counts where they are as a step begins, so that short stays count in proportion to their length.
    """
    start = np.ceil(stays.start / step).astype(np.int64)
    end = np.ceil(stays.end / step).astype(np.int64)
    return stays._replace(start=start, end=end).where(end > start)


def merged(stays: Stays) -> Stays:
    """Stays in order, with one for each unbroken time in one place."""
    goes_on = stays.follow() & (stays.place == np.roll(stays.place, 1)) & (stays.start == np.roll(stays.end, 1))
    return stays.where(~goes_on)._replace(end=stays.end[~np.roll(goes_on, -1)])


def shuffled_users(stays: Stays, users: int) -> Ints:
    """The users who have stays, in an order that looks random. It depends on the stays alone, and on no id."""
    by_time = _scrambled(_scrambled(stays.start.astype(np.uint64)) + stays.end.astype(np.uint64))
    by_place = _scrambled(by_time + stays.place.astype(np.uint64))
    marks = np.zeros((2, users), np.uint64)
    np.add.at(marks[0], stays.user, by_place)
    np.add.at(marks[1], stays.user, by_time)
    present = np.flatnonzero(np.bincount(stays.user))
    return present[np.lexsort(marks[:, present])]


def _scrambled(numbers: Array) -> Array:
    """A hash of each 64-bit number."""
    for _ in range(3):
        numbers = (numbers + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        numbers ^= numbers >> np.uint64(32)
    return numbers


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


class Split(NamedTuple):
    """The stays, cut to their days and assigned to training, tuning or testing.

    A split by user lists each of `days` three times, once for each of its `groups` of users.
    """

    stays: Stays  # in the steps of their days
    day: Ints
    is_training: Bools
    days: Days
    groups: Ints | None = None  # the number of users in each
    caveat: str = ""


def split_stays(table: Table, rows: Stays, stays: Stays, step: int, knows_midnight: bool) -> Split:
    """Split the stays by day or, in a single day, by user. `rows` are in seconds, `stays` in steps."""
    trial = table.view()
    days = find_days(trial, rows, step, knows_midnight)
    users = shuffled_users(stays, rows.user.max() + 1)
    if len(days.firsts) > 1 or len(users) < len(SPLITS):
        table.notes += trial.notes
        cut, day = cut_to_days(table, stays, days)
        return Split(cut, day, np.isin(day, split_days(len(days.firsts), "train")), days)

    group = np.full(rows.user.max() + 1, len(SPLITS))
    for index, split in enumerate(SPLITS):
        group[users[split_days(len(users), split)]] = index
    training_rows = rows.where(group[rows.user] == 0)
    cut, _ = cut_to_days(table, stays, find_days(table.view(), training_rows, step, knows_midnight))
    leaves_a_split_empty = len(np.unique(group[cut.user])) < len(SPLITS)
    caveat = "Held-out users set the hours of an episode: the training users' hours would leave a split empty."
    days = find_days(table, rows if leaves_a_split_empty else training_rows, step, knows_midnight)
    cut, day = cut_to_days(table, stays, days)
    kept = (np.minimum(cut.end, days.steps) - cut.start).sum() / (stays.end - stays.start).sum()
    if kept < 1:
        table.notes.append(f"dropped the {100 * (1 - kept):.2g}% of the users' time that lies outside the day(s)")
    day += group[cut.user] * len(days.firsts)
    groups = np.bincount(group[users])
    return Split(cut, day, group[cut.user] == 0, days, groups, caveat if leaves_a_split_empty else "")


def session_lists(table: Table, split: Split, station: Ints, offers: dict[str, tuple[int, Floats]]) -> dict[str, Any]:
    """The arguments of `Sessions` that hold the data, in which nothing links a user to an id or to another day.

    `station` is that of each location. `offers` has the column and each row's value for "user_vms" and "user_bids",
    where the table has them.
    """
    users = split.stays.user.max() + 1
    keys, user = np.unique(split.day * users + split.stays.user, return_inverse=True)
    stays = split.stays._replace(user=user, place=station[split.stays.place]).in_order()
    own = {}
    for name, (column, values) in offers.items():
        own[name] = values[stays.row[~stays.follow()]]
        if len(changed := stays.row[values[stays.row] != own[name][stays.user]]):
            if "changes" not in table.options:
                fix = "set changes='first' to keep that all day, or user_column=0 to count each row apart"
                table.refuse(changed.min(), column, f"is not its user's first value of the day: {fix}")
            table.notes.append(f"a user keeps their first value of {table.title(column)} all day")
    stays = merged(stays)

    day = keys // users
    order = shuffled_users(stays, len(keys))
    order = order[np.lexsort([*(values[order] for values in own.values()), day[order]])]
    days = len(split.days.firsts)
    # A split's users are sampled alike on each day, also those who are absent on one. They are listed with no stay.
    users_per_day = np.bincount(day, minlength=days) if split.groups is None else np.repeat(split.groups, days)
    position = np.empty(len(keys), np.int64)
    position[order] = np.arange(len(keys)) - day.searchsorted(day) + (users_per_day.cumsum() - users_per_day)[day]
    stays = stays.where(np.argsort(position[stays.user], kind="stable"))
    lists = {"crowds": users_per_day, "stays": np.bincount(position[stays.user], minlength=users_per_day.sum())}
    for name, values in own.items():
        lists[name] = np.full(users_per_day.sum(), float(name == "user_vms"))
        lists[name][position] = values
    return lists | {"station": stays.place, "start": stays.start, "end": stays.end}
