"""Fitted value iteration for a Stable-Baselines3 model on one market."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from vmshare_env import Observation, Scenario
from vmshare_env.arrays import Bools, Moves
from vmshare_train.learning.fvi.fitting import FittedValueIteration
from vmshare_train.learning.fvi.policy import ValuePolicy, Values
from vmshare_train.learning.fvi.transit_and_budget import TransitAndBudgetIteration
from vmshare_train.learning.learner import Hyper


def fit_model(model: Any, hyper: Hyper, seed: int, last_step: int, on_step: Callable[[], Any]) -> None:
    """Fit the `ValuePolicy` of `model`, whose environment takes pair actions and has just been seeded with `seed`."""
    iteration = TransitAndBudgetIteration if hyper.get("transit_and_budget") else FittedValueIteration
    losses = iteration(_ModelMarkets(model), hyper["gamma"], seed).losses()
    optimizer = model.policy.optimizer
    while model.num_timesteps < last_step:
        progress_left = 1 - model.num_timesteps / last_step
        optimizer.param_groups[0]["lr"] = hyper["learning_rate"] * min(1.5 * progress_left, 1)
        optimizer.zero_grad()
        next(losses).backward()
        optimizer.step()
        model.num_timesteps += model.n_envs
        on_step()
    optimizer.state.clear()  # PPO's gradients have another size


class _ModelMarkets:
    """A model's environment and policy as `ValuedMarkets`."""

    is_warm = False

    def __init__(self, model: Any) -> None:
        self.scenario = Scenario.of(model.env)
        self.count = model.n_envs
        self._env = model.env
        self._policy: ValuePolicy = model.policy

    def reset(self) -> tuple[Tensor, Observation]:
        return self._policy.parts(torch.from_numpy(self._env.reset()))

    def step(self, moves: Moves) -> tuple[Tensor, Observation, Bools]:
        observations, _, ended, _ = self._env.step(moves)
        return *self._policy.parts(torch.from_numpy(observations)), ended

    def values(self, features: Tensor) -> Values:
        return self._policy.values(features)[0]
