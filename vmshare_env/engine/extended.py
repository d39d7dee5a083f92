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
from vmshare_env.kernel.lending import Knapsack, new_knapsack
from vmshare_env.kernel.lending_step import Loans, charge_loans, show_loans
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


def loans_for(scenario: Scenario, count: int) -> Loans | None:
    if scenario.lending_cost is None:
        return None
    coming, last = np.zeros((2, count, scenario.stations), np.int64)
    return Loans(scenario.lending_cost, _column(scenario, "borrowed"), coming, last, np.zeros(count), np.zeros(count))


def begin(
    scenario: Scenario, state: State, extras: kernel.Extras, loans: Loans | None, markets: Ints, sizes: Ints
) -> None:
    markets = np.ascontiguousarray(markets, np.int64)
    kernel.begin(state, extras, markets)
    _fill_windows(scenario, state, extras.transit, sizes)
    if loans:
        loans.last[markets] = loans.fees[markets] = loans.total_fees[markets] = 0
        show_loans(state, extras, loans, *_room_to_lend(scenario, state), markets)


def resume(scenario: Scenario, state: State, extras: kernel.Extras, sizes: Ints, loans: Loans | None = None) -> None:
    """Like `begin`, but the counters and the VMs in transit stay as `extras` holds them."""
    _fill_windows(scenario, state, extras.transit, sizes)
    resume_markets(state, extras)
    _fill_windows(scenario, state, extras.transit, sizes)
    if loans:
        show_loans(state, extras, loans, *_room_to_lend(scenario, state), np.arange(len(sizes)))


def step(
    scenario: Scenario,
    state: State,
    extras: kernel.Extras,
    loans: Loans | None,
    moves: Moves,
    sizes: Ints,
    pieces: list[slice],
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
        if loans:
            ended += _finish_with_loans(scenario, some, their_extras, loans, piece)
        else:
            ended += finish_steps(some, their_extras)
        _fill_windows(scenario, some, their_extras.transit, sizes[piece])
    return ended


def _finish_with_loans(scenario: Scenario, state: State, extras: kernel.Extras, loans: Loans, piece: slice) -> int:
    fee, column, coming, last, fees, total_fees = loans
    loans = Loans(fee, column, coming[piece], last[piece], fees[piece], total_fees[piece])
    charge, show = _lending_entries()
    charge(state, extras, loans, *_room_to_lend(scenario, state))
    ended = _entries()[1](state, extras)
    show(state, extras, loans, *_room_to_lend(scenario, state), np.arange(len(state.steps)))
    return ended


def _room_to_lend(scenario: Scenario, state: State) -> tuple[Knapsack, Floats]:
    """Room for one market's curves, as far as any station's users now ask, and for one curve more."""
    width = min(int(state.stations["requested"].max()), scenario.vms) + 2
    fits("lending's curves", 8 * scenario.stations * width, "lower vms or the number of stations")
    return new_knapsack(scenario.stations, width), np.empty(width)


@cache
def _lending_entries() -> tuple[Callable[..., None], Callable[..., None]]:
    scenario = Scenario(lending_cost=0)
    state = allocate(scenario, 1, 1)
    example = state, extras_for(scenario, 1, 1), loans_for(scenario, 1), *_room_to_lend(scenario, state)
    return entry_for(charge_loans, *example), entry_for(show_loans, *example, state.steps)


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
