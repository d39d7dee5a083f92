"""A station's revenue curve, read off its book: a short window for play, and the whole, which agree to the last bit."""

from vmshare_env.arrays import Curves, Floats, Records, Users
from vmshare_env.auctions import TOLERANCE
from vmshare_env.kernel.books import open_books, turn_books
from vmshare_env.kernel.jit import compiled_no_alloc, inlined, unsigned
from vmshare_env.kernel.state import NOBODY, OPA, PUFF, Books

_ALMOST = 1 - TOLERANCE
_SHORT_BOOK = 64


@inlined
def fill_window(books: Books, n: int, k: int, low: int, curve: Floats, sold: Floats) -> None:
    """Set `curve[j]` to φ(low + j), which is flat outside 0 to V, and `sold[j]` to the VMs then sold."""
    rules = books.rules[0]
    users = books.users[n]
    station = books.stations[n, k]
    stop = NOBODY
    if station.users > _SHORT_BOOK:
        stop = _first_outbid(users, station.top, low + len(curve), rules.auction == PUFF)
    if rules.auction == OPA:
        _opa_window(users, station.top, stop, rules.vms, low, curve, sold)
    elif rules.auction == PUFF:
        _puff_window(users, station.top, stop, station.requested, rules.vms, low, curve, sold)
    else:
        _uniform_window(users, station.top, stop, rules.price, rules.vms, low, curve, sold)


@inlined
def _first_outbid(users: Records, index: int, supply: int, is_split: bool) -> int:
    """The user from whom on no bid matters, because higher ones ask for all of `supply`, in each half if split."""
    demand_1 = demand_2 = 0
    while index > NOBODY and (demand_2 < supply or (is_split and demand_1 < supply)):
        user = users[index]
        demand_1 += user.vms * user.in_first_half
        demand_2 += user.vms * (not user.in_first_half)
        index = user.next
    return index


@inlined
def _opa_window(users: Records, index: int, stop: int, vms: int, low: int, curve: Floats, sold: Floats) -> None:
    # An empty book makes one pass too. The first pass clears the curve, for less than a loop of its own.
    bid = 0.0
    demand = 0.0
    is_first = True
    while is_first or index != stop:
        if index != stop:
            bid = users[unsigned(index)].bid
            demand = min(demand + users[unsigned(index)].vms, vms)
            index = users[unsigned(index)].next
        for j in range(len(curve)):
            best = curve[j]
            sold_so_far = sold[j]
            quantity = min(demand, low + j)
            best = 0.0 if is_first else best
            sold[j] = quantity if bid * quantity >= best * _ALMOST else sold_so_far
            curve[j] = max(best, bid * quantity)
        is_first = False


@inlined
def _uniform_window(
    users: Records, index: int, stop: int, price: float, vms: int, low: int, curve: Floats, sold: Floats
) -> None:
    demand = 0
    while index != stop and users[unsigned(index)].bid >= price:
        demand = min(demand + users[unsigned(index)].vms, vms)
        index = users[unsigned(index)].next
    for j in range(len(curve)):
        sold[j] = max(min(demand, low + j), 0)
        curve[j] = price * sold[j]


@inlined
def puff_revenue(revenue_1: float, revenue_2: float) -> float:
    """By Theorem 4 a half raises the other's optimum if and only if its own is as large."""
    raises_1 = revenue_1 >= revenue_2 * _ALMOST
    raises_2 = revenue_2 >= revenue_1 * _ALMOST
    return raises_1 * revenue_2 + raises_2 * revenue_1


@inlined
def _puff_window(
    users: Records, top: int, stop: int, requested: int, vms: int, low: int, curve: Floats, sold: Floats
) -> None:
    for j in range(len(curve)):
        curve[j] = sold[j] = 0.0
    if top == NOBODY or users[top].next == NOBODY:
        return
    for j in range(len(curve)):
        supply = max(min(low + j, vms), 0)
        supply_1 = supply // 2 if requested > supply else supply
        supply_2 = supply - supply_1 if requested > supply else supply
        revenue_1 = revenue_2 = 0.0
        index = top
        demand_1 = demand_2 = 0
        while index != stop:
            # A user of the other half adds no demand at a bid no higher, so changes no optimum.
            user = users[unsigned(index)]
            demand_1 = min(demand_1 + user.vms * user.in_first_half, supply_1)
            demand_2 = min(demand_2 + user.vms * (not user.in_first_half), supply_2)
            revenue_1 = max(revenue_1, user.bid * demand_1)
            revenue_2 = max(revenue_2, user.bid * demand_2)
            index = user.next
        curve[j] = puff_revenue(revenue_1, revenue_2)
        index = top
        demand_1 = demand_2 = sold_1 = sold_2 = 0
        while index != stop:
            # iCAT stops at the largest group of top bidders who can afford the target together.
            user = users[unsigned(index)]
            demand_1 = min(demand_1 + user.vms * user.in_first_half, supply_1)
            demand_2 = min(demand_2 + user.vms * (not user.in_first_half), supply_2)
            sold_1 = demand_1 if user.bid * demand_1 >= revenue_2 * _ALMOST else sold_1
            sold_2 = demand_2 if user.bid * demand_2 >= revenue_1 * _ALMOST else sold_2
            index = user.next
        sold[j] = sold_1 + sold_2


@compiled_no_alloc
def fill_curves(
    books: Books, rows: Users, first_step: int, curves: Curves, scratch: Floats, resume: bool = False
) -> None:
    """Set `curves[t, k, v]` to φ_k(v) at step `first_step + t`, using market 0. `scratch` is as long as one curve.

    With `resume`, the books are as the last call left them, at the step before.
    """
    if not resume:
        open_books(books, 0, rows, first_step)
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
            _level_off(curve, fill_curve(books, 0, k, curve, scratch), width - 1)


@inlined
def fill_curve(books: Books, n: int, k: int, curve: Floats, scratch: Floats) -> int:
    """Set `curve[v]` to φ_k(v), up to the supply that is returned: the last that fits, or that the users ask for."""
    rules = books.rules[0]
    users = books.users[n]
    station = books.stations[n, k]
    most = min(station.requested, rules.vms, len(curve) - 1)
    if rules.auction == OPA:
        _opa_curve(users, station.top, False, most, curve)
    elif rules.auction == PUFF:
        _puff_curve(users, station.top, station.requested, most, curve, scratch)
    else:
        _uniform_curve(users, station.top, rules.price, most, curve)
    return most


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
