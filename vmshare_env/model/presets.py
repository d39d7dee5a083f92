"""The registered scenarios. A released id's dynamics and observation never change."""

from typing import Any

# The settings that switch on an optional rule, and so the extended step, at any other value than this.
RULES_OFF: dict[str, Any] = {"capacity": None, "moves_per_auction": 1, "migration_time": 0, "move_budget": None}

DEFAULTS: dict[str, Any] = {
    "demand": {"kind": "fixed", "users": (2, 0, 2, 4, 0)},
    "vms": 10,
    "horizon": 50,
    "auction": "opa",
    "price": None,
    "migration_cost": 0,
    "positions": None,
    "start": "random",
    "split": "train",
    "lookahead": 3,
    "actions": "flat",
    **RULES_OFF,
}

_DYNAMIC = {"demand": {"kind": "ring"}, "vms": 20, "horizon": 200, "migration_cost": 2, "start": "proportional"}
_ROAD = {"demand": {"kind": "road"}, "vms": 12, "horizon": 200, "migration_cost": 0.5, "start": "even"}

PRESETS: dict[str, dict[str, Any]] = {
    "VMShare-v0": {},
    "VMSharePUFF-v0": {"auction": "puff"},
    "VMShareDynamic-v0": _DYNAMIC,
    "VMShareBlind-v0": {**_DYNAMIC, "lookahead": 0},
    "VMShareCity-v0": {
        **_DYNAMIC,
        "demand": {"kind": "city"},
        "vms": 256,
        "horizon": 1000,
        "positions": [(x, y) for y in range(8) for x in range(8)],
    },
    "VMShareRoad-v0": _ROAD,
    "VMShareBudget-v0": {**_ROAD, "migration_cost": 0, "migration_time": 2, "move_budget": 40},
}
