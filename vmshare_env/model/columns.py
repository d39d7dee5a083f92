"""The layout of a station's row in the observation. `Observation` reads by it, and the kernel writes its twin."""


def column_names(lookahead: int, has_room: bool, has_moves_left: bool) -> tuple[str, ...]:
    gains = [f"gain_{m}" for m in range(1, lookahead + 1)]
    losses = [f"loss_{m}" for m in range(1, lookahead + 1)]
    limits = ["room"] * has_room + ["moves_left"] * has_moves_left
    return ("held", "requested", "revenue", "price", *gains, *losses, *limits, "clock_sin", "clock_cos")


def is_money(name: str) -> bool:
    """Whether a column counts in units of `max_bid`."""
    return name.startswith(("revenue", "price", "gain_", "loss_"))
