"""One step of N markets: move, auction, then the next bids.

Each stage is a loop of its own over the markets, and lists the stations that it touched. Loops without
unpredictable branches let the processor work on many markets at once.
"""

from collections.abc import Callable

import numpy as np

from vmshare_env.arrays import Ints, Moves, Placements, Records, Users
from vmshare_env.kernel.books import open_books, turn_books
from vmshare_env.kernel.curves import fill_window
from vmshare_env.kernel.jit import IS_OFF, compiled_no_alloc, inlined, shared, unsigned
from vmshare_env.kernel.rules import can_send, move_cost, record_step
from vmshare_env.kernel.state import (
    BLOCK,
    CLOCK_COS,
    CLOCK_SIN,
    CURVE,
    GAINS,
    HELD,
    OBSERVATION_BOUND,
    PRICE,
    REQUESTED,
    REVENUE,
    SOLD,
    Books,
    State,
)

# Numba compiles a helper once per argument type, so a market's index always has the type of an unsigned `range`.
_market: Callable[[int], int] = int if IS_OFF else np.uint64  # type: ignore[assignment]


@compiled_no_alloc
def begin(state: State, markets: Ints, rows: Users, bounds: Ints, placements: Placements, auction: int) -> None:
    """Start market `markets[i]` at `auction` from `placements[i]`, with the table `rows[bounds[i] : bounds[i + 1]]`."""
    books = books_of(state)
    listed = 0
    for i in range(len(markets)):
        n = _market(markets[i])
        open_books(books, n, rows[bounds[i] : bounds[i + 1]], auction)
        turn_books(books, n)
        for k in range(state.stations.shape[1]):
            state.placement[n, k] = placements[i, k]
            state.prices[n, k] = 0.0
            for column in REQUESTED, REVENUE, PRICE:
                state.observation[n, k, column] = 0.0
            listed = _list(state.listed, listed, n, k, True)
        _show_clock(state, n)
        money = state.money[n]
        money.reward = money.revenue = money.cost = 0.0
        money.total_revenue = money.total_cost = 0.0
        state.moved[n] = state.ended[n] = False
        if i % BLOCK == BLOCK - 1 or i == len(markets) - 1:
            reprice(state, listed)
            listed = 0


@compiled_no_alloc
def step(state: State, moves: Moves) -> int:
    """Play `moves[n]`, a source and a destination, in each market that has not ended. Count those that have."""
    ended = 0
    for first in range(0, len(moves), BLOCK):
        last = min(first + BLOCK, len(moves))
        listed = move(state, moves, first, last)
        if listed > 0:
            reprice(state, listed)
        listed = auction_and_advance(state, first, last)
        if listed > 0:
            reprice(state, listed)
    for has_ended in state.ended:
        ended += has_ended
    return ended


@inlined
def books_of(state: State) -> Books:
    return Books(state.rules, state.keys, state.steps, state.users, state.arrivals, state.next_change, state.stations)


@inlined
def move(state: State, moves: Moves, first: int, last: int) -> int:
    """Make the moves of the markets from `first` up to `last`. Return how many stations `state.listed` now holds."""
    kind = state.rules[0].cost_kind
    rate = state.rules[0].cost_rate
    listed = 0
    for n in range(unsigned(first), unsigned(last)):
        if state.ended[n]:
            continue
        source = unsigned(moves[n, 0])
        destination = unsigned(moves[n, 1])
        moved = (source != destination) & can_send(state.placement[n, source], 1)
        state.moved[n] = moved
        state.money[n].cost = moved * move_cost(kind, rate, state.cost_table, source, destination)
        state.placement[n, source] -= moved
        state.placement[n, destination] += moved
        listed = _list(state.listed, listed, n, source, moved)
        listed = _list(state.listed, listed, n, destination, moved)
    return listed


