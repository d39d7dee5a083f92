"""Rows as stays, in which each user is in one place at a time."""

from typing import NamedTuple

import numpy as np

from vmshare_env.arrays import Array, Bools, Ints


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
