"""Who got what, in a played episode or in a replay with a false bidder: the compiled twin of `auctions.py`."""

from vmshare_env.arrays import Bools, Floats, Ints, Placements, Records, Users
from vmshare_env.auctions import TOLERANCE
from vmshare_env.kernel.books import open_books, turn_books
from vmshare_env.kernel.extended_step import Transit, price_landed
from vmshare_env.kernel.jit import compiled_no_alloc, inlined, record, shared
from vmshare_env.kernel.state import NOBODY, OPA, PUFF, Books, State

# A station's VMs requested and sold, its users' surplus, and the VMs sold beyond its own.
TALLY = record([("requested", "f8"), ("sold", "f8"), ("surplus", "f8"), ("remote", "f8")])

_ALMOST = 1 - TOLERANCE


@compiled_no_alloc
def tally_sales(
    books: Books, rows: Users, first_step: int, landed: Placements, borrowed: Ints, latest: Records, totals: Records
) -> None:
    """Add the auction at `first_step + t` to `totals`, with `landed[t] + borrowed[t]` VMs to sell, using market 0.

    After step 0 it goes on from the last call, which left the books and each station's `latest` tally.
    """
    if first_step == 0:
        open_books(books, 0, rows, 0)
    stations = books.stations[0]
    for t in range(len(landed)):
        books.steps[0] = first_step + t
        if books.steps[0] == books.next_change[0]:
            turn_books(books, 0)
        for k in range(len(stations)):
            supply = landed[t, k] + borrowed[t, k]
            if stations[k].changed or supply != stations[k].low:  # `low` is free here, and keeps the last supply
                stations[k].changed, stations[k].low = False, supply
                latest[k].sold, latest[k].surplus = _auction(books, k, supply)
            totals[k].remote += max(latest[k].sold - landed[t, k], 0)
            totals[k].requested += stations[k].requested
            totals[k].sold += latest[k].sold
            totals[k].surplus += latest[k].surplus


@inlined
def purchase(books: Books, n: int, row: int, supply: int) -> tuple[int, float]:
    """The VMs that the user of `row` gets at market n's coming auction, out of `supply`, and their price."""
    users = books.users[n]
    user = users[row]
    station = books.stations[n, user.station]
    in_first_half = user.in_first_half and station.users > 1
    supply, lowest_bid, price = _terms(books, n, user.station, in_first_half, supply)
    left = supply - _served_before(users, station.top, in_first_half, row, lowest_bid, price)[0]
    if user.bid < lowest_bid or left <= 0:
        return 0, 0.0
    return min(left, user.vms), price


@inlined
def _auction(books: Books, k: int, supply: int) -> tuple[int, float]:
    """The VMs sold, and the surplus. Without a split, all users are in the second half."""
    sold = 0
    surplus = 0.0
    for half in range(2 if books.rules[0].auction == PUFF else 1):
        own_supply, lowest_bid, price = _terms(books, 0, k, half == 1, supply)
        sale = _sell(books.users[0], books.stations[0, k].top, half == 1, own_supply, lowest_bid, price)
        sold += sale[0]
        surplus += sale[1]
    return sold, surplus


@shared
def _terms(books: Books, n: int, k: int, in_first_half: bool, supply: int) -> tuple[int, float, float]:
    """What one half of a station's users is offered: its VMs, the lowest bid that is served, and the price."""
    rules = books.rules[0]
    users = books.users[n]
    station = books.stations[n, k]
    top = station.top
    if rules.auction != PUFF:
        price = _opa(users, top, False, supply)[0] if rules.auction == OPA else rules.price
        return supply, price, price
    if station.users == 1:
        users[top].in_first_half = False  # it may be left from a split with users who have gone
    supply_1 = supply // 2 if station.requested > supply else supply
    supply_2 = supply - supply_1 if station.requested > supply else supply
    own_supply, other_supply = (supply_1, supply_2) if in_first_half else (supply_2, supply_1)
    target = _opa(users, top, not in_first_half, other_supply)[1]
    lowest_bid, price = _icat(users, top, in_first_half, own_supply, target)
    return own_supply, lowest_bid, price


@shared
def _opa(users: Records, index: int, in_first_half: bool, supply: int) -> tuple[float, float]:
    """The price and the revenue."""
    price = revenue = best = 0.0
    demand = 0
    while index > NOBODY and users[index].bid * supply >= best * _ALMOST:
        user = users[index]
        if user.in_first_half == in_first_half:
            demand = min(demand + user.vms, supply)
            best = max(best, user.bid * demand)
            if user.bid * demand >= best * _ALMOST:
                price = user.bid
                revenue = price * demand
        index = user.next
    return price, revenue


