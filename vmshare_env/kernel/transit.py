"""VMs in transit, under `migration_time`.

Such a VM already counts in its destination's placement. Only the auction leaves it out, so the station's revenue curve
is read at a lower supply.
"""

from typing import NamedTuple

from vmshare_env.arrays import Floats, Ints
from vmshare_env.kernel.auctions.windows import fill_window
from vmshare_env.kernel.jit import inlined
from vmshare_env.kernel.state import CURVE, NOBODY, SOLD, State
from vmshare_env.kernel.step import books_of, show_auction


class Transit(NamedTuple):
    """The VMs in transit in N markets. Where moves are instant, `auctions` is 0 and the arrays are empty."""

    auctions: int  # that a moved VM misses
    column: int  # of `incoming` in the observation
    incoming: Ints  # (N, K): the VMs on their way to each station
    destinations: Ints  # (N, auctions, moves per auction): a ring buffer of the last moves, NOBODY for a stay
    windows: Floats  # (N, K, 2, 1): φ and the VMs sold, with only the VMs that have landed
    supplies: Ints  # (N, K): the VMs that took part in the last auction


@inlined
def clear_transit(state: State, transit: Transit, n: int) -> None:
    for k in range(transit.incoming.shape[1]):
        transit.incoming[n, k] = 0
        state.observation[n, k, transit.column] = 0
    for auction in range(transit.auctions):
        for move in range(transit.destinations.shape[2]):
            transit.destinations[n, auction, move] = NOBODY


@inlined
def depart(state: State, transit: Transit, n: int, move: int, source: int, destination: int) -> None:
    """Put the VM of this auction's `move`-th move in transit. The placement has changed already."""
    transit.destinations[n, state.steps[n] % transit.auctions, move] = destination
    transit.incoming[n, destination] += 1
    price_landed(state, transit, n, source)
    price_landed(state, transit, n, destination)


@inlined
def land(state: State, transit: Transit, n: int, move: int) -> int:
    """Just after an auction, land the VM that the `move`-th move sent `auctions` ago. Return its station, or NOBODY."""
    slot = state.steps[n] % transit.auctions
    station = transit.destinations[n, slot, move]
    if station != NOBODY:
        transit.destinations[n, slot, move] = NOBODY
        transit.incoming[n, station] -= 1
    return station


@inlined
def price_landed(state: State, transit: Transit, n: int, k: int) -> None:
    """Work out station k's coming auction with the VMs that have landed. Call it after each `reprice` of k."""
    landed = state.placement[n, k] - transit.incoming[n, k]
    place = landed - state.stations[n, k].low
    if place >= 0:  # the station's own window reaches that far down
        for row in CURVE, SOLD:
            transit.windows[n, k, row, 0] = state.windows[n, k, row, place]
    else:
        fill_window(books_of(state), n, k, landed, transit.windows[n, k, CURVE], transit.windows[n, k, SOLD])
    show_landed(state, transit, n, k)


@inlined
def show_landed(state: State, transit: Transit, n: int, k: int) -> None:
    revenue = transit.windows[n, k, CURVE, 0]
    state.coming[n, k].revenue = revenue
    state.coming[n, k].price = revenue / max(transit.windows[n, k, SOLD, 0], 1.0)
    state.observation[n, k, transit.column] = transit.incoming[n, k]
    if state.rules[0].lookahead > 0:
        show_auction(state, n, k, state.rules[0].per_max_bid)
