"""The precomputed ceilings of the registered ids."""

from functools import cache
from pathlib import Path
from typing import Any, cast

from vmshare_env.model.scenario import Scenario
from vmshare_train.evaluation.result_types import AgentRow, CeilingFacts
from vmshare_train.io.identity import market_key
from vmshare_train.io.storage import read_json

SHIPPED = Path(__file__).with_name("ceiling_data")  # each as `vmshare ceiling --out` writes it

# A ceiling holds for agents that see every bid, so also for any that see less, and in either form of action.
_IMMATERIAL = ("lookahead", "actions")
_APART = 4  # the least distance from staying put to the ceiling, in sums of their margins of error


def shipped_ceiling(scenario: Scenario) -> CeilingFacts | None:
    """The precomputed ceiling, or None unless the market equals a registered id's in every setting that matters."""
    if scenario.demand.recorded_days or scenario.has_user_code:
        return None
    stored = _by_market().get(market_key(scenario, ignore=_IMMATERIAL))
    return stored and cast(CeilingFacts, {key: stored[key] for key in CeilingFacts.__annotations__})


def are_apart(stay: AgentRow, ceiling: CeilingFacts) -> bool:
    """Whether the ceiling is clearly above staying put. If not, a share of the distance would be mostly noise."""
    margins = (stay["high"] - stay["low"] + ceiling["high"] - ceiling["low"]) / 2
    return ceiling["value"] - stay["score"] > _APART * margins


@cache
def _by_market() -> dict[str, Any]:
    files: list[Any] = [read_json(path) for path in SHIPPED.glob("*.json")]
    return {market_key(Scenario(stored["scenario"]["id"]), ignore=_IMMATERIAL): stored for stored in files}
