"""The fvi network's inputs: a station's row, its running means, its inflows and the forecast. This needs no torch."""

import numpy as np

from vmshare_baselines.estimators.forecast import forecast_of
from vmshare_baselines.estimators.inflows import inflows_of
from vmshare_baselines.estimators.margins import margins_for
from vmshare_baselines.estimators.travel import Travel, travel_grid
from vmshare_baselines.protocol import Memory
from vmshare_env import Observation, Scenario
from vmshare_env.arrays import Array, Floats, Ints, Placements
from vmshare_env.kernel.jit import compiled, inlined

REACH = 3  # the VMs below and above a holding whose values are estimated
WINDOW = 2 * REACH  # the first features: those VMs' margins in the coming auction, as far as they are seen

_FORECAST_SHARES = (0.04, 0.1, 0.25)  # of the demand's period
_TRAVEL_STEPS = (2, 6)  # the ranges of the planner's outlook, where users travel
_RATES = (0.5, 0.25, 0.125, 0.04)  # of the running means, per auction
_TRACKED = 2  # the VMs requested, and what the held ones and those in reach would earn
_FLOW = _TRACKED * (1 + len(_RATES))
_OWN = 9  # the features of a station's own row
_TRANSIT = 3  # the features of VMs in transit
BUDGET = 7  # the last features, where the network reads the budget


class Inputs:
    """The features of each station, which a `ValuePolicy` reads.

    With `transit_and_budget`, the coming margins are those of the VMs that have landed, the expected gains are those
    from a landing on, and features of both rules follow. Those are 0 in a market without the rule.
    `slowness` lengthens the memory of margins by that factor.
    """

    def __init__(
        self, scenario: Scenario, forecast: bool, transit_and_budget: bool = False, slowness: float = 1
    ) -> None:
        self._scenario = scenario
        self._transit_and_budget = transit_and_budget
        self._per_unit = scenario.max_bid / scenario.bid_scale
        self._reach = min(scenario.lookahead, REACH) or REACH
        forgetting = 0.45 / slowness
        smoothing = 1 - 0.2 / slowness
        self._remembered = margins_for(scenario, self._reach, forgetting, optimism=0.2, smoothing=smoothing)
        period = scenario.demand.period or 1
        self._forecasts = [forecast_of(scenario, share * period) for share in _FORECAST_SHARES] if forecast else []
        self._inflows = inflows_of(scenario)
        self._cost = np.log1p(np.minimum(scenario.costs.nearest() / scenario.bid_scale, 1e4)) - 1
        self._most = scenario.network.most_held(scenario.vms)
        delay = scenario.migration_time if transit_and_budget else 0
        ranges = _TRAVEL_STEPS if travel_grid(scenario) else ()
        self._travels = [Travel(scenario, 1, 1, steps, delay) for steps in ranges]
        self._windows = 2 + len(_TRAVEL_STEPS) + len(self._forecasts)
        self._common_count = WINDOW * self._windows + _OWN + 2 * _FLOW + 2
        self.feature_count = self._common_count + (_TRANSIT + BUDGET if transit_and_budget else 0)

    def features(self, seen: Observation, memory: Memory) -> tuple[Floats, Memory]:
        """Features of shape (N, K, `feature_count`), with money in typical bids, and the next memory."""
        held = seen.held
        travellers: list[Memory] = []
        for _ in self._travels:
            memory, last = Travel.split(memory)
            travellers.insert(0, last)
        means, weights, *earlier = memory or (np.zeros((*held.shape, _FLOW), np.float32), np.zeros(len(seen)))
        features = np.zeros((*held.shape, self._common_count), np.float32)
        windows = features[..., : WINDOW * self._windows].reshape(*held.shape, -1, WINDOW)
        reach = min(self._scenario.lookahead, REACH)
        windows[:, :, 0, REACH - reach : REACH] = seen.losses[..., :reach][..., ::-1]
        windows[:, :, 0, REACH : REACH + reach] = seen.gains[..., :reach]
        remembered, later = self._remembered(seen, tuple(earlier) or None)
        windows[:, :, 1, REACH - self._reach : REACH + self._reach] = remembered
        present = windows[:, :, 0].astype(float) if reach else remembered
        followed: list[Array] = []
        for place, (travel, known) in enumerate(zip(self._travels, travellers, strict=True), 2):
            expected = present.copy()
            followed += travel.mix_into(expected, seen, known)
            windows[:, :, place] = expected
        if self._transit_and_budget and self._scenario.migration_time:
            windows[:, :, 0] = landed_margins(seen)
        for place, forecast in enumerate(self._forecasts, 2 + len(_TRAVEL_STEPS)):
            forecast.mix_into(windows[:, :, place], seen, 1.0)
        scenario = self._scenario
        moves_done = 1 - seen.moves_left / scenario.moves_per_auction
        station = held, self._most, seen.requested, seen.revenue, seen.price, seen.sold, self._cost
        _fill(*station, moves_done, scenario.vms / scenario.stations, self._per_unit, means, weights, features)
        _add_inflows(means, self._inflows.stations, self._inflows.shares, features)
        features[..., -2:] = 0.5 * seen.clock[:, None]
        if self._transit_and_budget:
            features = np.concatenate(
                [features, _transit_features(seen), budget_features(seen, seen.budget_left)], axis=2
            )
        return features, (means, weights, *(later or ()), *followed)


