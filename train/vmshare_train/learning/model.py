"""Build the Stable-Baselines3 model that a recipe describes."""

from typing import Any

from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import BasePolicy

from vmshare_env.model.scenario import Scenario
from vmshare_env.wrappers.shaping import discount_per_step
from vmshare_train.learning.envs.vec_env import VMShareVecEnv
from vmshare_train.learning.envs.with_inputs import WithInputs
from vmshare_train.learning.memory import check_network_fits
from vmshare_train.learning.recipe import OWN_HYPERPARAMETERS, Recipe
from vmshare_train.learning.sb3.algorithms import ALGORITHM_CLASSES


def build_model(recipe: Recipe, env: VMShareVecEnv, schedule: Any, seed: int) -> BaseAlgorithm:
    """An untrained model on `env`. `schedule` is its learning rate: a number, or a function of the progress left."""
    algorithm = ALGORITHM_CLASSES[recipe.algorithm]
    passed_on = {name: value for name, value in recipe.hyper.items() if name not in OWN_HYPERPARAMETERS}
    gamma = discount_per_step(recipe.hyper["gamma"], env.scenario)
    arguments = {"device": "cpu", "gamma": gamma, "learning_rate": schedule, **passed_on}
    policy, policy_arguments, wrapped = _policy_and_env(recipe, env)
    try:
        return algorithm(policy, wrapped, policy_kwargs=policy_arguments, seed=seed, **arguments)
    except (AssertionError, TypeError) as error:
        raise ValueError(f"{recipe.algorithm} refuses these hyperparameters: {error}") from None


def build_policy(recipe: Recipe, scenario: Scenario) -> BasePolicy:
    """The network alone, with fresh weights."""
    check_network_fits(recipe, scenario)
    policy, arguments, env = _policy_and_env(recipe, VMShareVecEnv(scenario, 1))
    return policy(env.observation_space, env.action_space, lambda _: 0.0, **arguments)


def _policy_and_env(recipe: Recipe, env: VMShareVecEnv) -> tuple[Any, dict[str, Any], WithInputs]:
    """The policy's class, its arguments, and `env` as the policy observes it."""
    learner = recipe.learner
    learner.rules.check(env.scenario.rules)
    policy, arguments = learner.policy(env.scenario, recipe.hyper, recipe.typical_money)
    policy = ALGORITHM_CLASSES[recipe.algorithm].policy_aliases.get(policy, policy)
    return policy, arguments, WithInputs(env, learner.inputs(env.scenario, recipe.hyper))
