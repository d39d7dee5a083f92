"""A user's auction function, validated and cached, and a hash of what a user's functions give on fixed draws."""

import hashlib
import inspect
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import islice, pairwise
from typing import Any

import numpy as np

from vmshare_env.arrays import Floats, Ints, Users
from vmshare_env.auctions import Sale
from vmshare_env.checks import MAX_MONEY
from vmshare_env.demand.base import Demand, EpisodeTables, require_repeated
from vmshare_env.demand.table import COLUMNS, present

_MOST_KEPT = 2**22  # outcomes and bids, of about 100 bytes each
_FIRST_REPEATED = 16  # books, whose sales are repeated to see that they are the same; later, one in `_REPEAT_EVERY`
_REPEAT_EVERY = 32
_ADVICE = (
    "it must be deterministic, and keep no state between calls. "
    'For PUFF, write auction="puff". Otherwise seed its draws by its input, as in '
    "rng = np.random.default_rng([supply, *bids.view(np.uint64)])"
)


class OwnAuction:
    """Wraps `rule(vms, bids, supply)`, which must be deterministic and return a `Sale`."""

    def __init__(self, rule: Callable[..., Any]) -> None:
        self.name = getattr(getattr(rule, "func", rule), "__name__", type(rule).__name__)
        try:
            inspect.signature(rule).bind(None, None, None)
        except TypeError as error:
            raise ValueError(f"auction must take (vms, bids, supply), but {self.name} does not: {error}") from None
        self._rule = rule
        self._outcomes: dict[bytes, dict[int, tuple[float, int, float]]] = {}
        self._kept = 0
        self._books = 0
        self._lock = threading.RLock()  # the rule need not be safe for threads

    def outcomes(self, book: Users, supplies: Iterable[int]) -> Floats:
        """Three rows: the revenue, VMs sold and surplus at each supply. `book` is the users present, in table order."""
        with self._lock:
            if self._kept > _MOST_KEPT:
                self.forget()
            known = self._outcomes.setdefault(book["vms"].tobytes() + book["bid"].tobytes(), {})
            self._kept += 0 if known else len(book)
            supplies = list(supplies)
            new = {supply: self.sale(book, supply) for supply in dict.fromkeys(supplies) if supply not in known}
            if new and len(book):
                if self._books < _FIRST_REPEATED or self._books % _REPEAT_EVERY == 0:
                    self._repeat(book, new)
                self._books += 1
            known.update({supply: _outcome(sale, book) for supply, sale in new.items()})
            self._kept += len(new)
            return np.array([known[supply] for supply in supplies]).T

    def forget(self) -> None:
        """Drop the cached outcomes, since the rule may have changed."""
        with self._lock:
            self._outcomes.clear()
            self._kept = 0

    def checked_sale(self, book: Users, supply: int) -> Sale:
        """A sale that is made afresh. A rule that has not yet been tried much must give it twice."""
        sale = self.sale(book, supply)
        if self._books < _FIRST_REPEATED:
            self._repeat(book, {supply: sale})
        return sale

    def _repeat(self, book: Users, sales: Mapping[int, Sale]) -> None:
        """Ask for each sale again, backwards and then forwards, so that a memory of the last call shows too."""
        for supply in [*reversed(list(sales)), *sales]:
            again = self.sale(book, supply)
            if again.revenue != sales[supply].revenue or (again.allocation != sales[supply].allocation).any():
                raise ValueError(f"{self._call_text(book, supply)} gave two results for the same users; {_ADVICE}")

    def sale(self, book: Users, supply: int) -> Sale:
        vms = book["vms"].astype(np.int64)
        with self._lock:
            returned = self._rule(vms.copy(), book["bid"].copy(), supply)  # copies, which the rule may sort or change
            try:
                return _checked(returned, vms, supply)
            except ValueError as error:
                raise ValueError(f"{self._call_text(book, supply)} {error}") from None

    def _call_text(self, book: Users, supply: int) -> str:
        users = f"vms={book['vms'].tolist()!s:.80}, bids={book['bid'].tolist()!s:.80}"
        return f"the auction {self.name}({users}, supply={supply})"


def _outcome(sale: Sale, book: Users) -> tuple[float, int, float]:
    return sale.revenue, int(sale.allocation.sum()), float(book["bid"].dot(sale.allocation) - sale.payments.sum())


def _checked(returned: Any, vms: Ints, supply: int) -> Sale:
    try:
        price = float(returned.price)
        revenue = float(returned.revenue)
        allocation = np.asarray(returned.allocation, np.float64)
        payments = np.array(returned.payments, np.float64)
    except (AttributeError, TypeError, ValueError):
        raise ValueError(f"must return a Sale, such as Sale.at(price, allocation), not {returned!r:.80}") from None
    for name, values in ("allocation", allocation), ("payments", payments):
        if values.shape != vms.shape:
            raise ValueError(f"must give {name} an entry for each of the {len(vms)} users, not shape {values.shape}")
    for name, value in ("price", price), ("revenue", revenue), ("payments", np.abs(payments).sum()):
        if not abs(value) <= MAX_MONEY:
            raise ValueError(f"gave {value} as its {name}")
    if not ((allocation >= 0) & (allocation <= vms) & (allocation == np.floor(allocation))).all():
        raise ValueError(f"must allocate each user a whole number from 0 to their request, not {allocation!s:.80}")
    if allocation.sum() > supply:
        raise ValueError(f"allocated {allocation.sum():g} VMs, more than the supply")
    return Sale(price, revenue, allocation.astype(np.int64), payments)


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
