"""One auction's best loans, and its traded curves.

Stations whose landed VMs are v earn R(v) = max of Σ φ_k(w_k) − fee × Σ max(w_k − v_k, 0), over supplies with Σw = Σv.
That is a multiple-choice knapsack. A price for each VM splits it by station. Where the price that clears the market
leaves a gap, a recursion over the few supplies that it cannot rule out closes it.
"""

from typing import NamedTuple

import numpy as np

from vmshare_env.arrays import Curves, Floats, Ints, Placements
from vmshare_env.auctions import TOLERANCE
from vmshare_env.kernel.jit import compiled, compiled_no_alloc, inlined, shared, unsigned

_ROUNDING = TOLERANCE / 64
_FIRST_STATIONS = 8  # among more stations, the recursion first tries a smaller regret


class Knapsack(NamedTuple):
    """One auction's curves, and room to work on them."""

    curves: Curves  # (K, width): φ_k(w) is `curves[k, min(w, tops[k])]`
    tops: Ints  # (K,)
    landed: Ints  # (K,)
    wanted: Ints  # (3, K): supplies at a price, at the last that was too high, and at the last that was too low


_NOW, _FEWER, _MORE = range(3)


def new_knapsack(stations: int, width: int) -> Knapsack:
    counts = np.zeros((5, stations), np.int64)
    return Knapsack(np.empty((stations, width)), counts[0], counts[1], counts[2:])


@inlined
def set_top(problem: Knapsack, k: int, last: int) -> None:
    """Note where station k's curve, which is filled up to the supply `last`, turns flat."""
    while last > 0 and problem.curves[k, last - 1] == problem.curves[k, last]:
        last -= 1
    problem.tops[k] = last


@inlined
def earned(problem: Knapsack, k: int, supply: int, fee: float) -> float:
    """Station k's revenue with `supply` VMs, less the fees for those that it borrows."""
    return problem.curves[k, unsigned(min(supply, problem.tops[k]))] - fee * max(supply - problem.landed[k], 0)


@inlined
def _profit(problem: Knapsack, k: int, supply: int, fee: float, price: float) -> float:
    return earned(problem, k, supply, fee) - price * (supply - problem.landed[k])


@inlined
def _want(problem: Knapsack, total: int, fee: float, price: float) -> tuple[int, float]:
    """Set each station's least supply of the highest profit. Return their sum, and what they earn."""
    count, value = 0, 0.0
    for k in range(len(problem.tops)):
        wanted, best = 0, -np.inf
        for supply in range(min(problem.tops[k], total) + 1):
            profit = _profit(problem, k, supply, fee, price)
            wanted = supply if profit > best else wanted
            best = max(best, profit)
        if price < 0:  # the flat tail rises, and has its corners here
            for supply in problem.landed[k], total:
                profit = _profit(problem, k, supply, fee, price)
                wanted = supply if profit > best else wanted
                best = max(best, profit)
        problem.wanted[_NOW, k] = wanted
        count += wanted
        value += earned(problem, k, wanted, fee)
    return count, value


@shared
def _clear(problem: Knapsack, total: int, fee: float, is_lowest: bool) -> float:
    """A price at which the stations want `total` VMs, or between fewer and more: Kelley's cutting-plane method.

    With `is_lowest`, it is the lowest price from 0 up at which they want no more than that.
    """
    stations = len(problem.tops)
    fewer, more = -1, stations * total + 1  # the sums of the two rows; at first, just outside what can be wanted
    value_of_fewer = value_of_more = price = 0.0
    for k in range(stations):
        problem.wanted[_FEWER, k] = 0
        problem.wanted[_MORE, k] = total
        value_of_more += earned(problem, k, total, fee)
    while True:
        count, value = _want(problem, total, fee, price)
        if not fewer < count < more:
            return price
        for k in range(stations):
            problem.wanted[_MORE if count > total else _FEWER, k] = problem.wanted[_NOW, k]
        if count > total:
            more, value_of_more = count, value
        else:
            fewer, value_of_fewer = count, value
            if price == 0 if is_lowest else count == total:
                return price
        price = (value_of_more - value_of_fewer) / (min(more, stations * total) - max(fewer, 0))


@shared
def best_loans(problem: Knapsack, fee: float, borrowed: Ints) -> None:
    """Set each station's net loan. The loans earn most, net of fees, and are the fewest that do."""
    total, scale = 0, 0.0
    for k in range(len(borrowed)):
        borrowed[k] = 0
        total += problem.landed[k]
        scale += problem.curves[k, problem.tops[k]]
    if fee >= 2 * scale or total == 0:  # even where PUFF's halves tie, no curve exceeds twice its end
        return
    fee += TOLERANCE * scale  # which settles ties
    price = _clear(problem, total, fee, False)
    spare = total
    for k in range(len(borrowed)):
        spare -= problem.wanted[_FEWER, k]
    regret = 0.0
    for k in range(len(borrowed)):
        added = min(max(problem.wanted[_MORE, k] - problem.wanted[_FEWER, k], 0), spare)
        spare -= added
        borrowed[k] = problem.wanted[_FEWER, k] + added - problem.landed[k]
        regret += _regret(problem, k, problem.wanted[_FEWER, k] + added, fee, price)
    allowed = regret * min(_FIRST_STATIONS / len(borrowed), 1.0)
    while regret > _ROUNDING * scale:
        regret = _improve(problem, total, fee, price, allowed, regret, borrowed)
        if regret <= allowed:
            return
        allowed = min(4 * allowed, regret)


