"""The step under any optional rules. It reuses the plain step's stages, and plain markets never compile it.

Such a VM already counts in its destination's placement. Only the auction leaves it out, so the station's revenue curve
is read at a lower supply.

It is made of the plain step's stages, so plain markets neither run nor compile any of this.
"""

from typing import NamedTuple

import numpy as np

from vmshare_env.arrays import Floats, Ints, Moves
from vmshare_env.kernel.curves import fill_window
from vmshare_env.kernel.jit import compiled_no_alloc, inlined
from vmshare_env.kernel.rules import can_send, can_take, is_legal, movable, move_cost, record_step
from vmshare_env.kernel.state import CURVE, FOREVER, NOBODY, SOLD, State
from vmshare_env.kernel.step import auction_and_advance, books_of, move, reprice, show_auction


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
        for slot in range(transit.destinations.shape[2]):
            transit.destinations[n, auction, slot] = NOBODY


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


class Budget(NamedTuple):
    """The moves that N markets may still make. Without a budget, `moves` is FOREVER and `left` is empty."""

    moves: int  # of an episode
    column: int  # of `budget_left` in the observation; `time_left` follows it
    left: Ints  # (N,)


_NO_COUNTS = np.zeros((0, 0), np.int64)
NO_TRANSIT = Transit(0, NOBODY, _NO_COUNTS, np.zeros((0, 0, 0), np.int64), np.zeros((0, 0, 0, 0)), _NO_COUNTS)
NO_BUDGET = Budget(FOREVER, NOBODY, np.zeros(0, np.int64))


class Extras(NamedTuple):
    """The settings and the state that the extended step needs in addition to `State`."""

    capacity: Ints  # (K,), FOREVER where there is none
    moves_per_auction: int
    moves_made: Ints  # (N,): since the last auction
    last_step: int  # counted in moves, unlike that of the plain rules
    room_column: int  # or NOBODY, if the observation has none
    moves_left_column: int
    is_flat: bool  # the form of the masks
    transit: Transit = NO_TRANSIT
    budget: Budget = NO_BUDGET


@compiled_no_alloc
def begin(state: State, extras: Extras, markets: Ints) -> None:
    """Finish resetting `markets`, after the plain `begin`: write the extra columns and the masks."""
    for n in markets:
        extras.moves_made[n] = 0
        if extras.transit.auctions:
            clear_transit(state, extras.transit, n)
        if _has_budget(extras):
            extras.budget.left[n] = extras.budget.moves
        _show_counters(state, extras, n)
        _show_all_limits(state, extras, n)


@compiled_no_alloc
def make_moves(state: State, extras: Extras, moves: Moves) -> None:
    """The first half of a step: the moves. Illegal ones are overwritten in `moves` with stays."""
    for n in range(len(moves)):
        source = moves[n, 0]
        destination = moves[n, 1]
        if not _is_legal(state, extras, n, source, destination):
            moves[n, 1] = source
        listed = move(state, moves, n, n + 1)
        if listed == 0:
            continue
        reprice(state, listed)
        if extras.transit.auctions:
            depart(state, extras.transit, n, extras.moves_made[n], source, destination)
        if _has_budget(extras):
            extras.budget.left[n] -= 1
        if _budget_left(extras, n) == 0:
            _show_all_limits(state, extras, n)
        else:
            _show_limits(state, extras, n, source)
            _show_limits(state, extras, n, destination)
            _show_pair_mask(state, extras, n)


@compiled_no_alloc
def finish_steps(state: State, extras: Extras) -> int:
    """The second half: the auctions, where they are due. Count the markets that have ended."""
    ended = 0
    for n in range(len(state.steps)):
        if not state.ended[n]:
            extras.moves_made[n] += 1
            if extras.moves_made[n] == extras.moves_per_auction:
                extras.moves_made[n] = 0
                reprice(state, auction_and_advance(state, n, n + 1))
                if extras.transit.auctions:
                    _advance_transit(state, extras, n)
            else:
                _record_step_without_auction(state, n)
            _show_counters(state, extras, n)
            state.ended[n] = state.steps[n] * extras.moves_per_auction + extras.moves_made[n] == extras.last_step
        ended += state.ended[n]
    return ended


@compiled_no_alloc
def show_again(state: State, markets: Ints, stations: Ints) -> None:
    """Update the observation of stations whose windows Python has filled from a user's auction."""
    for i in range(len(markets)):
        state.listed[0].market = markets[i]
        state.listed[0].station = stations[i]
        reprice(state, 1)


@compiled_no_alloc
def show_landed_again(state: State, transit: Transit, markets: Ints, stations: Ints) -> None:
    """`show_again`, for the windows of `transit`."""
    for i in range(len(markets)):
        show_landed(state, transit, markets[i], stations[i])


