"""Each station's book: the users now present, highest bid first."""

from vmshare_env.arrays import Records, Users
from vmshare_env.kernel.draws import PUFF_STREAM, child, unit
from vmshare_env.kernel.jit import inlined
from vmshare_env.kernel.state import FOREVER, NOBODY, PUFF, Books

_FEW_USERS = 16


@inlined
def open_books(books: Books, n: int, rows: Users, step: int) -> None:
    """Load an episode's table into market `n`, and empty its books. A turn then brings them to `step`."""
    arrivals = books.arrivals[n]
    for t in range(step, len(arrivals)):
        arrivals[t] = NOBODY
    # Backwards, so that each step's arrivals are chained in the table's order.
    for index in range(len(rows) - 1, -1, -1):
        row = rows[index]
        user = books.users[n, index]
        user.bid = row.bid
        user.station = row.station
        user.vms = row.vms
        user.start = row.start
        user.end = row.end
        if row.end > step and row.start < len(arrivals):
            arrival = max(row.start, step)
            user.next = arrivals[arrival]
            arrivals[arrival] = index
    for k in range(books.stations.shape[1]):
        station = books.stations[n, k]
        station.top = NOBODY
        station.users = 0
        station.requested = 0
        station.expiry = FOREVER
        station.changed = True
    books.steps[n] = step
    books.next_change[n] = step


@inlined
def turn_books(books: Books, n: int) -> None:
    """Let this step's users leave and arrive, and flag the stations whose curve has changed."""
    step = books.steps[n]
    users = books.users[n]
    arrivals = books.arrivals[n]
    index = arrivals[step]
    while index > NOBODY:
        following = users[index].next
        _admit(books, n, index)
        index = following
    next_change = FOREVER
    for k in range(books.stations.shape[1]):
        if books.stations[n, k].expiry <= step:
            _dismiss(books, n, k)
        if books.rules[0].auction == PUFF and books.stations[n, k].users > 1:
            _split(books, n, k)
            next_change = step + 1
        next_change = min(next_change, books.stations[n, k].expiry)
    step += 1
    while step < min(next_change, len(arrivals)) and arrivals[step] == NOBODY:
        step += 1
    books.next_change[n] = step


@inlined
def _admit(books: Books, n: int, index: int) -> None:
    users = books.users[n]
    user = users[index]
    station = books.stations[n, user.station]
    above = NOBODY
    below = station.top
    # A crowded table lists the highest bid first. Going on from the last arrival then merges all in one pass.
    latest = station.latest
    if station.users > _FEW_USERS and users[latest].end >= books.steps[n] and _outranks(users, latest, index):
        above = latest
        below = users[latest].next
    while below > NOBODY and _outranks(users, below, index):
        above = below
        below = users[below].next
    user.next = below
    user.in_first_half = False
    if above == NOBODY:
        station.top = index
    else:
        users[above].next = index
    station.latest = index
    station.users += 1
    station.requested += user.vms
    station.expiry = min(station.expiry, user.end)
    station.changed = True


@inlined
def _outranks(users: Records, one: int, other: int) -> bool:
    """Equal bids go by row, so that a book does not depend on the step at which it was opened."""
    return (users[one].bid > users[other].bid) | ((users[one].bid == users[other].bid) & (one < other))


@inlined
def _dismiss(books: Books, n: int, k: int) -> None:
    users = books.users[n]
    station = books.stations[n, k]
    station.expiry = FOREVER
    station.changed = True
    above = NOBODY
    index = station.top
    while index > NOBODY:
        user = users[index]
        if user.end > books.steps[n]:
            above = index
            station.expiry = min(station.expiry, user.end)
        else:
            station.users -= 1
            station.requested -= user.vms
            if above == NOBODY:
                station.top = user.next
            else:
                users[above].next = user.next
        index = user.next


@inlined
def _split(books: Books, n: int, k: int) -> None:
    """PUFF's coin flips: every set of `users // 2` is equally likely to be the first half."""
    station = books.stations[n, k]
    key = child(child(child(books.keys[n], PUFF_STREAM), books.steps[n]), k)
    places = station.users // 2
    index = station.top
    for left in range(station.users, 0, -1):
        user = books.users[n, index]
        user.in_first_half = unit(key, left) * left < places
        places -= user.in_first_half
        index = user.next
    station.changed = True
