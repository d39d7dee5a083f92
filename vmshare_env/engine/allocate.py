"""Lay a scenario out as the arrays that the kernels work on."""

import math

import numpy as np

from vmshare_env.arrays import Floats, Ints, Records
from vmshare_env.checks import fits
from vmshare_env.kernel import state as layout
from vmshare_env.kernel.state import Books, State
from vmshare_env.model.scenario import Scenario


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
    shared = "rules", "cost_table", "clock", "listed"
    return State(*(array if name in shared else array[markets] for name, array in state._asdict().items()))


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
