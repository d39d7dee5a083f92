"""The fvi learner, as recipes see it."""

from collections.abc import Callable
from typing import Any

from vmshare_env.checks import number
from vmshare_env.model.rules import SupportedRules
from vmshare_env.model.scenario import Scenario
from vmshare_train.learning.fvi.inputs import Inputs
from vmshare_train.learning.learner import RULES, BuiltInLearner, Hyper

_STATIONS_IN_A_BATCH = 1280
_FEWEST_ENVS = 8
_MOVES_AHEAD = 8  # under a budget, the discount looks at least as far ahead as this many moves take


class FviLearner(BuiltInLearner):
    """Trains a `ValuePolicy` by fitted value iteration, and then by PPO."""

    name = "worth"
    rules = SupportedRules("the fvi network", *RULES)

    def policy(self, scenario: Scenario, hyper: Hyper, typical_money: bool) -> tuple[Any, dict[str, Any]]:
        from vmshare_train.learning.fvi.policy import ValuePolicy

        own = {name: hyper[name] for name in ("hidden", "gamma", "transit_and_budget") if name in hyper}
        return ValuePolicy, {"scenario": scenario, **own}

    def inputs(self, scenario: Scenario, hyper: Hyper) -> Inputs:
        return Inputs(scenario, hyper.get("forecast", True), hyper.get("transit_and_budget", False))

    def scaled_defaults(self, scenario: Scenario, defaults: Hyper) -> Hyper:
        """A large market gets fewer copies and steps, so that a batch holds about the same number of stations."""
        envs = min(defaults["n_envs"], max(_STATIONS_IN_A_BATCH // scenario.stations, _FEWEST_ENVS))
        shrunk = {name: defaults[name] * envs // defaults["n_envs"] for name in ("steps", "batch_size")}
        return {**defaults, **shrunk, "n_envs": envs, **_defaults_of_rules(scenario, defaults["gamma"])}

    def check(self, hyper: Hyper) -> None:
        number("fitting", hyper.get("fitting"), 0, 1)
        # Fitting reads no reward, so with no PPO stage it needs no shaping.
        if is_beyond_fvi({**hyper, "shaping": True} if hyper["fitting"] == 1 else hyper):
            raise ValueError('history, shaping=false and typical_money=false need the network "station" or "mlp"')

    def fit(self, model: Any, hyper: Hyper, seed: int, last_step: int, on_step: Callable[[], None]) -> None:
        from vmshare_train.learning.fvi.model_fitting import fit_model

        fit_model(model, hyper, seed, last_step, on_step)


def _defaults_of_rules(scenario: Scenario, gamma: float) -> Hyper:
    if scenario.move_budget is None:
        return {"transit_and_budget": True} if scenario.migration_time else {}
    # The rarer the moves, the longer each has to last. PPO is left out, since its discount would distort the price.
    lasting = 1 - scenario.move_budget / scenario.horizon / _MOVES_AHEAD
    return {"transit_and_budget": True, "gamma": max(gamma, round(lasting, 4)), "fitting": 1}


def is_beyond_fvi(hyper: Hyper) -> bool:
    """Whether `hyper` asks for an option that only the other learners have."""
    return hyper.get("history", 1) != 1 or False in (hyper.get("shaping"), hyper.get("typical_money"))
