"""Step through one episode with any agent, or with the hindsight plan."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from vmshare_baselines import hindsight
from vmshare_baselines.optimum.hindsight import is_solvable
from vmshare_baselines.protocol.rollout import Act, rollout
from vmshare_env import Scenario
from vmshare_env.arrays import Bools, Masks, Observations
from vmshare_train.adapters.adapter import AgentAdapter
from vmshare_train.adapters.loading import errors_naming_agent, load_agent
from vmshare_train.adapters.wrapped import Wrapped
from vmshare_train.io.randomness import seeded_generators

HINDSIGHT = "hindsight"


class Transition(NamedTuple):
    """An action, and what the environment returned for it."""

    action: Any  # None at the reset
    observation: Observations
    reward: float
    terminated: bool
    truncated: bool
    info: dict[str, Any]


class _OneEnvironment:
    """One environment as a batch for `rollout`. It keeps its latest transition in `last`."""

    count = 1

    def __init__(self, env: Any) -> None:
        self._env = env

    def reset(self, first_seed: int) -> Observations:
        observation, info = self._env.reset(seed=first_seed)
        self.last = Transition(None, observation, 0.0, False, False, info)
        return observation[None]

    def step(self, actions: Any) -> tuple[Observations, bool]:
        self.last = last = Transition(actions[0], *self._env.step(actions[0]))
        return last.observation[None], last.terminated or last.truncated

    def masks(self) -> Masks:
        return self._env.action_masks()[None]


class Player:
    """An agent with an environment of its own. `name` is anything that `--policy` takes, or "hindsight"."""

    def __init__(self, name: str, scenario: Scenario, seed: int, trust: bool = False) -> None:
        self._name = name
        self.env = scenario.make()
        self._act: Act = self._follow_plan
        if name != HINDSIGHT:
            with errors_naming_agent(name):
                adapter = AgentAdapter(load_agent(Wrapped(name, trusted=trust), scenario, seed), scenario)
            if adapter.transforms is None:
                raise ValueError(f"{name} needs wrappers, which only `vmshare compare` applies")
            self._act = adapter.act()
        elif not is_solvable(scenario):
            size = f"{scenario.stations} stations and {scenario.vms} VMs"
            if limits := sorted(scenario.rules & {"migration_time", "move_budget"}):
                size += f" with {' and '.join(limits)}"
            raise ValueError(f"there is no exact hindsight plan for {size}")

    def play(self, env_seed: int) -> Iterator[Transition]:
        """Yield the transition of the reset, and then that of each step."""
        batch = _OneEnvironment(self.env)
        step_seeds = np.random.default_rng(env_seed)

        def act(*arguments: Any) -> Any:
            # Seeded for each step, since other players act in between.
            with seeded_generators(int(step_seeds.integers(2**32))):
                return self._act(*arguments)

        with errors_naming_agent(self._name):
            for _ in rollout(batch, act, env_seed):
                yield batch.last

    def _follow_plan(self, observations: Any, masks: Callable[[], Masks], plan: Any, starts: Bools) -> tuple[Any, Any]:
        """An `Act` function that plays the hindsight plan. Its state is the actions that remain."""
        if plan is None:
            plan = hindsight(self.env).actions
        return plan[:1], plan[1:]