@inlined
def _regret(problem: Knapsack, k: int, supply: int, fee: float, price: float) -> float:
    """What station k loses at `price` against the supply that it wants. The best loans have the least sum of these."""
    return _profit(problem, k, problem.wanted[_NOW, k], fee, price) - _profit(problem, k, supply, fee, price)


def _improve_loans(
    problem: Knapsack, total: int, fee: float, price: float, allowed: float, regret: float, borrowed: Ints
) -> float:
    """Better `borrowed`, whose regret is `regret`, by supplies whose own is at most `allowed`. Return the new one."""
    stations = len(borrowed)
    lows, highs = problem.wanted[_FEWER], problem.wanted[_MORE]
    spare = total
    for k in range(stations):
        lows[k] = highs[k] = problem.wanted[_NOW, k]
        for supply in range(total + 1):
            if _regret(problem, k, supply, fee, price) <= allowed:
                lows[k], highs[k] = min(lows[k], supply), max(highs[k], supply)
            elif supply > max(problem.tops[k], problem.landed[k], highs[k]):
                break
        spare -= lows[k]
    if spare < 0:
        return regret
    # `least[i, j]` is the least regret of the first i stations that have a choice, with j VMs above their lows.
    choosing = np.flatnonzero(lows < highs)
    least = np.full((len(choosing) + 1, spare + 1), np.inf)
    least[0, 0] = 0
    for i in range(len(choosing)):
        k = int(choosing[i])
        for added in range(min(highs[k] - lows[k], spare) + 1):
            own = _regret(problem, k, lows[k] + added, fee, price)
            for j in range(spare + 1 - added if own <= allowed else 0):
                least[i + 1, unsigned(j + added)] = min(least[i + 1, unsigned(j + added)], least[i, unsigned(j)] + own)
    if not least[-1, spare] < regret:
        return regret
    regret = least[-1, spare]
    for k in range(stations):
        borrowed[k] = lows[k] - problem.landed[k]
    for i in range(len(choosing) - 1, -1, -1):
        k = int(choosing[i])
        added = 0
        while least[i, spare - added] + _regret(problem, k, lows[k] + added, fee, price) > least[i + 1, spare]:
            added += 1
        borrowed[k] += added
        spare -= added
    return regret


_improve = compiled(_improve_loans, _nrt=True)  # it allocates, also when called by a kernel that does not


@shared
def trade_curves(problem: Knapsack, vms: int, fee: float) -> float:
    """Turn the curves into traded ones, as if a station could sell any VM at a price, and buy one for the fee more.

    That price, which is returned, is the one that clears the whole pool, less half the fee, and at least 0. It depends
    on no placement. Whatever it is, the traded curves sum to at least R. Beyond its top, each rises by it for each VM.
    """
    price = max(_clear(problem, vms, 0.0, True) - fee / 2, 0.0)
    for k in range(len(problem.tops)):
        curve = problem.curves[k]
        for supply in range(problem.tops[k]):
            curve[supply + 1] = max(curve[supply + 1], curve[supply] + price)
        for supply in range(problem.tops[k], 0, -1):
            curve[supply - 1] = max(curve[supply - 1], curve[supply] - price - fee)
    return price


@inlined
def traded(problem: Knapsack, k: int, supply: int, vms: int, price: float) -> float:
    """Station k's traded curve, after `trade_curves` has given `price`. It is flat outside 0 to `vms`."""
    supply = max(min(supply, vms), 0)
    return earned(problem, k, supply, 0.0) + price * max(supply - problem.tops[k], 0)


@inlined
def _load(problem: Knapsack, curves: Curves) -> None:
    for k in range(len(curves)):
        for supply in range(curves.shape[1]):
            problem.curves[k, supply] = curves[k, supply]
        set_top(problem, k, curves.shape[1] - 1)


def lend(curves: Curves, landed: Placements, fee: float) -> tuple[Ints, Floats]:
    """The best loans and R at each of T auctions. `curves`, of shape (T, K, width), are flat beyond their end."""
    borrowed, net = np.empty(landed.shape, np.int64), np.zeros(len(landed))
    _lend(new_knapsack(*curves.shape[1:]), curves, landed, float(fee), borrowed, net)
    return borrowed, net


@compiled_no_alloc
def _lend(problem: Knapsack, curves: Curves, landed: Placements, fee: float, borrowed: Ints, net: Floats) -> None:
    for t in range(len(curves)):
        _load(problem, curves[t])
        for k in range(landed.shape[1]):
            problem.landed[k] = landed[t, k]
        best_loans(problem, fee, borrowed[t])
        for k in range(landed.shape[1]):
            net[t] += earned(problem, k, landed[t, k] + borrowed[t, k], fee)


def trade(curves: Curves, vms: int, fee: float, width: int) -> Curves:
    """The traded curves of T auctions, for the supplies below `width`. `curves` are as for `lend`."""
    result = np.empty((*curves.shape[:2], width))
    _trade(new_knapsack(*curves.shape[1:]), curves, vms, float(fee), result)
    return result


@compiled_no_alloc
def _trade(problem: Knapsack, curves: Curves, vms: int, fee: float, result: Curves) -> None:
    for t in range(len(curves)):
        _load(problem, curves[t])
        price = trade_curves(problem, vms, fee)
        for k in range(result.shape[1]):
            for supply in range(result.shape[2]):
                result[t, k, supply] = traded(problem, k, supply, vms, price)
