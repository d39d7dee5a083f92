"""What training and playing need to know about a built-in learner.

To add a learner, subclass `BuiltInLearner` in a folder of its own, and list it in `recipe.NETWORKS`. Recipes are read
without torch, so a learner imports torch only inside the methods that need it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

from vmshare_env.model.rules import SupportedRules
from vmshare_env.model.scenario import Scenario
from vmshare_train.learning.envs.inputs import History, PolicyInputs

Hyper = Mapping[str, Any]

# The optional rules of a market that all built-in learners support.
RULES = ("capacity", "missing_links", "moves_per_auction", "own_auction", "migration_time", "move_budget")


class BuiltInLearner(ABC):
    """A policy network, with its inputs and its way of training.

    Attributes:
        name: the network's name in stored recipes and in `hyperparameters.toml`.
        rules: the optional rules of a market that it trains and plays under.
        algorithms: the Stable-Baselines3 algorithms that can train it.
        shares_weights: whether all stations share its weights. Such a network rules out illegal moves by itself, and
            plays any number of stations, both forms of action, and any further columns.
    """

    name: str
    rules: SupportedRules
    algorithms: tuple[str, ...] = ("ppo",)
    shares_weights = True

    @abstractmethod
    def policy(self, scenario: Scenario, hyper: Hyper, typical_money: bool) -> tuple[Any, dict[str, Any]]:
        """Stable-Baselines3's arguments `policy` and `policy_kwargs`."""

    def inputs(self, scenario: Scenario, hyper: Hyper) -> PolicyInputs:
        """What turns observations into the policy's input, in training and in play."""
        return History(scenario, hyper["history"])

    def scaled_defaults(self, scenario: Scenario, defaults: Hyper) -> Hyper:
        """The default hyperparameters, adapted to the size and the rules of `scenario`."""
        return defaults

    def check(self, hyper: Hyper) -> None:
        """Refuse hyperparameters that it cannot train with."""
        for name in "fitting", "transit_and_budget":
            if name in hyper:
                raise ValueError(f'{name} needs the network "fvi"')

    def fit(self, model: Any, hyper: Hyper, seed: int, last_step: int, on_step: Callable[[], None]) -> None:
        """Train `model` up to `last_step`, before its algorithm takes over. Only for learners that accept `fitting`."""
        raise NotImplementedError
