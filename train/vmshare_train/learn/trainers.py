"""The two ways to train a policy: our fitted value iteration, and Stable-Baselines3's algorithms."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn
from torch import Tensor

from vmshare_env import Observation, Scenario
from vmshare_env.arrays import Bools, Moves, Observations
from vmshare_train.learn.fvi.fitting import FittedValueIteration, StaggeredMarkets, TransitAndBudgetIteration
from vmshare_train.learn.fvi.policy import ValuePolicy, Values
from vmshare_train.learn.model import build_model
from vmshare_train.learn.recipe import Recipe
from vmshare_train.learn.vec_env import VMShareVecEnv
from vmshare_train.store.process import seeded_generators

_FULL_RATE = 1.5  # fvi's learning rate is full for the first third of the steps, and then falls linearly to 0


class FviTrainer:
    """Fits a `ValuePolicy` to one market. To the iteration, it is the `ValuedMarkets`.

    Attributes:
        policy, optimizer: what a checkpoint stores.
        env: the copies of the market, which count the `true_reward`.
    """

    is_warm = False

    def __init__(self, scenario: Scenario, recipe: Recipe, seed: int) -> None:
        self.scenario = scenario
        self.count = recipe.hyper["n_envs"]
        self._hyper = recipe.hyper
        self._seed = seed
        with seeded_generators(seed % 2**32):
            self.policy = ValuePolicy(scenario, recipe.hyper)
        self.optimizer = torch.optim.Adam(self.policy.parameters(), fused=True)
        self.env = StaggeredMarkets(scenario, self.count, seed)

    def learn(self, steps: int, logger: Logger, on_step: Callable[[int], None]) -> None:
        """Go on from `steps` to those of the recipe. After each step of the copies, call `on_step` with the total."""
        hyper = self._hyper
        iteration = TransitAndBudgetIteration if hyper.get("transit_and_budget") else FittedValueIteration
        losses = iteration(self, hyper["gamma"], self._seed).losses()
        for done in range(steps, hyper["steps"], self.count):
            share = min(_FULL_RATE * (1 - done / hyper["steps"]), 1)
            self.optimizer.param_groups[0]["lr"] = hyper["learning_rate"] * share
            self.optimizer.zero_grad()
            next(losses).backward()
            self.optimizer.step()
            on_step(done + self.count)
            if logger.name_to_value:
                logger.dump(done + self.count)

    def reset(self) -> tuple[Tensor, Observation]:
        self._memory: Any = None
        return self._see(self.env.reset())

    def step(self, moves: Moves) -> tuple[Tensor, Observation, Bools]:
        observations, ended = self.env.step(moves)
        for part in self._memory:
            part[ended] = 0
        return *self._see(observations), ended

    def values(self, features: Tensor) -> Values:
        return self.policy.values(features)

    def _see(self, observations: Observations) -> tuple[Tensor, Observation]:
        seen = Observation(self.scenario, observations)
        features, memory = self.policy.inputs.features(seen, self._memory)
        self._memory = tuple(part.copy() for part in memory or ())  # it is cleared in place, and may share with `seen`
        return torch.from_numpy(features), seen


class Sb3Trainer:
    """Trains a model of Stable-Baselines3. It has the attributes and the `learn` of an `FviTrainer`."""

    def __init__(self, scenario: Scenario, recipe: Recipe, seed: int) -> None:
        self._hyper = hyper = recipe.hyper
        self.env = _TrainingEnv(scenario, recipe)
        self.model = build_model(recipe, self.env, lambda left: hyper["learning_rate"] * max(left, 0), seed % 2**32)
        self.env.seed(seed)
        self.policy = self.model.policy
        self.optimizer = self.policy.optimizer

    def learn(self, steps: int, logger: Logger, on_step: Callable[[int], None]) -> None:
        def go_on(*_: Any) -> bool:
            on_step(self.model.num_timesteps)
            return True

        self.model.num_timesteps = steps
        self.model.set_logger(logger)
        self.model.learn(self._hyper["steps"] - steps, go_on, reset_num_timesteps=False)


class _TrainingEnv(VMShareVecEnv):
    """Scales rewards so that the same learning rates suit any market. For speed, its `info`s are empty."""

    def __init__(self, scenario: Scenario, recipe: Recipe) -> None:
        gamma = recipe.hyper["gamma"]
        shaping = gamma if recipe.hyper.get("shaping") else None
        super().__init__(scenario, recipe.hyper["n_envs"], shaping=shaping, staggered=True)
        self.true_reward = 0.0  # summed over all steps so far
        unit = scenario.bid_scale if recipe.typical_money else scenario.max_bid
        self._reward_scale = max(1 - gamma, 1 / scenario.horizon) / unit

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, infos = super().step_wait()
        return observations, rewards * np.float32(self._reward_scale), ended, infos

    def _infos(self) -> list[dict[str, Any]]:
        self.true_reward += self.markets.rewards.sum()  # before a reset overwrites them
        return [{} for _ in range(self.num_envs)]
