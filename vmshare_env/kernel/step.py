"""One step of N markets: move, auction, then the next bids.

Each stage is a loop of its own over the markets, and lists the stations that it touched. Loops without
unpredictable branches let the processor work on many markets at once. Indices are made unsigned where it
matters, so that Numba spends nothing on the chance of a negative one.
"""

from collections.abc import Callable

import numpy as np

from vmshare_env.arrays import Array
from vmshare_env.kernel.books import open_books, turn_books
from vmshare_env.kernel.costs import move_cost
from vmshare_env.kernel.curves import fill_curve
from vmshare_env.kernel.jit import inlined, lean
from vmshare_env.kernel.state import BLOCK, GAINS, HELD, OBSERVATION_BOUND, PRICE, REQUESTED, REVENUE, State

_unsigned: Callable[[int], int] = np.uint32  # type: ignore[assignment]


@lean
def begin(state: State, markets: Array, rows: Array, bounds: Array, placements: Array) -> None:
    """Start market `markets[i]` from `placements[i]`, with the table `rows[bounds[i] : bounds[i + 1]]`."""
    for first in range(0, len(markets), BLOCK):
        last = first + BLOCK
        _reprice(state, _open(state, markets[first:last], rows, bounds[first:], placements[first:last]))


@lean
def step(state: State, moves: Array) -> int:
    """Play `moves[n]`, a source and a destination, in each market that has not ended. Count those that have."""
    ended = 0
    for first in range(0, len(moves), BLOCK):
        last = min(first + BLOCK, len(moves))
        _reprice(state, _move(state, moves, first, last))
        _reprice(state, _auction_and_advance(state, first, last))
    for has_ended in state.ended:
        ended += has_ended
    return ended


@inlined
def _open(state: State, markets: Array, rows: Array, bounds: Array, placements: Array) -> int:
    listed = 0
    for i in range(len(markets)):
        n = _unsigned(markets[i])
        open_books(state, n, rows[bounds[i] : bounds[i + 1]], 0)
        for k in range(state.stations.shape[1]):
            state.placement[n, k], state.prices[n, k] = placements[i, k], 0.0
            for column in REQUESTED, REVENUE, PRICE:
                state.observation[n, k, column] = 0.0
            listed = _list(state, listed, n, k, True)
        _show_clock(state, n)
        state.money[0, n] = state.money[1, n] = state.money[2, n] = 0.0
        state.totals[n, 0] = state.totals[n, 1] = 0.0
        state.moved[n] = state.ended[n] = False
    return listed


@inlined
def _move(state: State, moves: Array, first: int, last: int) -> int:
    kind, rate, listed = state.rules[0].cost_kind, state.rules[0].cost_rate, 0
    for n in range(_unsigned(first), _unsigned(last)):
        if state.ended[n]:
            continue
        source, destination = _unsigned(moves[n, 0]), _unsigned(moves[n, 1])
        moved = state.moved[n] = (source != destination) & (state.placement[n, source] > 0)
        state.money[2, n] = moved * move_cost(kind, rate, state.cost_table, source, destination)
        state.placement[n, source] -= moved
        state.placement[n, destination] += moved
        listed = _list(state, _list(state, listed, n, source, moved), n, destination, moved)
    return listed


@inlined
def _auction_and_advance(state: State, first: int, last: int) -> int:
    rules, listed = state.rules[0], 0
    is_blind, last_step = rules.lookahead == 0, rules.last_step
    for n in range(_unsigned(first), _unsigned(last)):
        if not state.ended[n]:
            revenue = 0.0
            for k in range(state.stations.shape[1]):
                revenue += state.coming[n, k, 0]
                state.prices[n, k] = state.coming[n, k, 1]
                if is_blind:
                    _show_auction(state, n, k, rules.per_max_bid)
            state.money[0, n], state.money[1, n] = revenue - state.money[2, n], revenue
            state.totals[n, 0] += revenue
            state.totals[n, 1] += state.money[2, n]

            state.steps[n] += 1
            state.ended[n] = state.steps[n] == last_step
            if state.steps[n] == state.next_change[n]:
                turn_books(state, n)
                for k in range(state.stations.shape[1]):
                    listed = _list(state, listed, n, k, state.stations[n, k].changed)
            _show_clock(state, n)
    return listed


@lean
def _reprice(state: State, listed: int) -> None:
    _refresh_curves(state, listed)
    _show_stations(state, listed)


@inlined
def _refresh_curves(state: State, listed: int) -> None:
    """Redo a listed station's window if its book has changed or its holding has come near the window's edge."""
    reach, width = state.rules[0].lookahead, state.windows.shape[3]
    for i in range(listed):
        n, k = state.listed[i, 0], state.listed[i, 1]
        station, held = state.stations[n, k], state.placement[n, k]
        if station.changed | (held - reach < station.low) | (held + reach >= station.low + width):
            station.low, station.changed = max(held - width // 2, -reach), False
            fill_curve(state, n, k, station.low, state.windows[n, k, 0], state.windows[n, k, 1])


@inlined
def _show_stations(state: State, listed: int) -> None:
    """Read each listed station's coming auction off its window, and show what the scenario allows."""
    rules = state.rules[0]
    reach, scale, mask_start, mask_span = (rules.lookahead, rules.per_max_bid, rules.mask_start, rules.mask_span)
    for i in range(listed):
        n, k = state.listed[i, 0], state.listed[i, 1]
        held, row, mask = state.placement[n, k], state.observation[n, k], state.mask[n]
        curve, sold, here = (state.windows[n, k, 0], state.windows[n, k, 1], _unsigned(held - state.stations[n, k].low))
        state.coming[n, k, 0], state.coming[n, k, 1] = curve[here], curve[here] / max(sold[here], 1.0)
        row[HELD] = held
        for action in range(mask_span):
            mask[_unsigned(mask_start + k * mask_span + action)] = held > 0
        if reach > 0:
            _show_auction(state, n, k, scale)
        for m in range(reach):
            above, below = _unsigned(here + m), _unsigned(here - m - 1)
            row[GAINS + m] = (curve[above + 1] - curve[above]) * scale
            row[_unsigned(GAINS + reach + m)] = (curve[below + 1] - curve[below]) * scale


@inlined
def _list(state: State, listed: int, n: int, k: int, wanted: bool) -> int:
    """Write the entry in any case, and keep it only if `wanted`: no branch."""
    state.listed[_unsigned(listed), 0], state.listed[_unsigned(listed), 1] = n, k
    return listed + wanted


@inlined
def _show_auction(state: State, n: int, k: int, scale: float) -> None:
    row = state.observation[n, k]
    row[REQUESTED] = min(state.stations[n, k].requested, OBSERVATION_BOUND)
    row[REVENUE], row[PRICE] = state.coming[n, k, 0] * scale, state.coming[n, k, 1] * scale


@inlined
def _show_clock(state: State, n: int) -> None:
    if state.rules[0].has_clock:
        sine, cosine = state.clock[state.steps[n], 0], state.clock[state.steps[n], 1]
        for k in range(state.stations.shape[1]):
            state.observation[n, k, -2], state.observation[n, k, -1] = sine, cosine
