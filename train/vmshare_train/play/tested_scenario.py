"""From the environment that a user hands over to the scenario that all agents are tested on."""

from collections.abc import Mapping
from typing import Any

from vmshare_env import Scenario
from vmshare_env.model.given_env import played_scenario


def scenario_to_test(env: Any, settings: Mapping[str, Any]) -> Scenario:
    """The `played_scenario` of `env` with `settings`."""
    if "split" in settings:
        raise ValueError("split cannot be set here: training, tuning and testing each take their own days")
    scenario = played_scenario(env, **settings)
    # A user's function may have changed since this scenario last called it.
    return scenario.replace() if scenario.has_user_code else scenario
