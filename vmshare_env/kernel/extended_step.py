"""The step with capacities, missing links, several moves to an auction, or a user's auction.

It is made of the plain step's stages, so plain markets neither run nor compile any of this.
"""

from typing import NamedTuple

from vmshare_env.arrays import Ints, Moves
from vmshare_env.kernel.accounting import record_step
from vmshare_env.kernel.costs import move_cost
from vmshare_env.kernel.jit import compiled_no_alloc, inlined
from vmshare_env.kernel.legality import can_send, can_take, is_legal
from vmshare_env.kernel.state import FOREVER, NOBODY, State
from vmshare_env.kernel.step import auction_and_advance, move, reprice


class Extras(NamedTuple):
    """The settings and the state that the extended step needs in addition to `State`."""

    capacity: Ints  # (K,), FOREVER where there is none
    moves_per_auction: int
    moves_made: Ints  # (N,): since the last auction
    last_step: int  # counted in moves, unlike that of the plain rules
    room_column: int  # or NOBODY, if the observation has none
    moves_left_column: int
    is_flat: bool  # the form of the masks


@compiled_no_alloc
def begin(state: State, extras: Extras, markets: Ints) -> None:
    """Finish resetting `markets`, after the plain `begin`: write the extra columns and the masks."""
    for n in markets:
        extras.moves_made[n] = 0
        _show_moves_left(state, extras, n)
        for k in range(len(extras.capacity)):
            _show_limits(state, extras, n, k)
        _keep_a_way_to_stay(state, extras, n)


@compiled_no_alloc
def make_moves(state: State, extras: Extras, moves: Moves) -> None:
    """The first half of a step: the moves. Illegal ones are overwritten in `moves` with stays."""
    for n in range(len(moves)):
        source = moves[n, 0]
        destination = moves[n, 1]
        if not _is_legal(state, extras, n, source, destination):
            moves[n, 1] = source
        listed = move(state, moves, n, n + 1)
        if listed > 0:
            reprice(state, listed)
            _show_limits(state, extras, n, source)
            _show_limits(state, extras, n, destination)
            _keep_a_way_to_stay(state, extras, n)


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
            else:
                _record_step_without_auction(state, n)
            _show_moves_left(state, extras, n)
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


@inlined
def _has_room(state: State, extras: Extras, n: int, k: int) -> bool:
    return can_take(state.placement[n, k], extras.capacity[k], 1)


@inlined
def _is_legal(state: State, extras: Extras, n: int, source: int, destination: int) -> bool:
    cost = move_cost(state.rules[0].cost_kind, state.rules[0].cost_rate, state.cost_table, source, destination)
    return is_legal(state.placement[n, source], state.placement[n, destination], extras.capacity[destination], cost)


@inlined
def _record_step_without_auction(state: State, n: int) -> None:
    record_step(state.money[n], 0.0)
    for k in range(state.prices.shape[1]):
        state.prices[n, k] = 0.0


@inlined
def _show_moves_left(state: State, extras: Extras, n: int) -> None:
    if extras.moves_left_column != NOBODY:
        for k in range(len(extras.capacity)):
            state.observation[n, k, extras.moves_left_column] = extras.moves_per_auction - extras.moves_made[n]


@inlined
def _show_limits(state: State, extras: Extras, n: int, k: int) -> None:
    """Write station k's `room` column, and the entries of the mask in which it takes part."""
    stations = len(extras.capacity)
    mask = state.mask[n]
    if extras.room_column != NOBODY:
        state.observation[n, k, extras.room_column] = extras.capacity[k] - state.placement[n, k]
    if not extras.is_flat:
        mask[k] = can_send(state.placement[n, k], 1)
        return
    for other in range(stations):
        if other != k:
            mask[1 + k * (stations - 1) + other - (other > k)] = _is_legal(state, extras, n, k, other)
            mask[1 + other * (stations - 1) + k - (k > other)] = _is_legal(state, extras, n, other, k)


@inlined
def _keep_a_way_to_stay(state: State, extras: Extras, n: int) -> None:
    """Write the destinations of a pair mask, so that some pair always stays. It mirrors `Actions.masks_for`."""
    stations = len(extras.capacity)
    if extras.is_flat or extras.capacity[0] == FOREVER:
        return
    can_stay = False
    for k in range(stations):
        can_stay |= can_send(state.placement[n, k], 1) and _has_room(state, extras, n, k)
    for k in range(stations):
        is_needed = not can_stay and can_send(state.placement[n, k], 1)
        state.mask[n, stations + k] = is_needed or _has_room(state, extras, n, k)
