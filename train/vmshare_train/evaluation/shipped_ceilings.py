"""The shipped ceilings, and how much of the way from staying put to its scenario's ceiling each agent goes."""

from functools import cache
from pathlib import Path
from typing import Any

from vmshare_env.arrays import Floats
from vmshare_env.model.presets import DEFAULTS, PRESETS
from vmshare_env.model.scenario import Scenario
from vmshare_train.evaluation.result_types import AgentRow, CeilingFacts, Interval
from vmshare_train.evaluation.statistics import ratio
from vmshare_train.io.cache import market_key
from vmshare_train.io.storage import read_json

SHIPPED = Path(__file__).with_name("ceiling_data")  # each as `vmshare ceiling --out` writes it

# A ceiling holds for agents that see whole books, so also for any that see less, and in either form of action.
_IMMATERIAL = ("lookahead", "actions", "split")
_APART = 4  # times the margins of the two ends


def shipped_ceiling(scenario: Scenario) -> CeilingFacts | None:
    """None unless the market is a registered id's, setting for setting."""
    if scenario.demand.recorded_days or market_key(scenario) is None:
        return None
    market = _market(scenario)
    for shipped_market, stored in _all_shipped():
        if shipped_market == market:
            return {
                "value": stored["value"],
                "low": stored["low"],
                "high": stored["high"],
                "greedy": stored["greedy"],
                "command": stored["command"],
            }
    return None


def are_apart(stay: AgentRow, ceiling: CeilingFacts) -> bool:
    """Otherwise a share of the gap between them would be mostly noise."""
    margins = (stay["high"] - stay["low"] + ceiling["high"] - ceiling["low"]) / 2
    return ceiling["value"] - stay["score"] > _APART * margins


def share_of_gain(returns: Floats, stayed: Floats, optimum: Floats, ceiling: CeilingFacts) -> Interval:
    """`returns` are by seed and episode. The interval takes the ceiling as known."""
    return ratio(returns - stayed, ceiling["value"] * optimum - stayed).interval()


@cache
def _all_shipped() -> list[tuple[dict[str, Any], dict[str, Any]]]:
    """Each file's market, and its content."""
    shipped = []
    for path in sorted(SHIPPED.glob("*.json")):
        stored = read_json(path)
        scenario = Scenario(stored["scenario"]["id"], **stored["scenario"]["settings"])
        shipped.append((_market(scenario), stored))
    return shipped


def _market(scenario: Scenario) -> dict[str, Any]:
    """Every setting that bears on the ceiling, whether the id or the user gave it."""
    given = {name: value for name, value in scenario.json_settings().items() if value is not None}
    settings = {**DEFAULTS, **PRESETS[scenario.preset], **scenario.demand.default_settings(), **given}
    settings["demand"] = scenario.demand.to_json()
    return {name: value for name, value in settings.items() if name not in _IMMATERIAL}
