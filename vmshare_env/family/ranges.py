"""The family's ranges, which never change: draws from them, and how far a market lies outside them."""

import math
import zlib
from typing import NamedTuple

import numpy as np

from vmshare_env.arrays import Floats
from vmshare_env.demand.table import steps_present
from vmshare_env.kernel.draws import uniforms
from vmshare_env.model.scenario import Scenario


class Range(NamedTuple):
    """A quantity is log-uniform: between the usual ends with the chance `USUAL`, and otherwise over all of it."""

    low: float
    usual_low: float
    usual_high: float
    high: float


USUAL = 0.7

RANGES = {
    "stations": Range(2, 4, 12, 64),
    "horizon": Range(20, 50, 200, 1000),
    "users per station": Range(0.5, 1.5, 5, 12),
    "VMs per request": Range(1, 2, 2, 5),
    "VMs per VM requested": Range(0.15, 0.4, 1, 2),
    "stay": Range(1.5, 4, 40, 200),
    "stays per period": Range(2, 6, 25, 50),
    "cost in high bids": Range(0.05, 0.4, 8, 16),
    "unit of money": Range(0.01, 1, 1, 100),
    "lookahead": Range(1, 3, 3, 6),
    "capacity in even shares": Range(1.1, 1.25, 2, 4),
    "moves per auction": Range(2, 2, 4, 8),
    "migration time": Range(1, 1, 3, 8),
    "budget per auction": Range(0.02, 0.08, 0.4, 1),
}

# The share of markets with each feature.
CHANCES = {
    "puff": 0.3,
    "blind": 0.3,
    "free moves": 0.15,
    "free moves under a budget": 0.5,
    "capacity": 0.2,
    "moves_per_auction": 0.15,
    "migration_time": 0.22,
    "move_budget": 0.22,
}

# The share of markets with each option.
OPTIONS = {
    "demand": {"fixed": 0.12, "ring": 0.3, "city": 0.15, "road": 0.2, "trace": 0.13, "sessions": 0.1},
    "bids": {"uniform": 0.65, "uniform above a floor": 0.1, "lognormal": 0.15, "Pareto": 0.1},
    "costs": {"equal": 0.6, "by distance": 0.25, "by links": 0.15},
    "start": {"proportional": 0.5, "even": 0.25, "random": 0.25},
}


def rounded(value: float) -> float:
    """Three significant digits: easy to read, and the same with any library's `exp` and `log`."""
    return float(f"{value:.3g}")


class Draws:
    """The numbers of one seed. The same name always gives the same number."""

    def __init__(self, seed: int) -> None:
        self._seed = seed

    def array(self, name: str, *shape: int) -> Floats:
        """Uniform on [0, 1)."""
        return uniforms(self._seed, zlib.crc32(name.encode()), math.prod(shape)).reshape(shape)

    def uniform(self, name: str, low: float, high: float) -> float:
        return rounded(low + (high - low) * self.array(name, 1).item())

    def quantity(self, name: str, best_of: int = 1) -> float:
        """A number from `RANGES`: the largest of `best_of` draws."""
        ends = RANGES[name]
        values = []
        for band, place in self.array(name, best_of, 2):
            low, high = (ends.usual_low, ends.usual_high) if band < USUAL else (ends.low, ends.high)
            values.append(low * (high / low) ** place)
        return rounded(max(values))

    def count(self, name: str, best_of: int = 1) -> int:
        return round(self.quantity(name, best_of))

    def has(self, feature: str) -> bool:
        return self.array(feature, 1).item() < CHANCES[feature]

    def option(self, name: str) -> str:
        levels = np.cumsum(list(OPTIONS[name].values()))
        return list(OPTIONS[name])[levels[:-1].searchsorted(self.array(name, 1).item(), "right")]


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
