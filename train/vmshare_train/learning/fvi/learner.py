"""The fvi learner, as recipes see it."""

from collections.abc import Callable
from typing import Any

from vmshare_env.checks import number
from vmshare_env.model.rules import SupportedRules
from vmshare_env.model.scenario import Scenario
from vmshare_train.learning.fvi.inputs import Inputs
from vmshare_train.learning.learner import BuiltInLearner, Hyper

_STATIONS_IN_A_BATCH = 1280
_FEWEST_ENVS = 8


class FviLearner(BuiltInLearner):
    """Trains a `ValuePolicy` by fitted value iteration, and then by PPO."""

    name = "worth"
    rules = SupportedRules("the fvi network", "capacity", "missing_links", "moves_per_auction", "own_auction")

    def policy(self, scenario: Scenario, hyper: Hyper, typical_money: bool) -> tuple[Any, dict[str, Any]]:
        from vmshare_train.learning.fvi.policy import ValuePolicy

        return ValuePolicy, {"scenario": scenario, "hidden": hyper["hidden"], "gamma": hyper["gamma"]}

    def inputs(self, scenario: Scenario, hyper: Hyper) -> Inputs:
        return Inputs(scenario, hyper.get("forecast", True))

    def scaled_defaults(self, scenario: Scenario, defaults: Hyper) -> Hyper:
        """A large market gets fewer copies and steps, so that a batch holds about the same number of stations."""
        envs = min(defaults["n_envs"], max(_STATIONS_IN_A_BATCH // scenario.stations, _FEWEST_ENVS))
        shrunk = {name: defaults[name] * envs // defaults["n_envs"] for name in ("steps", "batch_size")}
        return {**defaults, **shrunk, "n_envs": envs}

    def check(self, hyper: Hyper) -> None:
        number("fitting", hyper.get("fitting"), 0, 1)
        if is_beyond_fvi(hyper):
            raise ValueError('history, shaping=false and typical_money=false need the network "station" or "mlp"')

    def fit(self, model: Any, hyper: Hyper, seed: int, last_step: int, on_step: Callable[[], None]) -> None:
        from vmshare_train.learning.fvi.fitting import FittedValueIteration

        FittedValueIteration(model, hyper, seed).run(last_step, on_step)


def is_beyond_fvi(hyper: Hyper) -> bool:
    """Whether `hyper` asks for an option that only the other learners have."""
    return hyper.get("history", 1) != 1 or False in (hyper.get("shaping"), hyper.get("typical_money"))
