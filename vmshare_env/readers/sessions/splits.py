"""Which stays serve training, tuning and testing, by day or by user, and the lists that `Sessions` keeps of them."""

from typing import Any, NamedTuple

import numpy as np

from vmshare_env.arrays import Bools, Floats, Ints
from vmshare_env.demand.base import SPLITS, split_days
from vmshare_env.readers.sessions.days import Days, cut_to_days, find_days
from vmshare_env.readers.sessions.stays import Stays, merged, shuffled_users
from vmshare_env.readers.table import Table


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
