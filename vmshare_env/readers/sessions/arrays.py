"""Stays as the arrays that `Sessions` keeps, in which nothing links a user to an id or to another day."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from vmshare_env.arrays import Floats, Ints
from vmshare_env.readers.sessions.columns import SessionColumns
from vmshare_env.readers.sessions.splits import Split
from vmshare_env.readers.sessions.stays import merged, shuffled_users
from vmshare_env.readers.table.table import Table


def session_lists(
    table: Table, layout: SessionColumns, split: Split, station_of_location: Ints, offers: Mapping[int, Floats]
) -> dict[str, Any]:
    """The arguments of `Sessions` that hold the data. A user who appears on several days is a new user on each."""
    users = split.stays.user.max() + 1
    keys, user = np.unique(split.day * users + split.stays.user, return_inverse=True)
    stays = split.stays._replace(user=user, place=station_of_location[split.stays.place]).in_order()
    own = {}
    for column, values in offers.items():
        own[column] = values[stays.row[~stays.follow()]]
        if len(changed := stays.row[values[stays.row] != own[column][stays.user]]):
            table.warn(
                f"a user keeps their first value of {table.title(column)} all day, but {len(np.unique(changed)):,} "
                f"row(s) give another, first {table.place(changed.min())}: set user_column=0 to count each row apart"
            )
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
    lists = {
        "crowds": users_per_day,
        "stays": np.bincount(position[stays.user], minlength=users_per_day.sum()),
        "station": stays.place,
        "start": stays.start,
        "end": stays.end,
    }
    for name, column_of_offer, absent in ("user_vms", layout.vms, 1.0), ("user_bids", layout.bid, 0.0):
        if column_of_offer is not None:
            lists[name] = np.full(users_per_day.sum(), absent)
            lists[name][position] = own[column_of_offer]
    return lists
