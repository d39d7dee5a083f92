"""The settings and our ids, the optional rules that settings switch on, and the observation's columns that follow."""

import importlib
from typing import Any

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from vmshare_env.checks import known

# The settings that switch on an optional rule, and so the extended step, at any other value than this.
RULES_OFF: dict[str, Any] = {
    "capacity": None,
    "moves_per_auction": 1,
    "migration_time": 0,
    "move_budget": None,
    "lending_cost": None,
}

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
    "VMShareLending-v0": {**_ROAD, "lending_cost": 0.25},
}


# Stored specs name these entry points, so they stay where they are.
ENTRY_POINT = "vmshare_env._env:VMShareEnv"
VECTOR_ENTRY_POINT = "vmshare_env._vector:VMShareVectorEnv"


def register() -> None:
    for preset in PRESETS:
        gym.register(preset, ENTRY_POINT, vector_entry_point=VECTOR_ENTRY_POINT, kwargs={"preset": preset})


def preset_spec(preset: str) -> EnvSpec:
    """One of our ids as we register it, whatever has been registered under its name since."""
    return EnvSpec(preset, ENTRY_POINT, vector_entry_point=VECTOR_ENTRY_POINT, kwargs={"preset": preset})


def registered_spec(env_id: str) -> EnvSpec:
    """What `gym.make` would make of "Id" or "module:Id"."""
    module, _, name = env_id.rpartition(":")
    if module:
        try:
            importlib.import_module(module)
        except ModuleNotFoundError as error:
            raise ValueError(f"cannot import the module of {env_id!r}: {error}. Is it on PYTHONPATH?") from error
    specs = {key: spec for key, spec in gym.registry.items() if not _comes_with_gymnasium(spec)}
    if name in PRESETS and name not in specs:
        return preset_spec(name)
    known("environment id", [name], specs)
    return specs[name]


def _comes_with_gymnasium(spec: EnvSpec) -> bool:
    module = spec.entry_point if isinstance(spec.entry_point, str) else getattr(spec.entry_point, "__module__", "")
    return str(module).startswith("gymnasium.")


# The columns that each optional rule adds.
_COLUMNS_OF_RULE = {
    "capacity": ("room",),
    "moves_per_auction": ("moves_left",),
    "migration_time": ("incoming",),
    "move_budget": ("budget_left", "time_left"),
    "lending_cost": ("borrowed",),
}


def column_names(lookahead: int, rules: frozenset[str]) -> tuple[str, ...]:
    gains = [f"gain_{m}" for m in range(1, lookahead + 1)]
    losses = [f"loss_{m}" for m in range(1, lookahead + 1)]
    limits = [name for rule, names in _COLUMNS_OF_RULE.items() if rule in rules for name in names]
    return ("held", "requested", "revenue", "price", *gains, *losses, *limits, "clock_sin", "clock_cos")


def is_money(name: str) -> bool:
    """Whether a column counts in units of `max_bid`."""
    return name.startswith(("revenue", "price", "gain_", "loss_"))
