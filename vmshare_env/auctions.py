"""The paper's auctions in plain Python. The compiled step is tested against them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from vmshare_env.arrays import Floats, Ints
from vmshare_env.checks import amounts, counts, number, whole

# In floats R / n can round above the very bid that made R, so money is compared with this relative slack.
TOLERANCE = 1e-12


class Traits(NamedTuple):
    """What may be assumed of an auction's revenue curves."""

    never_falls: bool  # one more VM never lowers the revenue
    is_redrawn: bool  # the curve changes at every step, even if the users do not
    levels_off: bool = True  # VMs beyond those requested change nothing


AUCTIONS = {
    "opa": Traits(never_falls=True, is_redrawn=False),
    "puff": Traits(never_falls=False, is_redrawn=True),
    "uniform": Traits(never_falls=True, is_redrawn=False),
}
OWN_TRAITS = Traits(never_falls=False, is_redrawn=False, levels_off=False)  # of a user's function


@dataclass(frozen=True, eq=False)
class Sale:
    """The outcome of one auction.

    Attributes:
        price: per VM. PUFF's two halves can sell at two prices; it then reports their mean over the VMs sold.
        revenue: what the station earns, in the bids' unit of money.
        allocation: the VMs that each user gets, of shape (users,), in the order given.
        payments: what each user pays in all, of shape (users,).
    """

    price: float
    revenue: float
    allocation: Ints
    payments: Floats

    @classmethod
    def at(cls, price: float, allocation: ArrayLike) -> "Sale":
        """Build a sale at a single price.

        Args:
            price: what every user pays per VM.
            allocation: the VMs that each user gets, of shape (users,).

        Returns:
            The `Sale`, with its revenue and payments worked out.
        """
        allocation = np.asarray(allocation)
        return cls(price, price * allocation.sum().item(), allocation, price * allocation)


def uniform(vms: ArrayLike, bids: ArrayLike, supply: int, price: float) -> Sale:
    """Post a fixed price: the users who bid at least that are served in the order given.

    Args:
        vms: the VMs that each user requests, of shape (users,).
        bids: what each user offers per VM, of shape (users,).
        supply: the VMs that the station holds.
        price: the posted price per VM.

    Returns:
        The `Sale`, with the users in the order given.

    Raises:
        ValueError: if a number is negative or not finite, a count is not whole, or the shapes differ.
    """
    vms, bids, supply = _market(vms, bids, supply)
    price = number("price", price)
    return _sell(vms * (bids >= price), supply, price)


def opa(vms: ArrayLike, bids: ArrayLike, supply: int) -> Sale:
    """The paper's Algorithm 1, OPA: sell at the one price, among the bids, that earns most.

    Of two prices that earn the same, it takes the lower, which serves more. Users who bid at least the price are
    served in the order given.

    Args:
        vms: the VMs that each user requests, of shape (users,).
        bids: what each user offers per VM, of shape (users,).
        supply: the VMs that the station holds.

    Returns:
        The `Sale`, with the users in the order given.

    Raises:
        ValueError: if a number is negative or not finite, a count is not whole, or the shapes differ.
    """
    vms, bids, supply = _market(vms, bids, supply)
    offers, demand = _demand_curve(vms, bids, supply)
    if not demand.any():
        return _sell(vms, 0, 0.0)
    earnings = offers * demand
    price = offers[earnings >= earnings.max() * (1 - TOLERANCE)].min().item()
    return _sell(vms * (bids >= price), supply, price)


