"""Build the Stable-Baselines3 model that a recipe describes."""

from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from vmshare_baselines.protocol.rollout import Memory
from vmshare_env import Observation, Scenario
from vmshare_env.arrays import Floats
from vmshare_env.wrappers.shaping import discount_per_step
from vmshare_train.learning.envs.inputs import PolicyInputs
from vmshare_train.learning.envs.vec_env import VMShareVecEnv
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


def _policy_and_env(recipe: Recipe, env: VMShareVecEnv) -> tuple[Any, dict[str, Any], VecEnv]:
    """The policy's class, its arguments, and `env` as the policy observes it."""
    learner = recipe.learner
    learner.rules.check(env.scenario.rules)
    policy, arguments = learner.policy(env.scenario, recipe.hyper, recipe.typical_money)
    policy = ALGORITHM_CLASSES[recipe.algorithm].policy_aliases.get(policy, policy)
    return policy, arguments, WithInputs(env, learner.inputs(env.scenario, recipe.hyper))


class WithInputs(VecEnvWrapper):
    """Applies `inputs` to each observation. It keeps each copy's memory, so that shuffled batches need none."""

    def __init__(self, venv: VecEnv, inputs: PolicyInputs) -> None:
        super().__init__(venv, spaces.Box(-np.inf, np.inf, (inputs.size,), np.float32))
        self._scenario = Scenario.of(venv)
        self._inputs = inputs

    def reset(self) -> Floats:
        inputs, self._memory = self._apply(self.venv.reset(), None)
        return inputs

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, infos = self.venv.step_wait()
        for n in np.flatnonzero(ended):
            final = infos[n].pop("terminal_observation")
            if infos[n]["TimeLimit.truncated"]:  # otherwise no value is bootstrapped from it
                memory = tuple(part[[n]] for part in self._memory or ())
                infos[n]["terminal_observation"] = self._apply(final[None], memory)[0][0]
        for part in self._memory or ():
            part[ended] = 0
        inputs, self._memory = self._apply(observations, self._memory)
        return inputs, rewards, ended, infos

    def _apply(self, observations: Any, memory: Memory) -> tuple[Floats, Memory]:
        return self._inputs(Observation(self._scenario, observations), memory)
