"""Lay a scenario out as the arrays that the kernels work on, and call the plain step on them."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from vmshare_env.arrays import Floats, Ints, Keys, Moves, Placements, Records, Users
from vmshare_env.checks import fits
from vmshare_env.demand.base import EpisodeTables
from vmshare_env.kernel import state as layout
from vmshare_env.kernel import step as kernel
from vmshare_env.kernel.draws import draw_placements
from vmshare_env.kernel.jit import chunks, entry_for
from vmshare_env.kernel.state import ROW, Books, State
from vmshare_env.model.scenario import Scenario

SHARED = "rules", "cost_table", "clock", "listed"  # the arrays of `State` that have no row for each market


def allocate(scenario: Scenario, count: int, last_step: int) -> State:
    """The zeroed state of `count` markets, as yet with no room for users."""
    stations = scenario.stations
    actions = scenario.actions
    width = _window_width(scenario)
    market_bytes = (
        scenario.demand.expected_users(scenario.horizon) * (layout.USER.itemsize + layout.ROW.itemsize)
        + stations * (layout.STATION.itemsize + 64 + 16 * width + 8 * len(scenario.columns))
        + 4 * scenario.horizon
        + 2 * actions.mask_size
    )
    advice = "lower num_envs or horizon" + (', or use actions="pair"' if actions.mask_size > 4096 else "")
    fits(f"{count:,} environments", count * market_bytes, advice)

    return State(
        rules=_rules(scenario, last_step),
        cost_table=scenario.network.costs.table,
        clock=clock_at(np.arange(scenario.horizon + 1), scenario.demand.period or 1),
        keys=np.zeros(count, np.uint64),
        steps=np.zeros(count, np.int64),
        users=np.zeros((count, 0), layout.USER),
        arrivals=np.zeros((count, scenario.horizon + 1), np.int32),
        next_change=np.zeros(count, np.int64),
        stations=np.zeros((count, stations), layout.STATION),
        windows=np.zeros((count, stations, 2, width)),
        coming=np.zeros((count, stations), layout.SALE),
        listed=np.zeros(min(count, layout.BLOCK) * stations, layout.LISTING),
        placement=np.zeros((count, stations), np.int64),
        observation=np.zeros((count, stations, len(scenario.columns)), np.float32),
        mask=np.ones((count, actions.mask_size), np.int8),
        prices=np.zeros((count, stations)),
        money=np.zeros(count, layout.MONEY),
        moved=np.zeros(count, bool),
        ended=np.zeros(count, bool),
    )


def clock_at(auctions: Ints, period: int) -> Floats:
    """The sine and cosine of each auction's phase, of shape (auctions, 2)."""
    phase = 2 * math.pi * auctions / period
    return np.stack([np.sin(phase), np.cos(phase)], axis=1).astype(np.float32)


def allocate_books(scenario: Scenario, key: int, users: int, steps: int) -> Books:
    """Room for one market's books over its first `steps` steps, for `open_books` to fill."""
    return Books(
        rules=_rules(scenario, scenario.horizon),
        keys=np.array([key], np.uint64),
        steps=np.empty(1, np.int64),
        users=np.empty((1, users), layout.USER),
        arrivals=np.empty((1, steps), np.int32),
        next_change=np.empty(1, np.int64),
        stations=np.empty((1, scenario.stations), layout.STATION),
    )


def part_of(state: State, markets: slice) -> State:
    """A view of some markets."""
    return State(*(array if name in SHARED else array[markets] for name, array in state._asdict().items()))


def _rules(scenario: Scenario, last_step: int) -> Records:
    rules = {
        "auction": layout.AUCTION_CODES.get(scenario.auction, layout.UNIFORM),
        # At this price every window comes out as NaN, which marks it for the user's auction to fill.
        "price": math.nan if scenario.own_auction else scenario.price,
        "vms": scenario.vms,
        "last_step": last_step,
        "lookahead": scenario.lookahead,
        "per_max_bid": 1 / scenario.max_bid,
        "has_clock": scenario.demand.period is not None,
        "cost_kind": scenario.network.costs.kind,
        "cost_rate": scenario.network.costs.rate,
        "mask_start": scenario.actions.mask_start,
        "mask_span": 0 if scenario.rules else scenario.actions.mask_span,  # the extended step writes its own masks
    }
    return np.array([tuple(rules[name] for name in layout.RULES.names or ())], layout.RULES)


def _window_width(scenario: Scenario) -> int:
    """How many supplies a station's window covers. Where books seldom change it is wider, so most moves hit it."""
    shown = 2 * scenario.lookahead + 1
    if scenario.auction_traits.is_redrawn:
        return shown
    return shown + (5 if scenario.demand.period else 9)


_MOST_START_DRAWS = 10**10
_USER_WORK = 8  # to enter a user in a book, beside the work on the window


@cache
def step_entry() -> Callable[[State, Moves], int]:
    """The compiled step without Numba's dispatch on argument types, which takes longer than a step."""
    return entry_for(kernel.step, allocate(Scenario(), 1, 1), np.zeros((1, 2), np.int64))


def step_pieces(state: State) -> list[slice]:
    """Slices of the markets, each small enough for one compiled call."""
    return chunks(len(state.steps), _market_work(state))


def begin(state: State, markets: Ints, tables: EpisodeTables, starts: Placements, auction: int = 0) -> None:
    """Load an episode's table and start placement into each of `markets`, whose next is then `auction`."""
    # The entry checks no types.
    markets = np.ascontiguousarray(markets, np.int64)
    rows = np.ascontiguousarray(tables.rows, ROW)
    bounds = np.ascontiguousarray(tables.bounds, np.int64)
    for piece in chunks(len(markets), _market_work(state) + state.arrivals.shape[1]):
        _begin_entry()(state, markets[piece], rows, bounds[piece.start :], starts[piece], auction)


def draw_starts(keys: Keys, vms: int, starts: Placements) -> None:
    """Fill zeroed `starts` at random, which takes a draw for each VM and station."""
    draws = vms + starts.shape[1]
    if len(keys) * draws > _MOST_START_DRAWS:
        raise ValueError(
            f"random starts of {vms:,} VMs in {len(keys):,} environments would take over {_MOST_START_DRAWS:,} "
            'draws: lower num_envs or vms, or use start="even"'
        )
    for piece in chunks(len(keys), draws):
        draw_placements(keys[piece], vms, starts[piece])


@cache
def _begin_entry() -> Callable[[State, Ints, Users, Ints, Placements, int], None]:
    state = allocate(Scenario(), 1, 1)
    return entry_for(kernel.begin, state, state.steps, np.zeros(1, ROW), state.steps, state.placement, 0)


def _market_work(state: State) -> int:
    """The most that a step can take, which is when all users are present and every book changes."""
    _, stations, _, width = state.windows.shape
    return (state.users.shape[1] + stations) * (width + _USER_WORK)
