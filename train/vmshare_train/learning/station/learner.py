"""The station learner, as recipes see it."""

from typing import Any

from vmshare_env.model.rules import SupportedRules
from vmshare_env.model.scenario import Scenario
from vmshare_train.learning.learner import RULES, BuiltInLearner, Hyper


class StationLearner(BuiltInLearner):
    """Trains a `StationPolicy` by PPO alone."""

    name = "station"
    rules = SupportedRules("the station network", *RULES)

    def policy(self, scenario: Scenario, hyper: Hyper, typical_money: bool) -> tuple[Any, dict[str, Any]]:
        from vmshare_train.learning.station.policy import StationPolicy

        own = {name: hyper[name] for name in ("hidden", "forecast") if name in hyper}
        return StationPolicy, {"env": scenario, "typical_money": typical_money, **own}
