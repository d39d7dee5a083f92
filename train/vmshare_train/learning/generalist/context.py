"""What the generalist knows of a market before it plays. Every number is kept within the family's ranges."""

import math
from typing import NamedTuple

import numpy as np

from vmshare_baselines.estimators.inflows import inflows_of
from vmshare_baselines.estimators.travel import travel_grid
from vmshare_baselines.moves.routes import routes_of
from vmshare_env import Scenario
from vmshare_env.arrays import Floats
from vmshare_env.family.distance import measures
from vmshare_env.family.ranges import RANGES
from vmshare_env.model.context import CONTEXT_COLUMNS, market_context
from vmshare_train.learning.fvi.inputs import REACH, Inputs

SIZE = 22  # of `Context.numbers`
MOST_COST = RANGES["cost in high bids"].high

_LOGARITHMIC = ("stations", "stay", "users per station", "VMs per request", "VMs per VM requested", "moves per auction")

# The discount looks as far ahead as the largest of these asks, but no further than the horizon.
_FEWEST_AUCTIONS = 20
_STAYS_AHEAD = 4
_AUCTIONS_TO_REPAY_A_BID = 30
_MOVES_AHEAD = 8

_FEW_STATIONS = 8  # with more, a move already waits for its turn


class Context(NamedTuple):
    """The description of a market that the network is conditioned on.

    Attributes:
        numbers: (`SIZE`,), each from about −1 to 1. They scale and shift the network's hidden layers.
        gamma: the discount per auction of the values that it estimates there.
        scale: the rough size of those values, in typical bids.
        move_chance: for `FittedValueIteration`. It is low where waiting a step matters little beside the cost.
        slowness: for `Inputs`. PUFF's margins are noisy, so they are remembered for longer where users stay long.
    """

    numbers: Floats
    gamma: float
    scale: float
    move_chance: float
    slowness: float

    @classmethod
    def of(cls, scenario: Scenario) -> "Context":
        """Read a market's settings and some of its training episodes."""
        found = measures(scenario)
        is_fixed = "stay" not in found
        bounded = {name: np.clip(found.get(name, math.inf), span.low, span.high) for name, span in RANGES.items()}
        cost = min(found["cost in high bids"], MOST_COST)
        detour = _detour(scenario)
        transit = min(scenario.migration_time, RANGES["migration time"].high)
        has_budget = scenario.move_budget is not None
        auctions_per_move = 1 / bounded["budget per auction"] if has_budget else 0
        wanted = max(
            _FEWEST_AUCTIONS,
            _STAYS_AHEAD * (bounded["stay"] + transit),
            _AUCTIONS_TO_REPAY_A_BID * cost * math.sqrt(detour),
            _MOVES_AHEAD * auctions_per_move,
        )
        auctions_ahead = min(wanted, bounded["horizon"])
        columns = dict(zip(CONTEXT_COLUMNS, market_context(scenario).T, strict=True))
        stays_per_period = (scenario.demand.period or 0) / bounded["stay"]
        flags = [
            is_fixed,
            scenario.auction == "puff",
            scenario.lookahead == 0,
            scenario.moves_per_auction > 1,
            scenario.network.lacks_links,
            has_budget,
            bool(travel_grid(scenario)),
        ]
        numbers = [
            *(_within_range(name, bounded[name]) for name in _LOGARITHMIC),
            *flags,
            math.log(auctions_ahead / 60) / 1.5,
            math.log(0.25 + cost) / 1.5,
            math.log(detour),
            math.log1p(transit),
            math.log1p(min(stays_per_period, RANGES["stays per period"].high)) / 2 - 1,
            (REACH - min(scenario.lookahead or REACH, REACH)) / 2,
            min(inflows_of(scenario).shares.sum(1).mean(), 1),
            2 * columns["bid_tail"][0],
            min(columns["load"].std() * 5, 1.5),
        ]
        dearness = cost + auctions_per_move / 5  # in bids: a rationed move has a price too
        scale = math.sqrt((1 + dearness) * auctions_ahead / 60)
        stay = float(bounded["stay"])
        # A move can be put off by this many auctions with little loss: many where moves are dear and users stay.
        wait = float(min(dearness * max(stay, 10) / 30, max(stay, 20) / 15, auctions_ahead / 4))
        wait *= min(_FEW_STATIONS / scenario.stations, 1)
        move_chance = 1 / (1 + wait) / math.sqrt(min(scenario.moves_per_auction, 8))
        slowness = max(stay / 10, 1) if scenario.auction == "puff" else 1
        return cls(np.array(numbers, np.float32), float(1 - 1 / auctions_ahead), scale, move_chance, slowness)


class GeneralistInputs(Inputs):
    """The fvi network's inputs under every rule. A cost beyond the family's reads as the family's highest."""

    def __init__(self, scenario: Scenario, context: Context) -> None:
        super().__init__(scenario, forecast=True, transit_and_budget=True, slowness=context.slowness)
        self._cost = np.minimum(self._cost, math.log1p(MOST_COST) - 1)


def _within_range(name: str, value: float) -> float:
    """−1 at the low end of the family's range, and 1 at its high end, on a log scale."""
    span = RANGES[name]
    return 2 * math.log(value / span.low) / math.log(span.high / span.low) - 1


def _detour(scenario: Scenario) -> float:
    """How much dearer the mean journey from a station is than its cheapest, from 1 to 5."""
    costs = routes_of(scenario).costs
    if costs.are_equal:
        return 1
    sources = np.unique(np.linspace(0, scenario.stations - 1, int(RANGES["stations"].high)).astype(np.int64))
    rows = np.ma.masked_invalid(costs.rows(sources)) + 0.1 * scenario.bid_scale
    rows[np.arange(len(sources)), sources] = np.ma.masked
    return float(min((rows.mean(1) / rows.min(1)).filled(1).mean(), 5))
