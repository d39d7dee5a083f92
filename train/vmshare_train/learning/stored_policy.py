"""A stored run as an agent."""

import copy
from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3.dqn.policies import DQNPolicy

from vmshare_baselines.agents.base import Agent
from vmshare_baselines.protocol.rollout import Memory
from vmshare_env.arrays import Moves, Observations
from vmshare_env.model.observation import Observation
from vmshare_train.learning.checkpoints import load_weights
from vmshare_train.learning.envs.history import advance
from vmshare_train.learning.fvi.inputs import Inputs
from vmshare_train.learning.fvi.policy import with_inputs
from vmshare_train.learning.model import build_policy
from vmshare_train.learning.moves.open_moves import OpenMoves
from vmshare_train.learning.run import Run

_SETTING_OF_COLUMN = {"room": "a capacity", "moves_left": "moves_per_auction above 1"}


class StoredPolicy(Agent):
    """A stored run as an agent. It takes its most likely action, and masks illegal ones itself."""

    is_greedy = True

    def __init__(self, folder: Path, env: Any) -> None:
        super().__init__(env)
        self.run = Run.read(folder)
        self._check_scenario(folder)
        # Building draws fresh weights, which must not disturb the caller's random numbers.
        with torch.random.fork_rng(devices=[]):
            self._policy: Any = build_policy(self.run.recipe, self.scenario)
        load_weights(folder, self._policy)
        is_worth = self.run.recipe.network == "worth"
        self._inputs = Inputs(self.scenario, self.run.recipe.hyper.get("forecast", True)) if is_worth else None

    def sampling(self) -> "StoredPolicy":
        """This policy, drawing its actions. A DQN has no law to draw from, and stays greedy."""
        twin = copy.copy(self)
        twin.is_greedy = isinstance(self._policy, DQNPolicy)
        return twin

    def decide(self, seen: Observation, memory: Memory) -> tuple[Moves, Memory]:
        markets = len(seen)
        stacked, memory = with_inputs(self._inputs, seen, memory) if self._inputs else self._frames(seen, memory)
        with torch.no_grad():
            actions = self._choose(stacked, seen)
        moves = self.scenario.actions.decode(actions.numpy(), markets)
        if self.run.recipe.network == "mlp" and self.scenario.rules:
            # A2C and DQN learn without masks, and pair masks show no links: to them, an illegal move is a stay.
            stay = OpenMoves.of(seen).stays.argmax(1)[:, None]
            moves = np.where(self.scenario.network.is_legal(seen.held, moves)[:, None], moves, stay)
        return moves, memory

    def _frames(self, seen: Observation, memory: Memory) -> tuple[Observations, Memory]:
        """The memory holds the observations after the last `history` auctions, oldest first."""
        if memory:
            earlier = memory[0]
        else:
            earlier = np.zeros((len(seen), self.run.recipe.hyper["history"], *seen.rows.shape[1:]), np.float32)
        stacked, kept = advance(earlier, seen)
        return stacked, (kept,)

    def _choose(self, stacked: Observations, seen: Observation) -> torch.Tensor:
        inputs = torch.from_numpy(stacked)
        recipe = self.run.recipe
        if isinstance(self._policy, DQNPolicy):
            return self._policy(inputs, deterministic=True)
        if recipe.algorithm == "ppo" and recipe.network == "mlp":
            distribution = self._policy.get_distribution(inputs, action_masks=self.scenario.masks(seen.held))
        else:
            distribution = self._policy.get_distribution(inputs)
        return distribution.get_actions(deterministic=self.is_greedy)

    def _check_scenario(self, folder: Path) -> None:
        offered: dict[str, Any] = {"lookahead": self.scenario.lookahead}
        # The shared networks serve any number of stations, both forms of action, and any further columns.
        if self.run.recipe.network == "mlp":
            offered["stations"] = self.scenario.stations
            offered["actions"] = self.scenario.actions.name
        for name, value in offered.items():
            trained = self.run.scenario[name]
            if trained != value:
                raise ValueError(f"the policy in {folder} needs {name}={trained}, not {value}")
        for column, setting in _SETTING_OF_COLUMN.items():
            was_seen = column in self.run.columns
            if self.run.recipe.network == "mlp" and was_seen != (column in self.scenario.columns):
                needs = "with" if was_seen else "without"
                raise ValueError(f"the policy in {folder} needs a market {needs} {setting} (the column {column})")
