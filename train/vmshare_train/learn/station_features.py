"""What the station network reads: one row per station, from nothing but its market's shape and statistics."""

from typing import Any, NoReturn, TypedDict

import numpy as np

from vmshare_baselines.estimators.forecast import Forecast, usual_curves
from vmshare_baselines.estimators.margins import window_levels
from vmshare_baselines.protocol import Purpose
from vmshare_env import Demand, Observation, Scenario
from vmshare_env.arrays import Curves, Floats, Ints, Placements
from vmshare_env.kernel.jit import compiled
from vmshare_train.store.files import is_private


class MarketSummary(TypedDict):
    """Plain data, so that a pickle of it names no class of ours.

    Attributes:
        preset, settings: the scenario. If it has `dimensions`, its demand and auction are left out.
        dimensions: the stations, `max_bid` and period of a market with a user's data or code. Otherwise None.
        unit: the money that the policy counts as 1.
        curves: the mean revenue curves of training episodes by phase, or None if the policy reads no forecast.
    """

    preset: str
    settings: dict[str, Any]
    dimensions: tuple[int, float, int | None] | None
    unit: float
    curves: Curves | None


def summary_of(scenario: Scenario, forecast: bool, typical_money: bool) -> MarketSummary:
    demand = scenario.demand
    if is_private(demand) or scenario.own_auction:
        dimensions = demand.stations, demand.max_bid, demand.period
        given = scenario.json_settings(leave_out=("demand", "auction", "price", "split"))
        # None asks for the demand's default, if it has one.
        settings = given | {name: value for name, value in demand.default_settings().items() if given.get(name) is None}
    else:
        dimensions = None
        settings = scenario.json_settings()
    return {
        "preset": scenario.preset,
        "settings": settings,
        "dimensions": dimensions,
        "unit": float(scenario.bid_scale if typical_money else scenario.max_bid),
        "curves": usual_curves(Purpose.TRAIN.scenario(scenario), Purpose.TRAIN, tamed=typical_money)[0]
        if forecast
        else None,
    }


def scenario_of(summary: MarketSummary) -> Scenario:
    """A scenario that reads the market's observations and actions. One with `dimensions` cannot be played."""
    settings = dict(summary["settings"])
    if summary["dimensions"]:
        settings["demand"] = Demand(_no_users, *summary["dimensions"])
    return Scenario(summary["preset"], **settings)


def _no_users(rng: Any) -> NoReturn:
    raise ValueError("a saved StationPolicy holds none of your data or code: make the environment from your own")


_FORECAST_SHARES = (0.04, 0.1, 0.25)  # of the demand's period
_PER_FRAME = 7  # features of one observation, before its gains and losses


class Features:
    """The last `history` observations, the planner's forecast at three ranges, the clock, and a near move's cost."""

    def __init__(self, scenario: Scenario, history: int, unit: float, curves: Curves | None) -> None:
        """`curves` are the usual ones, from which the forecast is made. Without them there is none."""
        self._per_unit = np.float32(scenario.max_bid / unit)
        self._scenario = scenario
        self._even_share = scenario.vms / scenario.stations
        shares = () if curves is None else _FORECAST_SHARES
        period = scenario.demand.period or 1
        self._forecasts = [Forecast(scenario, share * period, curves=curves) for share in shares]
        nearest = scenario.costs.nearest()
        dearest = nearest[np.isfinite(nearest)].max(initial=0)  # stands in where a station has no link
        self._cost = np.log1p(np.minimum(nearest, dearest) / unit) - 1
        self._seen_size = history * (_PER_FRAME + 2 * scenario.lookahead)
        self.size = self._seen_size + 2 * len(self._forecasts) + 3

    def __call__(self, frames: Observation) -> Floats:
        """Features of shape (N, K, `size`), from observations with the batch axes (N, history), oldest first."""
        latest = Observation(self._scenario, frames.rows[:, -1].reshape(len(frames), -1))
        if not (_are_counts(latest.column("held")) and _are_counts(latest.requested)):
            raise ValueError("StationPolicy scales observations itself: use VecNormalize(norm_obs=False)")
        held = frames.held[:, -1]
        features = np.empty((*held.shape, self.size), np.float32)
        _fill_seen(
            frames.held,
            frames.requested,
            frames.revenue * self._per_unit,
            self._in_units(frames.price),
            frames.sold,
            self._in_units(self._within_room(frames.gains, frames)),
            self._in_units(frames.losses),
            self._even_share,
            features,
        )
        if self._forecasts:
            levels = window_levels(held, 1)
            windows = [forecast.at(latest, levels) for forecast in self._forecasts]
            for window in windows:
                window[..., 1:] = self._within_room(window[..., 1:], latest)
            usual = np.concatenate(windows, axis=2)
            features[..., self._seen_size : -3] = 4 * self._in_units(usual) - 1
        features[..., -3:-1] = 0.5 * latest.clock[:, None]
        features[..., -1] = self._cost
        return features

    def _within_room(self, gains: Floats, seen: Observation) -> Floats:
        """A VM that a station has no room for would gain it nothing."""
        if self._scenario.capacity is None:
            return gains
        return gains * (np.arange(gains.shape[-1]) < seen.room[..., None])

    def _in_units(self, money: Floats) -> Floats:
        """Past twice the unit it grows as a logarithm, so that a huge bid does not drown the other features."""
        if self._per_unit == 1:
            return money
        money = money * self._per_unit
        return np.minimum(money, 2) + np.log1p(np.maximum(money - 2, 0))


@compiled
def _are_counts(values: Floats) -> bool:
    return bool((values == np.abs(np.rint(values))).all())


@compiled
def _fill_seen(
    held: Placements,
    requested: Floats,
    revenue: Floats,
    price: Floats,
    sold: Ints,
    gains: Floats,
    losses: Floats,
    even_share: float,
    features: Floats,
) -> None:
    """Each feature is shifted and scaled to lie near 0, with a spread near 1."""
    markets, history, stations, lookahead = gains.shape
    per_frame = _PER_FRAME + 2 * lookahead
    for n in range(markets):
        for frame in range(history):
            for k in range(stations):
                at = n, frame, k
                shortage = requested[at] - held[at]
                idle = max(held[at] - sold[at], 0)  # a blind station may have sent VMs away since it sold them
                out = features[n, k, frame * per_frame :]
                out[0] = np.sqrt(4 * held[at] / even_share) - 2
                out[1] = np.sqrt(4 * requested[at] / even_share) - 2
                out[2] = np.sign(revenue[at]) * np.sqrt(4 * abs(revenue[at]) / even_share) - 1
                out[3] = 2 * price[at] - 1
                out[4] = min(held[at], 2) - 1
                out[5] = min(max(shortage, -4), 4) / 2
                out[6] = min(idle, 3) / 2
                for j in range(lookahead):
                    out[_PER_FRAME + j] = 3 * gains[n, frame, k, j] - 0.5
                    out[_PER_FRAME + lookahead + j] = 3 * losses[n, frame, k, j] - 0.5
