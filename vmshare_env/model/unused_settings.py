"""The settings that a scenario accepts, but that its other settings leave without effect."""

from typing import Any

from vmshare_env.demand.base import Demand
from vmshare_env.demand.synthetic import City
from vmshare_env.kernel.costs import DISTANCE, MATRIX
from vmshare_env.model.costs import Costs
from vmshare_env.unused import is_called_by_user, warn_unused


def warn_of_unused(demand: Demand, costs: Costs, split: str, positions: Any) -> None:
    """Warn of the user's `split` and `positions`, where they do nothing."""
    if positions is not None:
        _check_positions(demand, costs.kind)
    if split != "train" and not demand.held_out_days and is_called_by_user():
        cause = "has no held-out days" if demand.recorded_days else "is generated, not recorded"
        warn_unused("split", f"has no effect, since this demand {cause}: leave it out, and hold out seeds instead")


def _check_positions(demand: Demand, kind: int) -> None:
    if kind != DISTANCE and not isinstance(demand, City):
        cause = "migration_cost is a matrix" if kind == MATRIX else "moves are free"
        advice = "leave it out, or set migration_cost to a cost per unit of distance"
        warn_unused("positions", f"has no effect on the market, since {cause}: {advice}")
