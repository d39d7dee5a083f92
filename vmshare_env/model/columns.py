"""The layout of a station's row in the observation. `Observation` reads by it, and the kernel writes its twin."""

# The columns that each optional rule adds.
_COLUMNS_OF_RULE = {
    "capacity": ("room",),
    "moves_per_auction": ("moves_left",),
    "migration_time": ("incoming",),
    "move_budget": ("budget_left", "time_left"),
}


def column_names(lookahead: int, rules: frozenset[str]) -> tuple[str, ...]:
    gains = [f"gain_{m}" for m in range(1, lookahead + 1)]
    losses = [f"loss_{m}" for m in range(1, lookahead + 1)]
    limits = [name for rule, names in _COLUMNS_OF_RULE.items() if rule in rules for name in names]
    return ("held", "requested", "revenue", "price", *gains, *losses, *limits, "clock_sin", "clock_cos")


def is_money(name: str) -> bool:
    """Whether a column counts in units of `max_bid`."""
    return name.startswith(("revenue", "price", "gain_", "loss_"))
