"""What a replay with one false bidder adds to the step. `liars[n]` is that bidder's present row, or NOBODY."""

from vmshare_env.arrays import Bools, Floats, Ints, Placements, Users
from vmshare_env.kernel.auctions.books import open_books, turn_books
from vmshare_env.kernel.auctions.sales import purchase
from vmshare_env.kernel.jit import compiled_no_alloc
from vmshare_env.kernel.state import NOBODY, Books, State
from vmshare_env.kernel.transit import Transit, price_landed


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
