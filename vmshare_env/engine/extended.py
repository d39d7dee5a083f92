"""Calls the extended step, and computes the stations' windows under a user's auction."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from vmshare_env.arrays import Floats, Ints, Moves
from vmshare_env.checks import fits
from vmshare_env.demand.table import present
from vmshare_env.engine.calls import allocate, part_of
from vmshare_env.kernel import extended_step as kernel
from vmshare_env.kernel.extended_step import Transit
from vmshare_env.kernel.extended_step import resume as resume_markets
from vmshare_env.kernel.jit import entry_for
from vmshare_env.kernel.state import CURVE, FOREVER, NOBODY, State
from vmshare_env.model.scenario import Scenario


def extras_for(scenario: Scenario, count: int, last_step: int) -> kernel.Extras:
    """The extended step's settings and state for `count` markets."""
    capacity = scenario.network.capacity
    budget = kernel.NO_BUDGET
    if scenario.move_budget is not None:
        budget = kernel.Budget(scenario.move_budget, _column(scenario, "budget_left"), np.zeros(count, np.int64))
    return kernel.Extras(
        capacity=np.full(scenario.stations, FOREVER, np.int64) if capacity is None else capacity.copy(),
        moves_per_auction=scenario.moves_per_auction,
        moves_made=np.zeros(count, np.int64),
        last_step=last_step,
        room_column=_column(scenario, "room"),
        moves_left_column=_column(scenario, "moves_left"),
        is_flat=scenario.actions.name == "flat",
        transit=_transit_for(scenario, count) if scenario.migration_time else kernel.NO_TRANSIT,
        budget=budget,
    )


def begin(scenario: Scenario, state: State, extras: kernel.Extras, markets: Ints, sizes: Ints) -> None:
    kernel.begin(state, extras, np.ascontiguousarray(markets, np.int64))
    _fill_windows(scenario, state, extras.transit, sizes)


def resume(scenario: Scenario, state: State, extras: kernel.Extras, sizes: Ints) -> None:
    """Like `begin`, but the counters and the VMs in transit stay as `extras` holds them."""
    _fill_windows(scenario, state, extras.transit, sizes)
    resume_markets(state, extras)
    _fill_windows(scenario, state, extras.transit, sizes)


def step(
    scenario: Scenario, state: State, extras: kernel.Extras, moves: Moves, sizes: Ints, pieces: list[slice]
) -> int:
    """Play one step, a slice of `pieces` at a time. Return how many markets have ended."""
    make_moves, finish_steps = _entries()
    moves = np.array(moves, np.int64, order="C")
    ended = 0
    for piece in pieces:
        some = state if len(pieces) == 1 else part_of(state, piece)
        their_extras = extras if len(pieces) == 1 else _part_of(extras, piece)
        make_moves(some, their_extras, moves[piece])
        _fill_windows(scenario, some, their_extras.transit, sizes[piece])
        ended += finish_steps(some, their_extras)
        _fill_windows(scenario, some, their_extras.transit, sizes[piece])
    return ended


@cache
def _entries() -> tuple[Callable[..., None], Callable[..., int]]:
    scenario = Scenario()
    example = allocate(scenario, 1, 1), extras_for(scenario, 1, 1)
    return entry_for(kernel.make_moves, *example, np.zeros((1, 2), np.int64)), entry_for(kernel.finish_steps, *example)


def _column(scenario: Scenario, name: str) -> int:
    return scenario.columns.index(name) if name in scenario.columns else NOBODY


def _transit_for(scenario: Scenario, count: int) -> Transit:
    last_moves = count, scenario.migration_time, scenario.moves_per_auction
    fits("the VMs in transit", 8 * math.prod(last_moves), "lower num_envs, migration_time or moves_per_auction")
    return Transit(
        auctions=scenario.migration_time,
        column=_column(scenario, "incoming"),
        incoming=np.zeros((count, scenario.stations), np.int64),
        destinations=np.zeros(last_moves, np.int64),
        windows=np.zeros((count, scenario.stations, 2, 1)),
        supplies=np.zeros((count, scenario.stations), np.int64),
    )


def _part_of(extras: kernel.Extras, markets: slice) -> kernel.Extras:
    """A view of some markets."""
    auctions, column, incoming, destinations, windows, supplies = extras.transit
    transit = Transit(auctions, column, incoming[markets], destinations[markets], windows[markets], supplies[markets])
    budget = extras.budget._replace(left=extras.budget.left[markets])
    return extras._replace(moves_made=extras.moves_made[markets], transit=transit, budget=budget)


def _fill_windows(scenario: Scenario, state: State, transit: Transit, sizes: Ints) -> None:
    """Under a user's auction, the kernel leaves NaN in each window that it would have worked out."""
    auction = scenario.own_auction
    if auction is None:
        return

    def fill(windows: Floats, lows: Ints) -> tuple[Ints, Ints]:
        markets, stations = np.isnan(windows[:, :, CURVE, 0]).nonzero()
        for n, k in zip(markets.tolist(), stations.tolist(), strict=True):
            book = present(state.users[n, : sizes[n]], k, state.steps[n])
            supplies = (lows[n, k] + np.arange(windows.shape[3])).clip(0, scenario.vms).tolist()
            windows[n, k] = auction.outcomes(book, supplies)[:2]
        return markets.copy(), stations.copy()

    kernel.show_again(state, *fill(state.windows, state.stations["low"]))
    if transit.auctions:
        kernel.show_landed_again(state, transit, *fill(transit.windows, state.placement - transit.incoming))
