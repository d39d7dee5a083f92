"""What a user's functions do now. Whatever is worked out from them is kept only under this digest."""

import hashlib
from collections.abc import Callable, Iterator
from functools import lru_cache, wraps
from itertools import islice, pairwise
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np

from vmshare_env.arrays import Users
from vmshare_env.demand.base import EpisodeTables
from vmshare_env.demand.table import COLUMNS, present

if TYPE_CHECKING:
    from vmshare_env.model.scenario import Scenario

_Function = TypeVar("_Function", bound=Callable[..., Any])

_EPISODES = 4
_BOOKS_PER_EPISODE = 4


def behaviour_digest(scenario: "Scenario") -> str:
    """A hash of what the user's demand and auction give now, on a few fixed draws. It is "" if there is neither.

    It is the same in every process, and for every split. A change that shows in none of these draws is missed.
    """
    demand = scenario.demand
    if not scenario.has_user_code:
        return ""
    if demand.is_repeatable:
        days = np.resize(demand.days_of("train"), _EPISODES)
        tables = demand.draw_tables(np.arange(_EPISODES, dtype=np.uint64), days, scenario.horizon)
    if not demand.is_repeatable:  # which those draws may just have shown
        return "not repeatable"
    digest = hashlib.sha256()
    for name in COLUMNS:
        digest.update(tables.rows[name].tobytes())
    if scenario.own_auction:
        for book, supply in _auctions(scenario, tables):
            sale = scenario.own_auction.checked_sale(book, supply)
            digest.update(np.array([sale.revenue, sale.allocation.sum()]).tobytes())
    return digest.hexdigest()[:16]


def cached_by_scenario(size: int) -> Callable[[_Function], _Function]:
    """An `lru_cache` for a function whose first argument is a scenario. An entry serves only under its digest."""

    def decorate(function: _Function) -> _Function:
        @lru_cache(size)
        def cached(digest: str, *arguments: Any, **named: Any) -> Any:
            return function(*arguments, **named)

        @wraps(function)
        def look_up(scenario: "Scenario", *arguments: Any, **named: Any) -> Any:
            return cached(scenario.last_digest, scenario, *arguments, **named)

        return cast(_Function, look_up)

    return decorate


def _auctions(scenario: "Scenario", tables: EpisodeTables) -> Iterator[tuple[Users, int]]:
    """Some books that really occur in `tables`, each with a scarce, a middling and an ample supply."""
    most = scenario.network.most_held(scenario.vms)
    for first, last in pairwise(tables.bounds):
        rows = tables.rows[first:last]
        for user in islice(rows[:: max(len(rows) // _BOOKS_PER_EPISODE, 1)], _BOOKS_PER_EPISODE):
            book = present(rows, user["station"], user["start"])
            requested = int(book["vms"].sum())
            for supply in np.unique(np.minimum([1, requested // 2, requested + 1], most[user["station"]])).tolist():
                yield book, supply
