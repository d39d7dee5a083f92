"""What the family draws from. Every released market depends on these numbers, so they never change."""

from typing import NamedTuple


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
