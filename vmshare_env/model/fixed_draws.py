"""A hash of what a demand and a user's auction give on a few fixed draws."""

import hashlib
from collections.abc import Iterator
from itertools import islice, pairwise

import numpy as np

from vmshare_env.arrays import Ints, Users
from vmshare_env.demand.base import Demand, EpisodeTables, require_repeated
from vmshare_env.demand.table import COLUMNS, present
from vmshare_env.model.own_auction import OwnAuction

_EPISODES = 4
_BOOKS_PER_EPISODE = 4


def digest_of_draws(demand: Demand, auction: OwnAuction | None, horizon: int, most: Ints) -> str:
    """Hash some training episodes, and some sales in them. `most` is the largest supply at each station."""
    keys = np.arange(_EPISODES, dtype=np.uint64)
    days = np.resize(demand.days_of("train"), _EPISODES)
    tables = demand.draw_tables(keys, days, horizon)
    if demand.is_user_code and type(demand) is not Demand:  # a function is checked as it draws, but a subclass is not
        require_repeated(tables.rows, demand.draw_tables(keys, days, horizon).rows)
    digest = hashlib.sha256()
    for name in COLUMNS:
        digest.update(tables.rows[name].tobytes())
    if auction:
        for book, supply in _auctions(tables, most):
            sale = auction.checked_sale(book, supply)
            digest.update(np.array([sale.revenue, sale.allocation.sum()]).tobytes())
    return digest.hexdigest()[:16]


def _auctions(tables: EpisodeTables, most: Ints) -> Iterator[tuple[Users, int]]:
    """Some books that really occur in `tables`, each with a scarce, a middling and an ample supply."""
    for first, last in pairwise(tables.bounds):
        rows = tables.rows[first:last]
        for user in islice(rows[:: max(len(rows) // _BOOKS_PER_EPISODE, 1)], _BOOKS_PER_EPISODE):
            book = present(rows, user["station"], user["start"])
            requested = int(book["vms"].sum())
            for supply in np.unique(np.minimum([1, requested // 2, requested + 1], most[user["station"]])).tolist():
                yield book, supply
