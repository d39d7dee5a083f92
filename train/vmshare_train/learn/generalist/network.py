"""The generalist's inputs, and its network in NumPy for play. `torch_network` is the same network, for training."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from vmshare_baselines.estimators.inflows import inflows_of
from vmshare_baselines.estimators.travel import travel_grid
from vmshare_baselines.move_selection import routes_of
from vmshare_env import Scenario
from vmshare_env.arrays import Floats
from vmshare_env.family.ranges import RANGES, measures
from vmshare_env.kernel.jit import compiled
from vmshare_env.model.context import context_columns, market_context
from vmshare_train.learn.fvi.inputs import REACH, WINDOW, Inputs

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
        columns = dict(zip(context_columns(scenario), market_context(scenario).T, strict=True))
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


FEATURES = 83  # of a station, from `GeneralistInputs`
WINDOWS = 7  # the first features: margins now, remembered, after users' travel, and forecast
HEAD = WINDOW + WINDOWS  # a head gives each VM an offset, and each window a weight
KNOTS = 3  # as in `Values.delays`
CONTEXT_HIDDEN = 64
LAYERS = 2  # that the context scales and shifts
MOST_MARGIN = 30  # typical bids: what is above counts in the coming auction alone
EPSILON = 1e-5


def layer_shapes(hidden: int) -> dict[str, tuple[int, int]]:
    """The outputs and inputs of each linear layer."""
    return {
        "context": (CONTEXT_HIDDEN, SIZE),
        "modulation": (2 * LAYERS * hidden, CONTEXT_HIDDEN),
        "encode": (hidden, FEATURES),
        "own": (hidden, hidden),
        "others": (hidden, 2 * hidden),
        "future": (HEAD, hidden),
        "delay": (KNOTS * HEAD, hidden),
        "price": (1, hidden),
    }


def usual_loss(features: Floats) -> Floats:
    """What each station's last VM earns per auction by the longest forecast: (N, K), in bids."""
    return np.maximum(features[..., (WINDOWS - 1) * WINDOW + REACH - 1] + 0.75, 0) / 3


class Network:
    """The network in one market, whose context it applies once."""

    def __init__(self, weights: Mapping[str, Floats], context: Context, has_transit: bool, has_budget: bool) -> None:
        self._weights = {name: np.ascontiguousarray(array.T) for name, array in weights.items()}
        self._scale = context.scale
        self._has_transit = has_transit
        self._has_budget = has_budget
        summary = np.maximum(self._linear("context", context.numbers), 0)
        gains, self._shifts = self._linear("modulation", summary).reshape(2, LAYERS, -1)
        self._gains = 1 + gains

    def __call__(self, features: Floats) -> tuple[Floats, Floats]:
        """In bids: the values of the VMs that a station could send or be sent, (N, K, `WINDOW`), and a move's price."""
        markets = len(features)
        margins = features[..., :WINDOW]
        centred = features.copy()
        centred[..., :WINDOW] = 3 * margins.clip(-4, 4) - 0.75
        stations = self._activated(0, "encode", centred, np.zeros((markets, 1), np.float32))
        summary = np.concatenate([stations.sum(1) / stations.shape[1], stations.max(1)], 1)
        stations = self._activated(1, "own", stations, self._linear("others", summary))

        future = self._linear("future", stations)
        window = margins + _values(future, features, self._scale)
        if self._has_transit:
            delayed = future + self._linear("delay", stations)[..., -HEAD:]
            window[..., REACH:] = _values(delayed, features, self._scale)[..., REACH:]
        if not self._has_budget:
            return window, np.zeros(markets)
        return window, self._scale * self._linear("price", stations.mean(1))[:, 0]

    def _linear(self, layer: str, inputs: Floats) -> Floats:
        return self._product(layer, inputs) + self._weights[f"{layer}.bias"]

    def _product(self, layer: str, inputs: Floats) -> Floats:
        rows = inputs.reshape(-1, inputs.shape[-1])  # one large product is faster than one for each market
        return (rows @ self._weights[f"{layer}.weight"]).reshape(*inputs.shape[:-1], -1)

    def _activated(self, depth: int, layer: str, inputs: Floats, by_market: Floats) -> Floats:
        outputs = self._product(layer, inputs)
        _activate(outputs, by_market + self._weights[f"{layer}.bias"], self._gains[depth], self._shifts[depth])
        return outputs


@compiled
def _activate(layer: Floats, biases: Floats, gains: Floats, shifts: Floats) -> None:
    """In place: add each market's biases, normalise each station's units, modulate them, and apply a ReLU."""
    markets, stations, width = layer.shape
    for n in range(markets):
        bias = biases[n]
        for k in range(stations):
            units = layer[n, k]
            for j in range(width):
                units[j] += bias[j]
            factor = np.float32(1 / np.sqrt(np.dot(units, units) / width + EPSILON))
            for j in range(width):
                units[j] = max(units[j] * factor * gains[j] + shifts[j], np.float32(0))


@compiled
def _values(head: Floats, features: Floats, scale: float) -> Floats:
    """The learnt value of each VM in the window: its offset, plus its weighted margins."""
    markets, stations, _ = head.shape
    values = np.empty((markets, stations, WINDOW))
    for n in range(markets):
        for k in range(stations):
            for place in range(WINDOW):
                margin = min(max(features[n, k, place], -MOST_MARGIN), MOST_MARGIN)
                value = head[n, k, place] + head[n, k, WINDOW] * (3 * margin - 0.75)
                for window in range(1, WINDOWS):
                    value += head[n, k, WINDOW + window] * features[n, k, window * WINDOW + place]
                values[n, k, place] = scale * value
    return values
