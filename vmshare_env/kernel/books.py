"""Each station's book: the users now present, highest bid first."""

from vmshare_env.arrays import Users
from vmshare_env.kernel.jit import inlined
from vmshare_env.kernel.random import PUFF_STREAM, child, unit
from vmshare_env.kernel.state import FOREVER, NOBODY, PUFF, State


@inlined
def open_books(state: State, n: int, rows: Users, step: int) -> None:
    """Load an episode's table into market `n`, and bring its books to `step`."""
    arrivals = state.arrivals[n]
    for t in range(step, len(arrivals)):
        arrivals[t] = NOBODY
    for index in range(len(rows)):
        row = rows[index]
        user = state.users[n, index]
        user.bid = row.bid
        user.station = row.station
        user.vms = row.vms
        user.start = row.start
        user.end = row.end
        if row.end > step and row.start < len(arrivals):
            arrival = max(row.start, step)
            user.next = arrivals[arrival]
            arrivals[arrival] = index
    for k in range(state.stations.shape[1]):
        station = state.stations[n, k]
        station.top = NOBODY
        station.users = 0
        station.requested = 0
        station.expiry = FOREVER
        station.changed = True
    state.steps[n] = step
    turn_books(state, n)


@inlined
def turn_books(state: State, n: int) -> None:
    """Let this step's users leave and arrive, and flag the stations whose curve has changed."""
    step = state.steps[n]
    users = state.users[n]
    arrivals = state.arrivals[n]
    index = arrivals[step]
    while index > NOBODY:
        following = users[index].next
        _admit(state, n, index)
        index = following
    next_change = FOREVER
    for k in range(state.stations.shape[1]):
        if state.stations[n, k].expiry <= step:
            _dismiss(state, n, k)
        if state.rules[0].auction == PUFF and state.stations[n, k].users > 1:
            _split(state, n, k)
            next_change = step + 1
        next_change = min(next_change, state.stations[n, k].expiry)
    step += 1
    while step < min(next_change, len(arrivals)) and arrivals[step] == NOBODY:
        step += 1
    state.next_change[n] = step


@inlined
def _admit(state: State, n: int, index: int) -> None:
    users = state.users[n]
    user = users[index]
    station = state.stations[n, user.station]
    above = NOBODY
    below = station.top
    # Equal bids go by row, so that a book does not depend on the step at which it was opened.
    while below > NOBODY and (users[below].bid > user.bid or (users[below].bid == user.bid and below < index)):
        above = below
        below = users[below].next
    user.next = below
    user.in_first_half = False
    if above == NOBODY:
        station.top = index
    else:
        users[above].next = index
    station.users += 1
    station.requested += user.vms
    station.expiry = min(station.expiry, user.end)
    station.changed = True


@inlined
def _dismiss(state: State, n: int, k: int) -> None:
    users = state.users[n]
    station = state.stations[n, k]
    station.expiry = FOREVER
    station.changed = True
    above = NOBODY
    index = station.top
    while index > NOBODY:
        user = users[index]
        if user.end > state.steps[n]:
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
def _split(state: State, n: int, k: int) -> None:
    """PUFF's coin flips: every set of `users // 2` is equally likely to be the first half."""
    station = state.stations[n, k]
    key = child(child(child(state.keys[n], PUFF_STREAM), state.steps[n]), k)
    places = station.users // 2
    index = station.top
    for left in range(station.users, 0, -1):
        user = state.users[n, index]
        user.in_first_half = unit(key, left) * left < places
        places -= user.in_first_half
        index = user.next
    station.changed = True
