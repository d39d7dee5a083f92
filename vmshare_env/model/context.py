"""The numbers that tell markets apart. Users' stored models depend on them, so they never change."""

import math

import numpy as np

from vmshare_env.arrays import Floats
from vmshare_env.demand.table import add_mean_requested, steps_present
from vmshare_env.model.scenario import Scenario

CONTEXT_COLUMNS = (
    *("least_cost", "mean_cost", "links", "capacity", "load"),
    *("vms", "stay", "period", "horizon", "bid_scale", "bid_tail"),
    *("puff", "own_auction", "posted_price", "blind", "moves", "transit", "budget"),
)

_EPISODES = 8


def context_columns(scenario: Scenario) -> tuple[str, ...]:
    """Only a market with lending has a column for its fee."""
    return CONTEXT_COLUMNS if scenario.lending_cost is None else (*CONTEXT_COLUMNS, "lending_cost")


def market_context(scenario: Scenario) -> Floats:
    """Describe a market by its settings and a few fixed training episodes, whatever its `split`.

    Returns:
        Float32 values from 0 to 1, with a row for each station and the `context_columns`.
    """
    stations = scenario.stations
    share = scenario.vms / stations
    bid = scenario.bid_scale
    requested, stay, high_bid = _training_users(scenario)
    least_cost, mean_cost, links = np.array([_moves_from(scenario, k) for k in range(stations)]).T
    budget = math.inf if scenario.move_budget is None else scenario.move_budget
    columns = {
        "least_cost": _bounded(least_cost / bid, 2),
        "mean_cost": _bounded(mean_cost / bid, 2),
        "links": links / (stations - 1),
        "capacity": scenario.network.most_held(scenario.vms) / scenario.vms,
        "load": _bounded(requested / share, 1.5),
        "vms": _bounded(share, 4),
        "stay": _bounded(stay, 20),
        "period": _bounded(scenario.demand.period or 0, 100),
        "horizon": _bounded(scenario.training_horizon, 200),
        "bid_scale": min(bid / scenario.max_bid, 1),
        "bid_tail": _bounded(max(high_bid / bid - 1, 0), 2),
        "puff": scenario.auction == "puff",
        "own_auction": scenario.auction == "own",
        "posted_price": _bounded(scenario.price / bid, 0.5),
        "blind": scenario.lookahead == 0,
        "moves": _bounded(scenario.moves_per_auction - 1, 2),
        "transit": _bounded(scenario.migration_time, 2),
        "budget": _bounded(budget / scenario.training_horizon, 0.2),
        "lending_cost": _bounded((scenario.lending_cost or 0) / bid, 0.25),
    }
    return np.stack([np.full(stations, columns[name], np.float32) for name in context_columns(scenario)], axis=1)


def _bounded(value: float | Floats, middle: float) -> float | Floats:
    """x / (x + middle), which maps 0 to 0, `middle` to 1/2, and infinity to 1."""
    return 1 - middle / (value + middle)


def _moves_from(scenario: Scenario, station: int) -> tuple[float, float, int]:
    """The least and the mean cost of the moves out of a station, and their number."""
    costs = np.delete(scenario.network.costs.rows(np.array([station]))[0], station)
    costs = costs[np.isfinite(costs)]
    return (costs.min(), costs.mean(), len(costs)) if len(costs) else (math.inf, math.inf, 0)


def _training_users(scenario: Scenario) -> tuple[Floats, float, float]:
    """What training episodes show of a market's users.

    Returns:
        The mean VMs requested at each station; the mean auctions spent at one station, infinite if nobody leaves;
        and the mean of the highest 1% of bids.
    """
    horizon = scenario.training_horizon
    days = scenario.demand.days_of("train")
    requested = np.zeros(scenario.stations)
    auctions_present = departures = 0
    high_bids = []
    for key in range(_EPISODES):
        rows = scenario.demand.draw_table(key, days[key * len(days) // _EPISODES], horizon)
        rows = rows[rows["start"] < horizon]
        add_mean_requested(requested, rows, horizon)
        # Those who are still there at the horizon add to the time present, but not to the departures.
        auctions_present += int(steps_present(rows, horizon).sum())
        departures += int((rows["end"] < horizon).sum())
        high_bids.append(np.sort(rows["bid"])[::-1][: math.ceil(len(rows) / 100)])
    highest = np.concatenate(high_bids)
    stay = auctions_present / departures if departures else math.inf
    return requested / _EPISODES, stay, float(highest.mean()) if len(highest) else 0.0