@inlined
def _advance_transit(state: State, extras: Extras, n: int) -> None:
    """Just after an auction: note its supplies, land the VMs that are due, and price the next auction."""
    transit = extras.transit
    for k in range(len(extras.capacity)):
        transit.supplies[n, k] = state.placement[n, k] - transit.incoming[n, k]
    for earlier_move in range(extras.moves_per_auction):
        station = land(state, transit, n, earlier_move)
        if station != NOBODY:
            _show_limits(state, extras, n, station)
            _show_pair_mask(state, extras, n)
    for k in range(len(extras.capacity)):
        if transit.supplies[n, k] < state.placement[n, k]:
            price_landed(state, transit, n, k)


@inlined
def _has_budget(extras: Extras) -> bool:
    return extras.budget.moves != FOREVER


@inlined
def _budget_left(extras: Extras, n: int) -> int:
    return extras.budget.left[n] if _has_budget(extras) else FOREVER


@inlined
def _movable(state: State, extras: Extras, n: int, k: int) -> int:
    incoming = extras.transit.incoming[n, k] if extras.transit.auctions else 0
    return movable(state.placement[n, k], incoming, _budget_left(extras, n))


@inlined
def _has_room(state: State, extras: Extras, n: int, k: int) -> bool:
    return can_take(state.placement[n, k], extras.capacity[k], 1)


@inlined
def _is_legal(state: State, extras: Extras, n: int, source: int, destination: int) -> bool:
    cost = move_cost(state.rules[0].cost_kind, state.rules[0].cost_rate, state.cost_table, source, destination)
    at_source = _movable(state, extras, n, source)
    return is_legal(at_source, state.placement[n, destination], extras.capacity[destination], cost)


@inlined
def _record_step_without_auction(state: State, n: int) -> None:
    record_step(state.money[n], 0.0)
    for k in range(state.prices.shape[1]):
        state.prices[n, k] = 0.0


@inlined
def _show_counters(state: State, extras: Extras, n: int) -> None:
    """Write the columns that are the same at every station."""
    if extras.moves_left_column != NOBODY:
        for k in range(len(extras.capacity)):
            state.observation[n, k, extras.moves_left_column] = extras.moves_per_auction - extras.moves_made[n]
    if _has_budget(extras):
        horizon = len(state.clock) - 1
        for k in range(len(extras.capacity)):
            state.observation[n, k, extras.budget.column] = extras.budget.left[n]
            state.observation[n, k, extras.budget.column + 1] = horizon - state.steps[n]


@inlined
def _show_all_limits(state: State, extras: Extras, n: int) -> None:
    for k in range(len(extras.capacity)):
        _show_limits(state, extras, n, k)
    _show_pair_mask(state, extras, n)


@inlined
def _show_limits(state: State, extras: Extras, n: int, k: int) -> None:
    """Write station k's `room` column, and the entries of a flat mask in which it takes part."""
    stations = len(extras.capacity)
    mask = state.mask[n]
    if extras.room_column != NOBODY:
        state.observation[n, k, extras.room_column] = extras.capacity[k] - state.placement[n, k]
    if not extras.is_flat:
        return
    for other in range(stations):
        if other != k:
            mask[1 + k * (stations - 1) + other - (other > k)] = _is_legal(state, extras, n, k, other)
            mask[1 + other * (stations - 1) + k - (k > other)] = _is_legal(state, extras, n, other, k)


@inlined
def _show_pair_mask(state: State, extras: Extras, n: int) -> None:
    """Write a pair mask, in which some pair always stays. It mirrors `Actions.masks_for`."""
    if extras.is_flat:
        return
    stations = len(extras.capacity)
    sources = state.mask[n, :stations]
    destinations = state.mask[n, stations:]
    has_source = can_stay = False
    for k in range(stations):
        is_source = can_send(_movable(state, extras, n, k), 1)
        sources[k] = is_source
        has_source |= is_source
        can_stay |= is_source and _has_room(state, extras, n, k)
    for k in range(stations):
        is_needed = not can_stay and sources[k] == 1
        destinations[k] = has_source and (is_needed or _has_room(state, extras, n, k))
    if not has_source:
        sources[0] = destinations[0] = 1


@compiled_no_alloc
def resume(state: State, extras: Extras) -> None:
    """After the plain `begin`, write the extra columns and the masks from the counters and VMs that `extras` holds."""
    for n in range(len(state.steps)):
        if extras.transit.auctions:
            for k in range(len(extras.capacity)):
                price_landed(state, extras.transit, n, k)
        _show_counters(state, extras, n)
        _show_all_limits(state, extras, n)
