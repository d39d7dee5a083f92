"""A user's auction function, with its results validated and cached."""

import inspect
import threading
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from vmshare_env.arrays import Floats, Ints, Users
from vmshare_env.auctions import Sale
from vmshare_env.checks import MAX_MONEY

_MOST_KEPT = 2**22  # outcomes and bids, of about 100 bytes each


class OwnAuction:
    """Wraps `rule(vms, bids, supply)`, which must be deterministic and return a `Sale`."""

    def __init__(self, rule: Callable[..., Any]) -> None:
        self.name = getattr(getattr(rule, "func", rule), "__name__", type(rule).__name__)
        try:
            inspect.signature(rule).bind(None, None, None)
        except TypeError as error:
            raise ValueError(f"auction must take (vms, bids, supply), but {self.name} does not: {error}") from None
        self._rule = rule
        self._outcomes: dict[bytes, dict[int, tuple[float, int]]] = {}
        self._kept = 0
        self._is_tried = False
        self._lock = threading.Lock()  # the rule need not be safe for threads

    def outcomes(self, book: Users, supplies: Iterable[int]) -> Floats:
        """Two rows: the revenue at each supply, and the VMs sold. `book` holds the users present, in table order."""
        with self._lock:
            if self._kept > _MOST_KEPT:
                self._outcomes.clear()
                self._kept = 0
            known = self._outcomes.setdefault(book["vms"].tobytes() + book["bid"].tobytes(), {})
            self._kept += 0 if known else len(book)
            found = []
            for supply in supplies:
                if supply not in known:
                    sale = self._sale(book, supply)
                    known[supply] = sale.revenue, int(sale.allocation.sum())
                    self._kept += 1
                found.append(known[supply])
        return np.array(found).T

    def sale(self, book: Users, supply: int) -> Sale:
        with self._lock:
            return self._sale(book, supply)

    def _sale(self, book: Users, supply: int) -> Sale:
        vms = book["vms"].astype(np.int64)
        # Copies, which the rule may sort or change.
        returned = self._rule(vms.copy(), book["bid"].copy(), supply)
        try:
            sale = _checked(returned, vms, supply)
            if not self._is_tried and sale.revenue and len(book) > 1:
                self._is_tried = True
                if self._rule(vms.copy(), book["bid"].copy(), supply).revenue != sale.revenue:
                    raise ValueError("gave two revenues for the same users; it must be deterministic")
        except ValueError as error:
            call = f"{self.name}(vms={vms.tolist()!s:.80}, bids={book['bid'].tolist()!s:.80}, supply={supply})"
            raise ValueError(f"the auction {call} {error}") from None
        return sale


def _checked(returned: Any, vms: Ints, supply: int) -> Sale:
    try:
        price = float(returned.price)
        revenue = float(returned.revenue)
        allocation = np.asarray(returned.allocation, np.float64)
        payments = np.asarray(returned.payments, np.float64)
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
