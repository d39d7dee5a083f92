"""Calls the extended step, and computes the stations' windows under a user's auction."""

from collections.abc import Callable
from functools import cache

import numpy as np

from vmshare_env.arrays import Ints, Moves
from vmshare_env.demand.table import present
from vmshare_env.engine.allocate import allocate, part_of
from vmshare_env.kernel import extended_step as kernel
from vmshare_env.kernel.jit import entry_for
from vmshare_env.kernel.state import CURVE, FOREVER, NOBODY, State
from vmshare_env.model.rules import SupportedRules
from vmshare_env.model.scenario import Scenario

_RULES = SupportedRules("the simulator", "capacity", "missing_links", "moves_per_auction", "own_auction")


def extras_for(scenario: Scenario, count: int, last_step: int) -> kernel.Extras:
    """The extended step's settings and state for `count` markets."""
    _RULES.check(scenario.rules)

    def column(name: str) -> int:
        return scenario.columns.index(name) if name in scenario.columns else NOBODY

    capacity = scenario.network.capacity
    return kernel.Extras(
        capacity=np.full(scenario.stations, FOREVER, np.int64) if capacity is None else capacity.copy(),
        moves_per_auction=scenario.moves_per_auction,
        moves_made=np.zeros(count, np.int64),
        last_step=last_step,
        room_column=column("room"),
        moves_left_column=column("moves_left"),
        is_flat=scenario.actions.name == "flat",
    )


def begin(scenario: Scenario, state: State, extras: kernel.Extras, markets: Ints, sizes: Ints) -> None:
    kernel.begin(state, extras, np.ascontiguousarray(markets, np.int64))
    _fill_windows(scenario, state, sizes)


def step(
    scenario: Scenario, state: State, extras: kernel.Extras, moves: Moves, sizes: Ints, pieces: list[slice]
) -> int:
    """Play one step, a slice of `pieces` at a time. Return how many markets have ended."""
    make_moves, finish_steps = _entries()
    moves = np.array(moves, np.int64, order="C")
    ended = 0
    for piece in pieces:
        some = state if len(pieces) == 1 else part_of(state, piece)
        their_extras = extras if len(pieces) == 1 else extras._replace(moves_made=extras.moves_made[piece])
        make_moves(some, their_extras, moves[piece])
        _fill_windows(scenario, some, sizes[piece])
        ended += finish_steps(some, their_extras)
        _fill_windows(scenario, some, sizes[piece])
    return ended


@cache
def _entries() -> tuple[Callable[..., None], Callable[..., int]]:
    scenario = Scenario()
    example = allocate(scenario, 1, 1), extras_for(scenario, 1, 1)
    return entry_for(kernel.make_moves, *example, np.zeros((1, 2), np.int64)), entry_for(kernel.finish_steps, *example)


def _fill_windows(scenario: Scenario, state: State, sizes: Ints) -> None:
    """Under a user's auction, the kernel leaves NaN in each window that it would have worked out."""
    if scenario.own_auction is None:
        return
    markets, stations = np.isnan(state.windows[:, :, CURVE, 0]).nonzero()
    width = state.windows.shape[3]
    for n, k in zip(markets.tolist(), stations.tolist(), strict=True):
        book = present(state.users[n, : sizes[n]], k, state.steps[n])
        low = int(state.stations["low"][n, k])
        supplies = np.arange(low, low + width).clip(0, scenario.vms).tolist()
        state.windows[n, k] = scenario.own_auction.outcomes(book, supplies)
    if len(markets):
        kernel.show_again(state, markets.copy(), stations.copy())
