"""The Stable-Baselines3 model that a recipe describes, and what its policy observes."""

from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from vmshare_baselines.protocol import Memory
from vmshare_env import Observation, Scenario
from vmshare_env.arrays import Floats
from vmshare_env.model.presets import is_money
from vmshare_env.wrappers import Scaling
from vmshare_env.wrappers.shaped import discount_per_step
from vmshare_train.learn.recipe import OWN_NAMES, Recipe, sb3_algorithm
from vmshare_train.learn.station_policy import StationPolicy
from vmshare_train.learn.vec_env import VMShareVecEnv


def build_model(recipe: Recipe, env: VMShareVecEnv, schedule: Any, seed: int) -> BaseAlgorithm:
    """An untrained model on `env`. `schedule` is its learning rate: a number, or a function of the progress left."""
    passed_on = {name: value for name, value in recipe.hyper.items() if name not in OWN_NAMES[recipe.network]}
    gamma = discount_per_step(recipe.hyper["gamma"], env.scenario)
    arguments = {"device": "cpu", "gamma": gamma, "learning_rate": schedule, "seed": seed, **passed_on}
    policy, policy_arguments = _policy_class(recipe, env.scenario)
    wrapped = WithInputs(env, Frames(env.scenario, recipe))
    try:
        return sb3_algorithm(recipe.algorithm)(policy, wrapped, policy_kwargs=policy_arguments, **arguments)
    except (AssertionError, TypeError) as error:
        raise ValueError(f"{recipe.algorithm} refuses these hyperparameters: {error}") from None


def build_policy(recipe: Recipe, scenario: Scenario) -> BasePolicy:
    """The network alone, with fresh weights."""
    recipe.check(scenario)
    policy, arguments = _policy_class(recipe, scenario)
    return policy(Frames(scenario, recipe).space, scenario.actions.space(), lambda _: 0.0, **arguments)


def _policy_class(recipe: Recipe, scenario: Scenario) -> tuple[Any, dict[str, Any]]:
    """The policy's class and its arguments."""
    if recipe.network == "mlp":
        return sb3_algorithm(recipe.algorithm).policy_aliases["MlpPolicy"], {"net_arch": [recipe.hyper["hidden"]] * 2}
    own: dict[str, Any] = {name: recipe.hyper[name] for name in ("hidden", "forecast") if name in recipe.hyper}
    return StationPolicy, {"env": scenario, "typical_money": recipe.typical_money, **own}


class Frames:
    """A policy's input: the last `history` observations, which advance with the auctions and not with the moves.

    The memory holds the observations that followed the last auctions, oldest first, with shape
    (N, `history`, K, columns). The policy gets those, with the present observation in place of the latest.
    An MLP sees them scaled, or else with its money in typical bids and the budget and time left as shares.
    """

    def __init__(self, scenario: Scenario, recipe: Recipe) -> None:
        self._length = recipe.hyper["history"]
        size = self._length * scenario.stations * len(scenario.columns)
        self.space = spaces.Box(-np.inf, np.inf, (size,), np.float32)
        self._scaling = Scaling(scenario) if recipe.hyper.get("scaled") else None
        self._factors = np.ones(len(scenario.columns), np.float32)
        if recipe.network == "mlp" and recipe.typical_money:
            money = scenario.max_bid / scenario.bid_scale
            shares = {"budget_left": 1 / (scenario.move_budget or 1), "time_left": 1 / scenario.training_horizon}
            self._factors[:] = [money if is_money(name) else shares.get(name, 1) for name in scenario.columns]

    def __call__(self, seen: Observation, memory: Memory) -> tuple[Floats, Memory]:
        rows = seen.rows
        rows = self._scaling(rows.reshape(len(seen), -1)).reshape(rows.shape) if self._scaling else rows * self._factors
        kept = memory[0] if memory else np.zeros((len(seen), self._length, *rows.shape[1:]), np.float32)
        stacked = np.concatenate([kept[:, 1:], rows[:, None]], axis=1)
        is_between_auctions = seen.moves_left < seen.scenario.moves_per_auction
        kept = np.where(is_between_auctions[:, None, None, None], kept, stacked)
        stacked[:, :-1] = kept[:, :-1]
        return stacked.reshape(len(seen), -1), (kept,)


class WithInputs(VecEnvWrapper):
    """Applies `inputs` to each observation. It keeps each copy's memory, so that shuffled batches need none."""

    def __init__(self, venv: VecEnv, inputs: Frames) -> None:
        super().__init__(venv, inputs.space)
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
