"""A station's revenue curve φ(v), read off its book."""

from vmshare_env._auctions import TOLERANCE
from vmshare_env._checks import Array
from vmshare_env._kernel.books import open_books, turn_books
from vmshare_env._kernel.jit import inlined, lean
from vmshare_env._kernel.state import NOBODY, OPA, PUFF, State

_ALMOST = 1 - TOLERANCE


@inlined
def fill_curve(state: State, n: int, k: int, low: int, curve: Array) -> float:
    """Set `curve[j]` to φ(low + j), flat outside 0 to V. Return the VMs sold at what the station holds."""
    rules, users, station = state.rules[0], state.users[n], state.stations[n, k]
    held = state.placement[n, k]
    if rules.auction == OPA:
        return _opa_curve(users, station.top, rules.vms, held, low, curve)
    if rules.auction == PUFF:
        return _puff_curve(users, station.top, station.requested, rules.vms, held, low, curve)
    return _uniform_curve(users, station.top, rules.price, rules.vms, held, low, curve)


@lean
def fill_curves(state: State, rows: Array, first_step: int, curves: Array) -> None:
    """Set `curves[t, k, v]` to φ_k(v) at step `first_step + t`, using market 0 as scratch."""
    open_books(state, 0, rows, first_step)
    steps, stations, width = curves.shape
    for t in range(steps):
        if t > 0:
            state.steps[0] += 1
            turn_books(state, 0)
        for k in range(stations):
            station, curve = state.stations[0, k], curves[t, k]
            if station.changed:
                rising = min(station.requested + 1, width)
                fill_curve(state, 0, k, 0, curve[:rising])
                for v in range(rising, width):
                    curve[v] = curve[rising - 1]
                station.changed = False
            else:
                for v in range(width):
                    curve[v] = curves[t - 1, k, v]


@inlined
def _opa_curve(users: Array, index: int, vms: int, held: int, low: int, curve: Array) -> float:
    for j in range(len(curve)):
        curve[j] = 0.0
    demand = best = sold = 0.0
    while index != NOBODY:
        bid, demand = users[index].bid, min(demand + users[index].vms, vms)
        for j in range(len(curve)):
            curve[j] = max(curve[j], bid * min(demand, low + j))
        earned = bid * min(demand, held)
        sold = min(demand, held) if earned >= best * _ALMOST else sold
        best = max(best, earned)
        index = users[index].next
    return sold


@inlined
def _uniform_curve(
    users: Array, index: int, price: float, vms: int, held: int, low: int, curve: Array
) -> float:
    demand = 0
    while index != NOBODY and users[index].bid >= price:
        demand = min(demand + users[index].vms, vms)
        index = users[index].next
    for j in range(len(curve)):
        curve[j] = price * max(min(demand, low + j), 0)
    return min(demand, held)


@inlined
def _puff_curve(users: Array, top: int, requested: int, vms: int, held: int, low: int, curve: Array) -> float:
    """By Theorem 4 a half raises the other's optimum if and only if its own is as large."""
    if top == NOBODY or users[top].next == NOBODY:
        for j in range(len(curve)):
            curve[j] = 0.0
        return 0.0
    sold = 0
    for j in range(len(curve)):
        supply = max(min(low + j, vms), 0)
        supply_1, supply_2 = (supply // 2, supply - supply // 2) if requested > supply else (supply, supply)
        revenue_1, revenue_2 = _optima_of_halves(users, top, supply_1, supply_2)
        raises_1, raises_2 = revenue_1 >= revenue_2 * _ALMOST, revenue_2 >= revenue_1 * _ALMOST
        curve[j] = raises_1 * revenue_2 + raises_2 * revenue_1
        if low + j == held:
            sold = _sold_by_icat(users, top, True, supply_1, revenue_2)
            sold += _sold_by_icat(users, top, False, supply_2, revenue_1)
    return sold


@inlined
def _optima_of_halves(users: Array, index: int, supply_1: int, supply_2: int) -> tuple[float, float]:
    demand_1 = demand_2 = 0
    revenue_1 = revenue_2 = 0.0
    while index != NOBODY:
        # A user of the other half adds no demand at a bid no higher, so changes no optimum: no branch needed.
        user = users[index]
        demand_1 += user.vms * user.in_first_half
        demand_2 += user.vms * (not user.in_first_half)
        revenue_1 = max(revenue_1, user.bid * min(demand_1, supply_1))
        revenue_2 = max(revenue_2, user.bid * min(demand_2, supply_2))
        index = user.next
    return revenue_1, revenue_2


@inlined
def _sold_by_icat(users: Array, index: int, first_half: bool, supply: int, target: float) -> int:
    """iCAT stops at the largest group of top bidders who can afford the target together."""
    demand = sold = 0
    while index != NOBODY:
        user = users[index]
        demand = min(demand + user.vms * (user.in_first_half == first_half), supply)
        sold = demand if user.bid * demand >= target * _ALMOST else sold
        index = user.next
    return sold
