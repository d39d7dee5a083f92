"""A station's revenue curve φ(v), read off its book."""

from vmshare_env.arrays import Curves, Floats, Records, Users
from vmshare_env.auctions import TOLERANCE
from vmshare_env.kernel.books import open_books, turn_books
from vmshare_env.kernel.jit import inlined, lean
from vmshare_env.kernel.state import NOBODY, OPA, PUFF, State

_ALMOST = 1 - TOLERANCE


@inlined
def fill_curve(state: State, n: int, k: int, low: int, curve: Floats, sold: Floats) -> None:
    """Set `curve[j]` to φ(low + j), which is flat outside 0 to V, and `sold[j]` to the VMs then sold."""
    rules = state.rules[0]
    users = state.users[n]
    station = state.stations[n, k]
    if rules.auction == OPA:
        _opa_curve(users, station.top, rules.vms, low, curve, sold)
    elif rules.auction == PUFF:
        _puff_curve(users, station.top, station.requested, rules.vms, low, curve, sold)
    else:
        _uniform_curve(users, station.top, rules.price, rules.vms, low, curve, sold)


@lean
def fill_curves(state: State, rows: Users, first_step: int, curves: Curves, sold: Floats) -> None:
    """Set `curves[t, k, v]` to φ_k(v) at step `first_step + t`, using market 0 as scratch."""
    open_books(state, 0, rows, first_step)
    steps, stations, width = curves.shape
    for t in range(steps):
        if t > 0:
            state.steps[0] += 1
            turn_books(state, 0)
        for k in range(stations):
            station = state.stations[0, k]
            curve = curves[t, k]
            if station.changed:
                rising = min(station.requested + 1, width)
                fill_curve(state, 0, k, 0, curve[:rising], sold)
                for v in range(rising, width):
                    curve[v] = curve[rising - 1]
                station.changed = False
            else:
                for v in range(width):
                    curve[v] = curves[t - 1, k, v]


@inlined
def _opa_curve(users: Records, index: int, vms: int, low: int, curve: Floats, sold: Floats) -> None:
    # An empty book makes one pass too. The first pass clears the curve, for less than a loop of its own.
    bid = 0.0
    demand = 0.0
    is_first = True
    while is_first or index > NOBODY:
        if index > NOBODY:
            bid = users[index].bid
            demand = min(demand + users[index].vms, vms)
            index = users[index].next
        for j in range(len(curve)):
            best = curve[j]
            sold_so_far = sold[j]
            quantity = min(demand, low + j)
            best = 0.0 if is_first else best
            sold[j] = quantity if bid * quantity >= best * _ALMOST else sold_so_far
            curve[j] = max(best, bid * quantity)
        is_first = False


@inlined
def _uniform_curve(users: Records, index: int, price: float, vms: int, low: int, curve: Floats, sold: Floats) -> None:
    demand = 0
    while index > NOBODY and users[index].bid >= price:
        demand = min(demand + users[index].vms, vms)
        index = users[index].next
    for j in range(len(curve)):
        sold[j] = max(min(demand, low + j), 0)
        curve[j] = price * sold[j]


@inlined
def _puff_curve(users: Records, top: int, requested: int, vms: int, low: int, curve: Floats, sold: Floats) -> None:
    """By Theorem 4 a half raises the other's optimum if and only if its own is as large."""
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
        while index > NOBODY:
            # A user of the other half adds no demand at a bid no higher, so changes no optimum.
            user = users[index]
            demand_1 = min(demand_1 + user.vms * user.in_first_half, supply_1)
            demand_2 = min(demand_2 + user.vms * (not user.in_first_half), supply_2)
            revenue_1 = max(revenue_1, user.bid * demand_1)
            revenue_2 = max(revenue_2, user.bid * demand_2)
            index = user.next
        raises_1 = revenue_1 >= revenue_2 * _ALMOST
        raises_2 = revenue_2 >= revenue_1 * _ALMOST
        curve[j] = raises_1 * revenue_2 + raises_2 * revenue_1
        index = top
        demand_1 = demand_2 = sold_1 = sold_2 = 0
        while index > NOBODY:
            # iCAT stops at the largest group of top bidders who can afford the target together.
            user = users[index]
            demand_1 = min(demand_1 + user.vms * user.in_first_half, supply_1)
            demand_2 = min(demand_2 + user.vms * (not user.in_first_half), supply_2)
            sold_1 = demand_1 if user.bid * demand_1 >= revenue_2 * _ALMOST else sold_1
            sold_2 = demand_2 if user.bid * demand_2 >= revenue_1 * _ALMOST else sold_2
            index = user.next
        sold[j] = sold_1 + sold_2
