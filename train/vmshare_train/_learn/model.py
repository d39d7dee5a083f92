"""Build the Stable-Baselines3 model that a recipe describes."""

import inspect
from typing import Any

from sb3_contrib import MaskablePPO
from stable_baselines3 import A2C, DQN
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.vec_env import VecEnv, VecFrameStack

from vmshare_env._checks import known
from vmshare_env._scenario import Scenario
from vmshare_train._learn.station_policy import StationPolicy
from vmshare_train._learn.vec_env import VMShareVecEnv
from vmshare_train._recipe import OWN_HYPERPARAMETERS, Recipe

_ALGORITHMS: dict[str, Any] = {"ppo": MaskablePPO, "a2c": A2C, "dqn": DQN}
_RESERVED = {"policy", "env", "policy_kwargs", "seed", "tensorboard_log", "_init_setup_model"}


def build_model(recipe: Recipe, env: VMShareVecEnv, schedule: Any, seed: int) -> BaseAlgorithm:
    algorithm = _ALGORITHMS[recipe.algorithm]
    parameters = [name for name in inspect.signature(algorithm).parameters if name not in _RESERVED]
    known(f"hyperparameter of {recipe.algorithm}", recipe.hyper, [*OWN_HYPERPARAMETERS, *parameters])
    arguments = {"device": "cpu", **{name: recipe.hyper[name] for name in parameters if name in recipe.hyper}}
    for name, value in arguments.items():
        default = inspect.signature(algorithm).parameters[name].default
        if isinstance(default, int | float) and isinstance(value, str):
            raise ValueError(f"{name} must be a number, not {value!r}")
    arguments["learning_rate"] = schedule
    policy, policy_arguments = _policy(recipe, env.scenario)
    try:
        return algorithm(
            policy, _stacked(recipe, env), policy_kwargs=policy_arguments, seed=seed, **arguments
        )
    except (AssertionError, TypeError) as error:
        raise ValueError(f"{recipe.algorithm} refuses these hyperparameters: {error}") from None


def build_policy(recipe: Recipe, scenario: Scenario) -> BasePolicy:
    """The network alone, with fresh weights."""
    env = _stacked(recipe, VMShareVecEnv(scenario, 1))
    policy, arguments = _policy(recipe, scenario)
    return policy(env.observation_space, env.action_space, lambda _: 0.0, **arguments)


def _policy(recipe: Recipe, scenario: Scenario) -> tuple[Any, dict[str, Any]]:
    if recipe.network == "station":
        return StationPolicy, {"env": scenario, "hidden": recipe.hyper["hidden"]}
    return _ALGORITHMS[recipe.algorithm].policy_aliases["MlpPolicy"], {
        "net_arch": [recipe.hyper["hidden"]] * 2
    }


def _stacked(recipe: Recipe, env: VecEnv) -> VecEnv:
    return VecFrameStack(env, recipe.hyper["history"]) if recipe.hyper["history"] > 1 else env
