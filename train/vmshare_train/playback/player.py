"""Step through one episode with any agent, or with the hindsight plan."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from vmshare_baselines import hindsight
from vmshare_baselines.optimum.hindsight import is_solvable
from vmshare_env._env import VMShareEnv
from vmshare_env.arrays import Array
from vmshare_env.model.scenario import Scenario
from vmshare_train.evaluation.entrants import Wrapped, as_act, resolve

HINDSIGHT = "hindsight"


class Player:
    """An agent with an environment of its own. `name` is anything that `--policy` takes, or "hindsight"."""

    def __init__(self, name: str, scenario: Scenario, seed: int) -> None:
        self.env = VMShareEnv(scenario.preset, **scenario.settings)
        if name == HINDSIGHT and not is_solvable(scenario):
            raise ValueError(
                f"there is no exact hindsight plan for {scenario.stations} stations and {scenario.vms} VMs"
            )
        agent = None if name == HINDSIGHT else resolve(name, scenario, seed)
        if isinstance(agent, Wrapped):
            raise ValueError(f"{name} needs wrappers, which only `vmshare compare` applies")
        self._act = None if agent is None else as_act(agent, self.env.observation_space)

    def play(self, env_seed: int) -> Iterator[tuple[Any, Array, float, dict[str, Any]]]:
        """Yield (action, observation, reward, info) for the reset, whose action is None, and for each step."""
        observation, info = self.env.reset(seed=env_seed)
        yield None, observation, 0.0, info
        plan, state = None if self._act else hindsight(self.env).actions, None
        for step in range(self.env.scenario.horizon):
            if self._act:
                actions, state = self._act(observation[None], self.env.markets.masks, state, np.array([step == 0]))
                action = actions[0]
            elif plan is not None:
                action = plan[step]
            observation, reward, _, _, info = self.env.step(action)
            yield action, observation, reward, info
