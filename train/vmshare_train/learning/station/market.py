"""All that a station policy knows of its market, and so all that its saved files hold: a shape and statistics."""

from typing import Any, NoReturn, TypedDict

from vmshare_baselines.estimators.forecast import usual_curves
from vmshare_baselines.protocol.seeds import Purpose
from vmshare_env import Demand, Scenario
from vmshare_env.arrays import Curves
from vmshare_train.io.sharing import is_private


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