def landed_margins(seen: Observation) -> Floats:
    """The coming auction's margins around the VMs that have landed, (N, K, `WINDOW`). Those not observed are 0."""
    unseen = np.zeros((*seen.held.shape, 1), np.float32)
    margins = np.concatenate([unseen, seen.losses[..., ::-1], seen.gains, unseen], axis=2)
    places = margins.shape[2] // 2 - seen.incoming[..., None] + np.arange(-REACH, REACH)
    return np.take_along_axis(margins, places.clip(0, margins.shape[2] - 1), 2)


def _transit_features(seen: Observation) -> Floats:
    """The VMs on their way, whether they are all that the station holds, and the time that a move takes."""
    features = np.zeros((*seen.held.shape, _TRANSIT), np.float32)
    if seen.scenario.migration_time:
        incoming = seen.incoming
        features[..., 0] = np.sqrt(incoming)
        features[..., 1] = (incoming > 0) & (incoming == seen.held)
        features[..., 2] = np.log1p(seen.scenario.migration_time) / 2
    return features


def budget_features(seen: Observation, budgets: Ints) -> Floats:
    """Features of the time that is left and of `budgets`, the moves left in each market: (N, K, `BUDGET`)."""
    features = np.zeros((*seen.held.shape, BUDGET), np.float32)
    scenario = seen.scenario
    if scenario.move_budget is not None:
        auctions = np.maximum(seen.time_left, 1)
        moves = budgets.clip(1, auctions * scenario.moves_per_auction + 1)  # more could never be spent
        pace = [np.log(5 * moves / auctions), np.log(moves / 10) / 2, 1 / moves]
        end = [np.log(auctions / 50) / 2, np.exp(-auctions / 4), np.exp(-auctions / 16)]
        features[:] = np.stack([np.ones(len(seen)), *pace, *end], axis=1)[:, None]
    return features


@inlined
def _compressed(money: float) -> float:
    """Past two typical bids it grows as a logarithm, so that a huge bid does not drown the other features."""
    return money if abs(money) <= 2 else np.sign(money) * (2 + np.log(abs(money) - 1))


@compiled
def _fill(
    held: Placements,
    most: Ints,
    requested: Floats,
    revenue: Floats,
    price: Floats,
    sold: Ints,
    cost: Floats,
    moves_done: Floats,
    even_share: float,
    per_unit: float,
    means: Floats,
    weights: Floats,
    features: Floats,
) -> None:
    """Scale the windows, write each station's own features, and advance its running means at each new auction."""
    markets, stations, size = features.shape
    first = size - _OWN - 2 * _FLOW - 2
    for n in range(markets):
        for k in range(stations):
            out = features[n, k]
            earned = revenue[n, k] * per_unit
            reachable = earned + per_unit * out[REACH:WINDOW].sum()
            for j in range(WINDOW):
                out[j] *= per_unit
            for j in range(WINDOW, first):
                out[j] = 3 * _compressed(out[j] * per_unit) - 0.75
            own = out[first:]
            own[0] = np.sqrt(4 * held[n, k] / even_share) - 2
            own[1] = np.sqrt(4 * max(earned, 0) / even_share) - 1
            own[2] = 2 * _compressed(price[n, k] * per_unit) - 1
            own[3] = min(held[n, k], 2) - 1
            own[4] = min(max(requested[n, k] - held[n, k], -6), 6) / 3
            own[5] = min(held[n, k] - sold[n, k], 4) / 2
            own[6] = max(REACH - most[k] + held[n, k], 0) / REACH
            own[7] = cost[k]
            own[8] = moves_done[n]
            if moves_done[n] == 0:
                now = requested[n, k] / (2 * even_share), 1.5 * reachable / even_share
                for tracked in range(_TRACKED):
                    value = _compressed(now[tracked] / 2) * 2
                    kept = means[n, k, tracked * (1 + len(_RATES)) :]
                    kept[0] = value
                    for r, rate in enumerate(_RATES):
                        kept[1 + r] += (rate if weights[n] else 1.0) * (value - kept[1 + r])
            _write_flow(means[n, k], 1.0, own[_OWN:])
        weights[n] = 1


@inlined
def _write_flow(means: Floats, share: float, out: Floats) -> None:
    """Each tracked value, then the steps between its running means, which tell how long ago it changed."""
    for j in range(_FLOW):
        is_value = j % (1 + len(_RATES)) == 0
        out[j] += share * (means[j] - 0.7 if is_value else 4 * (means[j - 1] - means[j]))


@compiled
def _add_inflows(means: Floats, origins: Ints, shares: Floats, features: Floats) -> None:
    """Add the running means of the stations that users come from, weighted by their shares."""
    markets, stations, size = features.shape
    for n in range(markets):
        for k in range(stations):
            for f in range(origins.shape[1]):
                if shares[k, f] > 0:
                    _write_flow(means[n, origins[k, f]], shares[k, f], features[n, k, size - _FLOW - 2 :])