def icat(vms: ArrayLike, bids: ArrayLike, supply: int, target: float) -> Sale:
    """Algorithm 2, iCAT: share the cost of `target` among the users who can afford their share.

    Args:
        vms: the VMs that each user requests, of shape (users,).
        bids: what each user offers per VM, of shape (users,).
        supply: the VMs that the station holds.
        target: the revenue to raise. If no group of users can afford it, nothing is sold.

    Returns:
        The `Sale`, with the users in the order given.

    Raises:
        ValueError: if a number is negative or not finite, a count is not whole, or the shapes differ.
    """
    vms, bids, supply = _market(vms, bids, supply)
    target = number("target", target)
    offers, demand = _demand_curve(vms, bids, supply)
    shares = target / np.maximum(demand, 1)
    can_afford = (demand > 0) & (offers >= shares * (1 - TOLERANCE))
    if not can_afford.any():
        return _sell(vms, 0, 0.0)
    # Dropping those who cannot afford their share, until all can, leaves the largest such group of top bidders.
    last = np.flatnonzero(can_afford)[-1]
    return _sell(vms * (bids >= offers[last]), supply, min(shares.item(last), offers.item(last)))


def puff(vms: ArrayLike, bids: ArrayLike, supply: int, rng: int | np.random.Generator | None = None) -> Sale:
    """Algorithm 3, PUFF: split the users at random; each half must raise what OPA would earn from the other.

    Args:
        vms: the VMs that each user requests, of shape (users,).
        bids: what each user offers per VM, of shape (users,).
        supply: the VMs that the station holds.
        rng: a seed or a generator for the split.

    Returns:
        The `Sale`, with the users in the order given.

    Raises:
        ValueError: if a number is negative or not finite, a count is not whole, or the shapes differ.
    """
    vms, bids, supply = _market(vms, bids, supply)
    users = np.random.default_rng(rng).permutation(np.flatnonzero(vms))
    return puff_with_halves(vms, bids, supply, users[: len(users) // 2], users[len(users) // 2 :])


def puff_with_halves(vms: Ints, bids: Floats, supply: int, first: Ints, second: Ints) -> Sale:
    """PUFF after its coin flips: `first` and `second` index the users of S1 and S2."""
    is_short = vms.sum() > supply
    supply_1 = supply // 2 if is_short else supply
    supply_2 = supply - supply_1 if is_short else supply
    revenue_1 = opa(vms[first], bids[first], supply_1).revenue
    revenue_2 = opa(vms[second], bids[second], supply_2).revenue
    allocation = np.zeros(len(vms), np.int64)
    payments = np.zeros(len(vms))
    for half, half_supply, target in (first, supply_1, revenue_2), (second, supply_2, revenue_1):
        sale = icat(vms[half], bids[half], half_supply, target)
        allocation[half] = sale.allocation
        payments[half] = sale.payments
    revenue = float(payments.sum())
    return Sale(revenue / max(int(allocation.sum()), 1), revenue, allocation, payments)


def vms_sold(revenue: Floats, price: Floats) -> Ints:
    """The VMs sold, from each revenue and its mean price. VMs sold at a price of 0 are not counted."""
    return np.rint(revenue / np.where(price > 0, price, np.inf)).astype(np.int64)


def _demand_curve(vms: Ints, bids: Floats, supply: int) -> tuple[Floats, Ints]:
    """The bids, highest first, and the VMs that would sell to each bidder and all before."""
    order = np.argsort(-bids)
    order = order[vms[order] > 0]
    return bids[order], np.minimum(np.cumsum(vms[order]), supply)


def _sell(wanted: Ints, supply: int, price: float) -> Sale:
    # Rationing follows the users' order, never their bids: otherwise overbidding would pay.
    served_before = np.cumsum(wanted) - wanted
    allocation = np.clip(supply - served_before, 0, wanted)
    return Sale.at(price, allocation)


def _market(vms: ArrayLike, bids: ArrayLike, supply: int) -> tuple[Ints, Floats, int]:
    """Validate an auction's arguments."""
    vms = counts("vms", vms)
    bids = amounts("bids", bids)
    if vms.ndim != 1 or vms.shape != bids.shape:
        raise ValueError(f"vms and bids need one entry per user, but have shapes {vms.shape} and {bids.shape}")
    return vms, bids, whole("supply", supply)
