"""A scenario as stored runs and results record it."""

import hashlib
import json
from contextlib import suppress
from typing import Any, NotRequired

from typing_extensions import TypedDict

from vmshare_env.model.scenario import Scenario
from vmshare_train.io.identity import market_key


class ScenarioRecord(TypedDict):
    """A scenario as runs and results record it. Only `is_same_market` can tell whether it is of a given one."""

    id: str
    key: NotRequired[str]
    settings: dict[str, Any]
    summary: str
    stations: int
    lookahead: int
    actions: str


def describe(scenario: Scenario) -> ScenarioRecord:
    return {
        "id": scenario.preset,
        "key": market_key(scenario),
        "settings": recorded_settings(scenario),
        "summary": str(scenario),
        "stations": scenario.stations,
        "lookahead": scenario.lookahead,
        "actions": scenario.actions.name,
    }


def recorded_settings(scenario: Scenario) -> dict[str, Any]:
    """The settings that were given. Bulky ones, such as a file's data, appear as their hash."""
    try:
        settings = scenario.json_settings()
    except ValueError:
        settings = _with_functions(scenario)
    return {name: as_recorded(value) for name, value in settings.items()}


def as_recorded(setting: Any) -> Any:
    text = json.dumps(setting, default=float)
    return {"sha256": hashlib.sha256(text.encode()).hexdigest()} if len(text) > 500 else json.loads(text)


def _with_functions(scenario: Scenario) -> dict[str, Any]:
    """The settings of a scenario that JSON cannot hold, with words in place of its Python functions."""
    if scenario.own_auction:
        with suppress(ValueError):
            named = {"auction": f"a Python function, {scenario.own_auction.name}"}
            return scenario.json_settings(leave_out=named) | named
    is_function = {"demand": True, "auction": scenario.own_auction}
    return {name: "a Python function" if is_function.get(name) else str(v) for name, v in scenario.settings.items()}
