"""Whole revenue curves. Each takes one pass down its book, and agrees with `windows.py` to the last bit."""

from vmshare_env.arrays import Curves, Floats, Records, Users
from vmshare_env.kernel.auctions.books import open_books, turn_books
from vmshare_env.kernel.auctions.windows import puff_revenue
from vmshare_env.kernel.jit import compiled_no_alloc, inlined
from vmshare_env.kernel.state import NOBODY, OPA, PUFF, Books


@compiled_no_alloc
def fill_curves(
    books: Books, rows: Users, first_step: int, curves: Curves, scratch: Floats, resume: bool = False
) -> None:
    """Set `curves[t, k, v]` to φ_k(v) at step `first_step + t`, using market 0. `scratch` is as long as one curve.

    With `resume`, the books are as the last call left them, at the step before.
    """
    if not resume:
        open_books(books, 0, rows, first_step)
    rules = books.rules[0]
    users = books.users[0]
    steps, stations, width = curves.shape
    for t in range(steps):
        books.steps[0] = first_step + t
        if books.steps[0] == books.next_change[0]:
            turn_books(books, 0)
        for k in range(stations):
            station = books.stations[0, k]
            curve = curves[t, k]
            if t > 0 and not station.changed:
                before = curves[t - 1, k]
                for v in range(width):
                    curve[v] = before[v]
                continue
            station.changed = False
            most = min(station.requested, rules.vms, width - 1)
            if rules.auction == OPA:
                _opa_curve(users, station.top, False, most, curve)
            elif rules.auction == PUFF:
                _puff_curve(users, station.top, station.requested, most, curve, scratch)
            else:
                _uniform_curve(users, station.top, rules.price, most, curve)
            _level_off(curve, most, width - 1)


@inlined
def _opa_curve(users: Records, index: int, in_first_half: bool, most: int, curve: Floats) -> None:
    """OPA's revenue up to the supply `most`, from one half of the users. Without a split all are in the second."""
    curve[0] = best = 0.0
    demand = 0
    while index > NOBODY and demand < most:
        user = users[index]
        if user.in_first_half == in_first_half:
            # The v-th VM sells only at this user's bid, or else the best price for fewer VMs stands.
            bid = user.bid
            reach = min(demand + user.vms, most)
            for v in range(demand + 1, reach + 1):
                best = max(best, bid * v)
                curve[v] = best
            demand = reach
        index = user.next
    _level_off(curve, demand, most)


@inlined
def _puff_curve(users: Records, top: int, requested: int, most: int, curve: Floats, second: Floats) -> None:
    if top == NOBODY or users[top].next == NOBODY:
        curve[0] = 0.0
        _level_off(curve, 0, most)
        return
    _opa_curve(users, top, True, most, curve)
    _opa_curve(users, top, False, most, second)
    # Downwards, because the first half's curve is overwritten.
    for supply in range(most, -1, -1):
        supply_1 = supply // 2 if requested > supply else supply
        supply_2 = supply - supply_1 if requested > supply else supply
        curve[supply] = puff_revenue(curve[supply_1], second[supply_2])


@inlined
def _uniform_curve(users: Records, index: int, price: float, most: int, curve: Floats) -> None:
    demand = 0
    while index > NOBODY and demand < most and users[index].bid >= price:
        demand += users[index].vms
        index = users[index].next
    for v in range(most + 1):
        curve[v] = price * min(demand, v)


@inlined
def _level_off(curve: Floats, start: int, most: int) -> None:
    """Make the curve flat from the supply `start` to `most`."""
    level = curve[start]
    flat = curve[start + 1 : most + 1]
    for v in range(len(flat)):
        flat[v] = level
