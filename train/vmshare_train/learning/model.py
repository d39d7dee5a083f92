"""Build the Stable-Baselines3 model that a recipe describes."""

import inspect
from typing import Any

from sb3_contrib import MaskablePPO
from stable_baselines3 import A2C, DQN
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.vec_env import VecEnv

from vmshare_env.checks import known, number, whole
from vmshare_env.model.scenario import Scenario
from vmshare_env.wrappers.shaping import discount_per_step
from vmshare_train.learning.envs.history import with_history
from vmshare_train.learning.envs.vec_env import VMShareVecEnv
from vmshare_train.learning.fvi.policy import WithInputs, WorthPolicy
from vmshare_train.learning.memory import check_network_fits
from vmshare_train.learning.recipe import OWN_HYPERPARAMETERS, Recipe
from vmshare_train.learning.sb3.money import TypicalMoney
from vmshare_train.learning.station.policy import StationPolicy

_ALGORITHMS: dict[str, Any] = {"ppo": MaskablePPO, "a2c": A2C, "dqn": DQN}
_RESERVED = {"policy", "env", "policy_kwargs", "seed", "tensorboard_log", "_init_setup_model"}


def check_hyperparameters(recipe: Recipe) -> None:
    parameters = inspect.signature(_ALGORITHMS[recipe.algorithm]).parameters
    names = [*OWN_HYPERPARAMETERS, *(name for name in parameters if name not in _RESERVED)]
    known(f"{recipe.algorithm} hyperparameter", recipe.hyper, names)
    for name in recipe.hyper.keys() & parameters.keys():
        default = parameters[name].default
        value = recipe.hyper[name]
        if type(default) is int and name != "train_freq":
            least = 1 if name in ("n_steps", "n_epochs", "batch_size") else -1
            whole(name, value, least)
        elif type(default) is float:
            number(name, value)


def build_model(recipe: Recipe, env: VMShareVecEnv, schedule: Any, seed: int) -> BaseAlgorithm:
    algorithm = _ALGORITHMS[recipe.algorithm]
    passed_on = {name: value for name, value in recipe.hyper.items() if name not in OWN_HYPERPARAMETERS}
    gamma = discount_per_step(recipe.hyper["gamma"], env.scenario)
    arguments = {"device": "cpu", "gamma": gamma, "learning_rate": schedule, **passed_on}
    policy, policy_arguments = _policy(recipe, env.scenario)
    stacked = _wrapped(recipe, env)
    try:
        return algorithm(policy, stacked, policy_kwargs=policy_arguments, seed=seed, **arguments)
    except (AssertionError, TypeError) as error:
        raise ValueError(f"{recipe.algorithm} refuses these hyperparameters: {error}") from None


def build_policy(recipe: Recipe, scenario: Scenario) -> BasePolicy:
    """The network alone, with fresh weights."""
    check_network_fits(recipe, scenario)
    env = _wrapped(recipe, VMShareVecEnv(scenario, 1))
    policy, arguments = _policy(recipe, scenario)
    return policy(env.observation_space, env.action_space, lambda _: 0.0, **arguments)


def _wrapped(recipe: Recipe, env: VMShareVecEnv) -> VecEnv:
    if recipe.network == "worth":
        return WithInputs(env, env.scenario, recipe.hyper.get("forecast", True))
    return with_history(env, recipe.hyper["history"])


def _policy(recipe: Recipe, scenario: Scenario) -> tuple[Any, dict[str, Any]]:
    if recipe.network == "worth":
        return WorthPolicy, {"scenario": scenario, "hidden": recipe.hyper["hidden"], "gamma": recipe.hyper["gamma"]}
    if recipe.network == "station":
        own = {name: recipe.hyper[name] for name in ("hidden", "forecast") if name in recipe.hyper}
        return StationPolicy, {"env": scenario, "typical_money": recipe.typical_money, **own}
    mlp = _ALGORITHMS[recipe.algorithm].policy_aliases["MlpPolicy"]
    arguments: dict[str, Any] = {"net_arch": [recipe.hyper["hidden"]] * 2}
    if recipe.typical_money:
        arguments |= {"features_extractor_class": TypicalMoney, "features_extractor_kwargs": {"scenario": scenario}}
    return mlp, arguments