@inlined
def auction_and_advance(state: State, first: int, last: int) -> int:
    """Collect the auctions' revenue and go to the next step. Return how many changed stations it has listed."""
    rules = state.rules[0]
    is_blind = rules.lookahead == 0
    last_step = rules.last_step
    listed = 0
    for n in range(unsigned(first), unsigned(last)):
        if not state.ended[n]:
            revenue = 0.0
            for k in range(state.stations.shape[1]):
                revenue += state.coming[n, k].revenue
                state.prices[n, k] = state.coming[n, k].price
                if is_blind:
                    show_auction(state, n, k, rules.per_max_bid)
            record_step(state.money[n], revenue)

            state.steps[n] += 1
            state.ended[n] = state.steps[n] == last_step
            if state.steps[n] == state.next_change[n]:
                turn_books(books_of(state), n)
                for k in range(state.stations.shape[1]):
                    listed = _list(state.listed, listed, n, k, state.stations[n, k].changed)
            _show_clock(state, n)
    return listed


@shared
def reprice(state: State, listed: int) -> None:
    """Update the coming auction, observation and mask of the first `listed` stations of `state.listed`.

    A station's window is computed again if its book has changed, or if its holding has come near the window's edge.
    """
    reach = state.rules[0].lookahead
    width = state.windows.shape[3]
    for i in range(listed):
        n = state.listed[i].market
        k = state.listed[i].station
        station = state.stations[n, k]
        held = state.placement[n, k]
        if station.changed | (held - reach < station.low) | (held + reach >= station.low + width):
            station.low = max(held - width // 2, -reach)
            station.changed = False
            fill_window(books_of(state), n, k, station.low, state.windows[n, k, CURVE], state.windows[n, k, SOLD])
    _show_stations(state, listed)


@inlined
def _show_stations(state: State, listed: int) -> None:
    """Read each listed station's coming auction off its window, and write its mask and its observation."""
    rules = state.rules[0]
    reach = rules.lookahead
    scale = rules.per_max_bid
    mask_start = rules.mask_start
    mask_span = rules.mask_span
    for i in range(listed):
        n = state.listed[i].market
        k = state.listed[i].station
        held = state.placement[n, k]
        here = unsigned(held - state.stations[n, k].low)
        curve = state.windows[n, k, CURVE]
        sold = state.windows[n, k, SOLD]
        state.coming[n, k].revenue = curve[here]
        state.coming[n, k].price = curve[here] / max(sold[here], 1.0)

        mask = state.mask[n]
        for action in range(mask_span):
            mask[unsigned(mask_start + k * mask_span + action)] = can_send(held, 1)

        row = state.observation[n, k]
        row[HELD] = held
        if reach > 0:
            show_auction(state, n, k, scale)
        for m in range(reach):
            above = unsigned(here + m)
            below = unsigned(here - m - 1)
            row[GAINS + m] = (curve[above + 1] - curve[above]) * scale
            row[unsigned(GAINS + reach + m)] = (curve[below + 1] - curve[below]) * scale


@inlined
def _list(entries: Records, listed: int, n: int, k: int, wanted: bool) -> int:
    """Add a station to `entries` if `wanted`, and return the new count. Always writing avoids a branch."""
    entry = entries[unsigned(listed)]
    entry.market = n
    entry.station = k
    return listed + wanted


@inlined
def show_auction(state: State, n: int, k: int, scale: float) -> None:
    """Write station k's coming auction in its row of the observation."""
    row = state.observation[n, k]
    row[REQUESTED] = min(state.stations[n, k].requested, OBSERVATION_BOUND)
    row[REVENUE] = state.coming[n, k].revenue * scale
    row[PRICE] = state.coming[n, k].price * scale


@inlined
def _show_clock(state: State, n: int) -> None:
    if state.rules[0].has_clock:
        sine = state.clock[state.steps[n], 0]
        cosine = state.clock[state.steps[n], 1]
        for k in range(state.stations.shape[1]):
            state.observation[n, k, CLOCK_SIN] = sine
            state.observation[n, k, CLOCK_COS] = cosine
