"""`random_scenario`: a market from the family, with a random demand of any kind."""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from vmshare_env.arrays import Floats
from vmshare_env.checks import MAX_SEED, whole
from vmshare_env.demand.from_json import demand_from_json
from vmshare_env.family.ranges import RANGES, Draws, rounded
from vmshare_env.model.scenario import Scenario

_DAYS = 10  # of a made-up trace or sessions: six to train, two to tune and two to test
_LONGEST_DAY = 288
_LONGEST_FIXED = 100  # nothing changes in a fixed market, so a longer episode would add nothing
_LONGEST_TRAVEL_STAY = 40
_SHORTEST_PERIOD = 12
_MOST_STATION_STEPS = 64_000
# The rows of a table of bids: hundredths, and then ever rarer ones.
_LEVELS = [*(row / 100 for row in range(1, 100)), 0.995, 0.998, 0.999, 0.9995, 0.9999, 1]


class _Size(NamedTuple):
    stations: int
    users_per_station: float
    stay: float
    period: int
    horizon: int


def random_demand(draws: Draws, kind: str, stations: int) -> tuple[dict[str, Any], int]:
    """A demand of this kind, and its horizon."""
    stay = draws.quantity("stay", best_of=2 if kind == "city" else 1)
    if kind in ("road", "trace", "sessions"):
        stay = min(stay, _LONGEST_TRAVEL_STAY)
    longest = {"fixed": _LONGEST_FIXED, "trace": _LONGEST_DAY, "sessions": _LONGEST_DAY}.get(kind, math.inf)
    longest = np.clip(min(longest, _MOST_STATION_STEPS // stations), RANGES["horizon"].low, RANGES["horizon"].high)
    horizon = round(min(max(draws.quantity("horizon"), 5 * stay), longest))
    period = round(np.clip(stay * draws.quantity("stays per period"), _SHORTEST_PERIOD, horizon))
    size = _Size(stations, draws.quantity("users per station"), stay, period, horizon)
    most_requested = round(2 * draws.quantity("VMs per request") - 1)
    return {"kind": kind, **_KINDS[kind](draws, size), "requests": [1, most_requested], "bids": _bids(draws)}, horizon


def _bids(draws: Draws) -> Any:
    unit = draws.quantity("unit of money")
    law = draws.option("bids")
    if law == "uniform":
        return [0, unit]
    if law == "uniform above a floor":
        return [rounded(unit * draws.uniform("floor", 0.1, 0.8)), unit]
    middles = np.add(_LEVELS, [0, *_LEVELS[:-1]]) / 2
    if law == "lognormal":
        sigma = draws.uniform("sigma", 0.4, 1.5)
        bids = [math.exp(sigma * NormalDist().inv_cdf(level)) for level in middles]
    else:
        shape = draws.uniform("shape", 1.3, 3)
        bids = [(1 - level) ** (-1 / shape) for level in middles]
    return {"quantiles": [rounded(unit * bid) for bid in bids], "levels": _LEVELS, "source": f"a {law} distribution"}


def _popularity(draws: Draws, stations: int) -> Floats:
    """Each station's share of the users, with a mean of 1. The busiest may have twenty times the quietest's."""
    weights = np.exp(draws.uniform("unevenness", 0, 3) * draws.array("popularity", stations))
    return weights / weights.mean()


def _fixed(draws: Draws, size: _Size) -> dict[str, Any]:
    mean_users = size.users_per_station * _popularity(draws, size.stations)
    users = np.round(2 * mean_users * draws.array("users", size.stations)).astype(int)
    users[mean_users.argmax()] += not users.any()
    return {"users": users.tolist()}


def _city(draws: Draws, size: _Size) -> dict[str, Any]:
    swing = min(draws.uniform("swing", 0.1, 1.4), 0.95)
    return {"users_per_station": size.users_per_station, "stay": size.stay, "swing": swing, "period": size.period}


def _ring(draws: Draws, size: _Size) -> dict[str, Any]:
    mobility = rounded(0.3 * draws.uniform("mobility", 0, 1) ** 4)
    return {"stations": size.stations, "mobility": mobility, **_city(draws, size)}


def _road(draws: Draws, size: _Size) -> dict[str, Any]:
    stay = round(size.stay)
    spread = int(stay * draws.uniform("spread of stays", 0, 0.7))
    onward = draws.uniform("onward", 0.5, 0.95)
    users_per_convoy = round(draws.uniform("users per convoy", 1, 7))
    convoys = size.users_per_station * size.stations / users_per_convoy
    return {
        "stations": size.stations,
        "users_per_convoy": users_per_convoy,
        "convoys_per_step": rounded(convoys * (1 - onward) / stay),
        "stay": [stay - spread, stay + spread],
        "onward": onward,
    }


def _trace(draws: Draws, size: _Size) -> dict[str, Any]:
    """Each station has its own daily peak, and is busier on some days than on others."""
    peaks = draws.uniform("spread of peaks", 0.1, 1) * draws.array("peaks", size.stations)
    time_of_day = np.arange(size.horizon)[:, None] / size.horizon + draws.uniform("time of day", 0, 1)
    wave = 1 + draws.uniform("swing", 0.3, 0.95) * np.sin(2 * math.pi * (time_of_day - peaks))
    by_day = 1 + draws.uniform("spread of days", 0, 0.6) * (2 * draws.array("days", _DAYS, 1, size.stations) - 1)
    load = np.round(100 * _popularity(draws, size.stations) * wave * by_day).astype(int)
    return {"load": load, "labels": _labels(size), "users_per_station": size.users_per_station, "stay": size.stay}


def _sessions(draws: Draws, size: _Size) -> dict[str, Any]:
    """Users mostly walk from a station to a neighbour, and stay longer at the popular ones."""
    crowd = max(2, round(size.users_per_station * size.stations))
    shape = (_DAYS * crowd, math.ceil(size.horizon / size.stay) + 1)
    hops = np.where(draws.array("directions", *shape) < draws.uniform("forward", 0.5, 1), 1, -1)
    jumps = 1 + (draws.array("jumps", *shape) * (size.stations - 1)).astype(int)
    hops = np.where(draws.array("who jumps", *shape) < draws.uniform("jumping", 0, 0.6), jumps, hops)
    hops[:, 0] = draws.array("homes", len(hops)) * size.stations
    station = hops.cumsum(1) % size.stations
    mean_stay = (size.stay - 1) * _popularity(draws, size.stations)[station]
    stay = 1 + np.round(-mean_stay * np.log1p(-draws.array("stays", *shape))).astype(int)
    end = stay.cumsum(1)
    start = end - stay
    is_in_day = start < size.horizon
    return {
        "labels": _labels(size),
        "steps": size.horizon,
        "crowds": [crowd] * _DAYS,
        "stays": is_in_day.sum(1),
        "station": station[is_in_day],
        "start": start[is_in_day],
        "end": np.minimum(end, size.horizon + 1)[is_in_day],
    }


def _labels(size: _Size) -> list[str]:
    return [str(station) for station in range(size.stations)]


_KINDS: dict[str, Callable[[Draws, _Size], dict[str, Any]]] = {
    "fixed": _fixed,
    "ring": _ring,
    "city": _city,
    "road": _road,
    "trace": _trace,
    "sessions": _sessions,
}


FIRST_RESERVED_SEED = 2**63

_RULES_WITH_COLUMNS = ("capacity", "moves_per_auction", "migration_time", "move_budget")
_MOST_LINKED_STATIONS = 256  # links take a matrix


def random_scenario(seed: int, like: Any = None) -> Scenario:
    """Draw a market from a wide family, to train on many. A seed always gives the same market.

    Args:
        seed: a whole number below 2**63. Higher seeds are reserved for the suites, which no training may see.
        like: an id, environment or scenario. The market then has its number of stations, its observation's columns
            and its form of actions. All else is drawn, the horizon too.

    Returns:
        A `Scenario`, whose settings can be stored as JSON.

    Raises:
        ValueError: if the seed is invalid or reserved, or `like` is not a VMShare environment.
    """
    if whole("seed", seed, 0, MAX_SEED) >= FIRST_RESERVED_SEED:
        raise ValueError(f"seed must be below 2**63, not {seed}: higher ones are reserved for the suites' test markets")
    return _market(Draws(int(seed)), like)


def reserved_scenario(index: int, like: Any = None) -> Scenario:
    """The market of the `index`-th reserved seed. It is for suites alone: never train or tune on it."""
    return _market(Draws(FIRST_RESERVED_SEED + index), like)


def _market(draws: Draws, like: Any) -> Scenario:
    kind = draws.option("demand")
    settings: dict[str, Any] = {"auction": "puff" if draws.has("puff") else "opa", "start": draws.option("start")}
    if like is None:
        stations = draws.count("stations", best_of=3 if kind in ("city", "trace") else 1)
        rules = {rule for rule in _RULES_WITH_COLUMNS if draws.has(rule)}
        settings["lookahead"] = 0 if draws.has("blind") else draws.count("lookahead")
    else:
        shape = Scenario.of(like)
        stations = shape.stations
        rules = set(shape.rules)
        settings |= {"lookahead": shape.lookahead, "actions": shape.actions.name}

    form, horizon = random_demand(draws, kind, stations)
    places = _grid(stations) if kind in ("city", "trace") else _circle(stations)
    demand = demand_from_json(form, places)
    vms = max(2, round(demand.usual_requests(horizon).sum() * draws.quantity("VMs per VM requested")))
    is_free = draws.has("free moves under a budget" if "move_budget" in rules else "free moves")
    cost = 0 if is_free else rounded(draws.quantity("cost in high bids") * demand.bid_scale)
    settings |= _costs(draws, cost, places)
    if kind == "city":  # its demand needs them, and with them a single cost is one per unit of distance
        settings["positions"] = places.tolist()
    settings |= _limits(draws, rules, stations, vms, horizon)
    if "lending_cost" in rules:  # the family has no range for it, so it keeps its share of a high bid
        settings["lending_cost"] = rounded((shape.lending_cost or 0) / shape.bid_scale * demand.bid_scale)
    return Scenario(demand=demand.to_json(), vms=vms, horizon=horizon, **settings)


def _grid(stations: int) -> Floats:
    """Rows of a square, with neighbours 1 apart."""
    y, x = np.divmod(np.arange(stations), math.ceil(math.sqrt(stations)))
    return np.column_stack([x, y]).astype(float)


def _circle(stations: int) -> Floats:
    """Neighbours are 1 apart."""
    angles = 2 * math.pi * np.arange(stations) / stations
    radius = 0.5 / math.sin(math.pi / stations)
    return np.round(radius * np.column_stack([np.cos(angles), np.sin(angles)]), 3) + 0.0  # no negative zero


def _costs(draws: Draws, cost: float, places: Floats) -> dict[str, Any]:
    """The settings under which a move to a neighbour costs `cost`."""
    form = draws.option("costs")
    if form == "by links" and len(places) <= _MOST_LINKED_STATIONS:
        are_neighbours = np.linalg.norm(places[:, None] - places, axis=2) < 1.1
        return {"migration_cost": np.where(are_neighbours, cost, np.inf)}
    if form == "equal" or cost == 0:
        return {"migration_cost": cost}
    return {"migration_cost": cost, "positions": places.tolist()}


def _limits(draws: Draws, rules: set[str], stations: int, vms: int, horizon: int) -> dict[str, Any]:
    """The settings of those `rules` that add columns to the observation."""
    spare = draws.quantity("capacity in even shares") - 1
    unevenness = max(draws.uniform("unevenness of capacity", -1, 1), 0)  # none in half of the markets
    shares = 1 + spare * (1 + unevenness * (2 * draws.array("capacities", stations) - 1))
    limits = {
        "capacity": np.ceil(shares * vms / stations).astype(int).tolist(),
        "moves_per_auction": draws.count("moves per auction"),
        "migration_time": draws.count("migration time"),
        "move_budget": math.ceil(draws.quantity("budget per auction") * horizon),
    }
    return {rule: value for rule, value in limits.items() if rule in rules}
