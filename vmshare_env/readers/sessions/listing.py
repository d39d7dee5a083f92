"""Stays in the lists that `Sessions` keeps, where nothing links a user to an id or to another day."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from vmshare_env.arrays import Floats, Ints
from vmshare_env.readers.sessions.layout import Layout
from vmshare_env.readers.sessions.splits import Split
from vmshare_env.readers.sessions.stays import merged, shuffled_users
from vmshare_env.readers.table import Table


def session_lists(
    table: Table, layout: Layout, split: Split, station_of_spot: Ints, offers: Mapping[int, Floats]
) -> dict[str, Any]:
    """The arguments of `Sessions` that hold the data. From here on, a user is one user's day."""
    users = split.stays.user.max() + 1
    keys, user = np.unique(split.day * users + split.stays.user, return_inverse=True)
    stays = split.stays._replace(user=user, place=station_of_spot[split.stays.place]).in_order()
    own = {}
    for column, values in offers.items():
        own[column] = values[stays.row[~stays.follow()]]
        if len(changed := stays.row[values[stays.row] != own[column][stays.user]]):
            table.doubt(
                f"a user keeps their first value of {table.title(column)} all day, but {len(np.unique(changed)):,} "
                f"row(s) give another, first {table.place(changed.min())}: set user_column=0 to count each row apart"
            )
    stays = merged(stays)

    day = keys // users
    order = shuffled_users(stays, len(keys))
    order = order[np.lexsort([*(values[order] for values in own.values()), day[order]])]
    days = len(split.days.firsts)
    # A split's users are sampled alike on each day, also those who are absent on one. They are listed with no stay.
    crowds = np.bincount(day, minlength=days) if split.groups is None else np.repeat(split.groups, days)
    adapter = np.empty(len(keys), np.int64)
    adapter[order] = np.arange(len(keys)) - day.searchsorted(day) + (crowds.cumsum() - crowds)[day]
    stays = stays.where(np.argsort(adapter[stays.user], kind="stable"))
    lists = {
        "crowds": crowds,
        "stays": np.bincount(adapter[stays.user], minlength=crowds.sum()),
        "station": stays.place,
        "start": stays.start,
        "end": stays.end,
    }
    for name, column_of_offer, absent in ("user_vms", layout.vms, 1.0), ("user_bids", layout.bid, 0.0):
        if column_of_offer is not None:
            lists[name] = np.full(crowds.sum(), absent)
            lists[name][adapter] = own[column_of_offer]
    return lists
