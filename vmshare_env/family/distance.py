"""How far a market lies outside the family's ranges."""

import numpy as np

from vmshare_env.demand.table import steps_present
from vmshare_env.family.ranges import RANGES
from vmshare_env.model.scenario import Scenario

FAR = 3  # times beyond the end of a range

_EPISODES = 8
_ENOUGH_ROWS = 10_000
# Less of these is no novelty: the family also has markets with none.
_NO_LOWER_END = ("cost in high bids", "lookahead", "moves per auction", "migration time")
# More of these is none either: it is like a longer run of the same market, or like no budget.
_NO_UPPER_END = ("horizon", "budget per auction")


def measures(scenario: Scenario) -> dict[str, float]:
    """A market's quantities, by their names in `RANGES`. Those of its users are estimated from training episodes."""
    nearest = scenario.network.costs.nearest()
    linked = nearest[np.isfinite(nearest)]
    found = {
        "stations": scenario.stations,
        "horizon": scenario.training_horizon,
        "cost in high bids": float(np.median(linked)) / scenario.bid_scale if len(linked) else 0,
        "lookahead": scenario.lookahead,
        "moves per auction": scenario.moves_per_auction,
        "migration time": scenario.migration_time,
    }
    if scenario.move_budget:
        found["budget per auction"] = scenario.move_budget / scenario.training_horizon
    return found | _measures_of_users(scenario)


def distances(scenario: Scenario) -> dict[str, float]:
    """For each quantity, the factor by which it lies beyond its range: 1 inside it."""
    return {name: _factor(name, value) for name, value in measures(scenario).items()}


def far_outside(scenario: Scenario) -> list[str]:
    """What puts a market far outside the family, as phrases for a warning. It is empty for an ordinary market."""
    phrases = [
        f"{name}: {value:.3g}, where the family has {RANGES[name].low:g} to {RANGES[name].high:g}"
        for name, value in measures(scenario).items()
        if _factor(name, value) > FAR
    ]
    if scenario.auction not in ("opa", "puff"):
        phrases.append(f"auction: {scenario.auction}, where the family has opa and puff")
    return phrases


def _factor(name: str, value: float) -> float:
    if value < RANGES[name].low and name not in _NO_LOWER_END:
        return RANGES[name].low / value if value else np.inf
    if value > RANGES[name].high and name not in _NO_UPPER_END:
        return value / RANGES[name].high
    return 1.0


def _measures_of_users(scenario: Scenario) -> dict[str, float]:
    horizon = scenario.training_horizon
    tables = []
    for key, day in enumerate(np.resize(scenario.demand.days_of("train"), _EPISODES)):
        tables.append(scenario.demand.draw_table(key, int(day), horizon))
        if sum(map(len, tables)) > _ENOUGH_ROWS:
            break
    rows = np.concatenate(tables)
    stays = steps_present(rows, horizon)
    auctions = len(tables) * horizon
    users = float(stays.sum() / auctions)
    found = {"users per station": users / scenario.stations}
    if users:
        requested = float(rows["vms"].astype(float) @ stays / auctions)
        found |= {"VMs per request": requested / users, "VMs per VM requested": scenario.vms / requested}
    if departures := np.count_nonzero(rows["end"] < horizon):  # with none, it is a fixed market
        found["stay"] = users * auctions / departures
    return found
