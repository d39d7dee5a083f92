"""A stored run as an agent."""

from pathlib import Path
from typing import Any

import numpy as np
import torch

from vmshare_baselines.agents.agent import Agent, Memory
from vmshare_env.arrays import Array
from vmshare_train.learning.model import build_policy
from vmshare_train.learning.run import Run
from vmshare_train.learning.weights import load_weights


class StoredPolicy(Agent):
    """A stored run as an agent. It always takes its most likely action, and masks illegal ones itself."""

    def __init__(self, folder: Path, env: Any) -> None:
        super().__init__(env)
        self.run = Run.read(folder)
        needs = ["lookahead"] if self.run.recipe.network == "station" else ["lookahead", "stations", "actions"]
        scenario = self._scenario
        offered = {"lookahead": scenario.lookahead, "stations": scenario.stations, "actions": scenario.actions.name}
        for name in needs:
            if (trained := self.run.scenario[name]) != offered[name]:
                raise ValueError(f"the policy in {folder} needs {name}={trained}, not {offered[name]}")
        with torch.random.fork_rng(devices=[]):
            self._policy = build_policy(self.run.recipe, scenario)
        load_weights(folder, self._policy)

    def _decide(self, rows: Array, memory: Memory) -> tuple[Array, Memory]:
        earlier = (
            memory[0]
            if memory
            else np.zeros((len(rows), self.run.recipe.hyper["history"], *rows.shape[1:]), np.float32)
        )
        frames = np.concatenate([earlier[:, 1:], rows[:, None]], axis=1)
        actions, recipe = self._scenario.actions, self.run.recipe
        masks = (
            {"action_masks": actions.masks(rows[..., 0])}
            if (recipe.algorithm, recipe.network) == ("ppo", "mlp")
            else {}
        )
        with torch.no_grad():
            chosen = self._policy._predict(torch.from_numpy(frames.reshape(len(rows), -1)), deterministic=True, **masks)
        return actions.decode(chosen.numpy(), len(rows)), (frames,)
