"""The MLP learner, as recipes see it."""

from typing import Any

from vmshare_env.model.rules import SupportedRules
from vmshare_env.model.scenario import Scenario
from vmshare_train.learning.learner import RULES, BuiltInLearner, Hyper


class MlpLearner(BuiltInLearner):
    """Trains Stable-Baselines3's `MlpPolicy`, with two hidden layers, on the whole observation."""

    name = "mlp"
    rules = SupportedRules("the mlp network", *RULES)
    algorithms = ("ppo", "a2c", "dqn")
    shares_weights = False

    def policy(self, scenario: Scenario, hyper: Hyper, typical_money: bool) -> tuple[Any, dict[str, Any]]:
        from vmshare_train.learning.sb3.money import TypicalMoney

        arguments: dict[str, Any] = {"net_arch": [hyper["hidden"]] * 2}
        if typical_money:
            arguments |= {"features_extractor_class": TypicalMoney, "features_extractor_kwargs": {"scenario": scenario}}
        return "MlpPolicy", arguments
