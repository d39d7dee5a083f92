"""`random_scenario`: a market from the family."""

import math
from typing import Any

import numpy as np

from vmshare_env.arrays import Floats
from vmshare_env.checks import MAX_SEED, whole
from vmshare_env.demand.from_json import demand_from_json
from vmshare_env.family.demands import random_demand
from vmshare_env.family.draws import Draws, rounded
from vmshare_env.model.scenario import Scenario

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
