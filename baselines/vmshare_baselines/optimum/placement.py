"""The best placement for one set of revenue curves."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from vmshare_env.arrays import Curves, Floats, Ints, Placements
from vmshare_env.checks import MAX_MONEY, floats
from vmshare_env.kernel.jit import compiled
from vmshare_env.model.network import Network, capacities

_SUMS_PER_CALL = 2**28  # Ctrl-C waits for a compiled call
_MOST_SUMS = 2**38  # about a minute
_LONG_CURVE = 1000  # supplies before the flat tail; on shorter curves the recursion is quicker than any pruning


class Best(NamedTuple):
    """The result of `best_placement`.

    Attributes:
        placement: shape (K,), the VMs at each station.
        revenue: its total revenue, in the curves' unit.
    """

    placement: Placements
    revenue: float


def checked_curves(curves: ArrayLike) -> Curves:
    array = np.ascontiguousarray(floats("curves", curves))
    if array.ndim != 2 or not array.size:
        raise ValueError(f"curves must have shape (stations, VMs + 1), not {array.shape}")
    if not (np.abs(array) <= MAX_MONEY).all():
        raise ValueError("curves must be finite")
    return array


def network_for(curves: Curves, capacity: ArrayLike | None) -> Network:
    """The paper's network for these curves, with a checked `capacity`."""
    stations, width = curves.shape
    return Network.free(stations, capacities(capacity, [str(k) for k in range(stations)], width - 1))


def within_capacity(curves: Curves, network: Network) -> Curves:
    """`curves`, with −∞ for each supply that a station cannot hold."""
    if network.capacity is None:
        return curves
    return np.where(np.arange(curves.shape[1]) <= network.capacity[:, None], curves, -np.inf)


def best_placement(curves: ArrayLike, capacity: ArrayLike | None = None) -> Best:
    """Find the placement of all V VMs with the highest total revenue, exactly.

    The curves may have any form: this is a knapsack recursion over stations.

    Args:
        curves: shape (K, V + 1). `[k, v]` is the revenue of station k with v VMs.
        capacity: the most VMs that a station can hold, as a number or one for each. None sets no limit.

    Returns:
        A named tuple of the `placement`, of shape (K,), and its `revenue`.

    Raises:
        ValueError: if the curves are malformed or too long, or the capacities cannot hold V VMs.
    """
    curves = checked_curves(curves)
    curves = within_capacity(curves, network_for(curves, capacity))
    flats = _flat_from(curves)
    is_large = flats.mean() > _LONG_CURVE and int(flats.sum()) * curves.shape[1] > _SUMS_PER_CALL
    placement = _best_after_pruning(curves) if is_large else _best_by_recursion(curves)
    return Best(placement, float(curves[np.arange(len(curves)), placement].cumsum()[-1]))


