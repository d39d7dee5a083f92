"""Which stays serve training, tuning and testing: by day, or in a short trace by user."""

from typing import NamedTuple

import numpy as np

from vmshare_env.arrays import Bools, Ints
from vmshare_env.demand.base import SPLITS, split_days
from vmshare_env.readers.sessions.days import Days, cut_to_days, find_days
from vmshare_env.readers.sessions.stays import Stays, shuffled_users
from vmshare_env.readers.table.table import Table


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
    trial = table.scratch()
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
    cut, _ = cut_to_days(table, stays, find_days(table.scratch(), training_rows, step, knows_midnight))
    leaves_a_split_empty = len(np.unique(group[cut.user])) < len(SPLITS)
    caveat = "Held-out users set the hours of an episode: the training users' hours would leave a split empty."
    days = find_days(table, rows if leaves_a_split_empty else training_rows, step, knows_midnight)
    cut, day = cut_to_days(table, stays, days)
    kept = (np.minimum(cut.end, days.steps) - cut.start).sum() / (stays.end - stays.start).sum()
    if kept < 1:
        table.notes.append(f"dropped the {100 * (1 - kept):.2g}% of the users' time that lies outside the day(s)")
    return Split(
        stays=cut,
        day=group[cut.user] * len(days.firsts) + day,
        is_training=group[cut.user] == 0,
        days=days,
        groups=np.bincount(group[users]),
        caveat=caveat if leaves_a_split_empty else "",
    )