@shared
def _icat(users: Records, top: int, in_first_half: bool, supply: int, target: float) -> tuple[float, float]:
    """The lowest bid and the price of the largest group of top bidders who can afford the target together."""
    lowest_bid = price = float("inf")
    demand = 0
    index = top
    while index > NOBODY and supply > 0:
        user = users[index]
        if user.in_first_half == in_first_half:
            demand = min(demand + user.vms, supply)
            if user.bid >= target / demand * _ALMOST:
                lowest_bid = user.bid
                price = target / demand
        index = user.next
    return lowest_bid, price


@shared
def _sell(
    users: Records, top: int, in_first_half: bool, supply: int, lowest_bid: float, price: float
) -> tuple[int, float]:
    """Serve those who bid at least `lowest_bid` in the table's order, which is not the book's.

    The row at which the supply runs out is found by bisection, so nothing is sorted.
    """
    whole_rows = len(users)  # the rows before this one are served in full
    sold, surplus = _served_before(users, top, in_first_half, whole_rows, lowest_bid, price)
    if sold <= supply:
        return sold, surplus
    too_many = whole_rows
    whole_rows = 0
    while too_many - whole_rows > 1:
        middle = (whole_rows + too_many) // 2
        if _served_before(users, top, in_first_half, middle, lowest_bid, price)[0] > supply:
            too_many = middle
        else:
            whole_rows = middle
    sold, surplus = _served_before(users, top, in_first_half, whole_rows, lowest_bid, price)
    return supply, surplus + (supply - sold) * max(users[whole_rows].bid - price, 0.0)


@shared
def _served_before(
    users: Records, index: int, in_first_half: bool, row: int, lowest_bid: float, price: float
) -> tuple[int, float]:
    sold = 0
    surplus = 0.0
    while index > NOBODY and users[index].bid >= lowest_bid:
        user = users[index]
        if index < row and user.in_first_half == in_first_half:
            sold += int(user.vms)
            surplus += user.vms * max(user.bid - price, 0.0)  # rounding can put a price a hair above a bid
        index = user.next
    return sold, surplus


@compiled_no_alloc
def open_all_books(books: Books, rows: Users, bounds: Ints) -> None:
    """Load the table `rows[bounds[n] : bounds[n + 1]]` into each market n."""
    for n in range(len(books.steps)):
        open_books(books, n, rows[bounds[n] : bounds[n + 1]], 0)


@compiled_no_alloc
def copy_halves(truthful: Books, books: Books, liars: Ints, changed: Bools) -> None:
    """Bring the `truthful` books to the step of `books`, and give the liar's station their PUFF halves.

    Other stations have the same bids in both, and so the same halves. Set `changed[n]` if a user changes halves.
    """
    for n in range(len(liars)):
        truthful.steps[n] = books.steps[n]
        if truthful.steps[n] == truthful.next_change[n]:
            turn_books(truthful, n)
        changed[n] = False
        if liars[n] == NOBODY:
            continue
        station = books.stations[n, books.users[n, liars[n]].station]
        index = station.top
        while index > NOBODY:
            user = books.users[n, index]
            changed[n] |= user.in_first_half != truthful.users[n, index].in_first_half
            user.in_first_half = truthful.users[n, index].in_first_half
            index = user.next
        station.changed = changed[n]


@compiled_no_alloc
def price_landed_again(state: State, transit: Transit, markets: Ints, stations: Ints) -> None:
    """`price_landed`, for stations whose halves have changed."""
    for i in range(len(markets)):
        price_landed(state, transit, markets[i], stations[i])


@compiled_no_alloc
def fill_purchases(books: Books, liars: Ints, supplies: Placements, purchases: Floats) -> None:
    """Set `purchases[n, j]` to the liar's VMs and payment at the coming auction, with `supplies[n] + j − 1` VMs."""
    for n in range(len(liars)):
        for j in range(purchases.shape[1]):
            vms, price = 0, 0.0
            if liars[n] != NOBODY:
                vms, price = purchase(books, n, liars[n], max(supplies[n] + j - 1, 0))
            purchases[n, j, 0] = vms
            purchases[n, j, 1] = vms * price