def best_totals(curves: Curves) -> Floats:
    """`[k, v]` is the most that the first k stations earn with exactly v VMs. A supply that earns −∞ is left out."""
    stations, width = curves.shape
    flats = _flat_from(curves)
    lasts = _last_supplies(curves)
    supplies = [np.flatnonzero(curve[:flat] > -np.inf) for curve, flat in zip(curves, flats, strict=True)]
    if sum(int((width - tried).sum()) for tried in supplies[1:]) > _MOST_SUMS:
        raise ValueError(
            f"the best placement of {width - 1:,} VMs on curves this long would take too long: "
            "lower vms or the users' requests, or count VMs in larger units"
        )
    best = np.full((stations + 1, width), -np.inf)
    best[0, 0] = 0
    best[1:2] = curves[:1]
    stride = max(1, _SUMS_PER_CALL // width)
    for k in range(1, stations):
        # Along a curve's flat tail one running maximum does for all supplies, so V² becomes V × demand.
        elsewhere = _running_maximum(best[k, : width - flats[k]], lasts[k] - flats[k] + 1)
        best[k + 1, flats[k] :] = elsewhere + curves[k, lasts[k]]
        for first in range(0, len(supplies[k]), stride):
            _try_supplies(supplies[k][first : first + stride], curves[k], best[k], best[k + 1])
    return best


def _best_by_recursion(curves: Curves) -> Placements:
    best = best_totals(curves[:-1])
    left = curves.shape[1] - 1
    placement = np.zeros(len(curves), np.int64)
    for k in reversed(range(len(curves))):
        placement[k] = np.argmax(curves[k, : left + 1] + best[k, left::-1])
        left -= placement[k]
    return placement


def _best_after_pruning(curves: Curves) -> Placements:
    """Run the recursion only on the supplies that Lagrangian reduced costs cannot rule out.

    At any price for a VM, a placement earns a constant less the stations' regrets: what each loses against its own
    best holding. So no regret in the best placement exceeds the total regret of a good one.
    """
    stations = np.arange(len(curves))
    price, good = _clearing_price(curves)
    profits = curves - price * np.arange(curves.shape[1])
    regrets = profits.max(1, keepdims=True) - profits
    rounding = 1e-14 * np.abs(_finite(curves)).max(1).sum()
    allowed = regrets[stations, good].sum()
    if allowed <= rounding:
        return good
    is_candidate = regrets <= allowed + rounding
    lows = is_candidate.argmax(1)
    above_lows = lows[:, None] + np.arange(curves.shape[1] - lows.sum())
    return lows + _best_by_recursion(np.take_along_axis(np.where(is_candidate, curves, -np.inf), above_lows, 1))


def _clearing_price(curves: Curves) -> tuple[float, Placements]:
    """The price at which the stations together want V VMs, by bisection, and a placement near their wish."""
    vms = curves.shape[1] - 1
    supplies = np.arange(vms + 1.0)
    high = 2 * float(np.abs(np.diff(_finite(curves))).max())
    low = -high
    fewer = np.zeros(len(curves), np.int64)
    more = _last_supplies(curves)
    for _ in range(60):
        price = (low + high) / 2
        wanted = (curves - price * supplies).argmax(1)
        if wanted.sum() == vms:
            return price, wanted
        if wanted.sum() < vms:
            high = price
            fewer = wanted
        else:
            low = price
            more = wanted
    handed_out = np.minimum((more - fewer).clip(0).cumsum(), vms - fewer.sum())
    return price, fewer + np.diff(handed_out, prepend=0)


def _finite(curves: Curves) -> Curves:
    return np.where(curves > -np.inf, curves, 0)


def _running_maximum(values: Floats, length: int) -> Floats:
    """The maximum of the `length` values that end at each."""
    if length >= len(values):
        return np.maximum.accumulate(values)
    from scipy.ndimage import maximum_filter1d  # slow to import

    return maximum_filter1d(values, length, mode="constant", cval=-np.inf, origin=(length - 1) // 2)


def _last_supplies(curves: Curves) -> Ints:
    """The largest supply that each curve does not leave out."""
    return curves.shape[1] - 1 - (curves[:, ::-1] > -np.inf).argmax(1)


def _flat_from(curves: Curves) -> Ints:
    """The supply at which each curve's flat tail begins. The tail ends at the curve's last supply."""
    lasts = _last_supplies(curves)[:, None]
    differs = ((curves != np.take_along_axis(curves, lasts, 1)) & (np.arange(curves.shape[1]) < lasts))[:, ::-1]
    return np.where(differs.any(1), curves.shape[1] - differs.argmax(1), 0)


@partial(compiled, fastmath={"nnan", "nsz"})
def _try_supplies(supplies: Ints, curve: Floats, without: Floats, best: Floats) -> None:
    """Raise the `best` totals to what they are with each of these supplies here, and the best `without` elsewhere."""
    for here in supplies:
        revenue = curve[here]
        totals = best[here:]
        for elsewhere in range(len(totals)):
            totals[elsewhere] = max(totals[elsewhere], without[elsewhere] + revenue)
