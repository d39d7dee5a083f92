"""Pools with sharing: one agent plays them all."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from vmshare_baselines import MPC
from vmshare_baselines.protocol.rollout import EpisodeTotals
from vmshare_baselines.protocol.seeds import Purpose
from vmshare_baselines.tuning.search import Tuning
from vmshare_env import Scenario
from vmshare_env.wrapper_stack import WrapperStack
from vmshare_train.adapters.acting import members
from vmshare_train.adapters.adapter import AgentAdapter, is_from_sb3
from vmshare_train.adapters.baselines import baselines_of
from vmshare_train.adapters.loading import GENERALIST, load_seeds
from vmshare_train.adapters.wrapped import as_wrapped
from vmshare_train.io import cache
from vmshare_train.learning.generalist.agent import Generalist


class SharedPools:
    """Builds an agent for each pool, and plays it. A tuned baseline takes the settings of the nearest tuned pool.

    Attributes:
        name: the agent's, for messages and reports.
        tunings: the searches made so far, by pool.
    """

    def __init__(
        self,
        scenario: Scenario,
        agent: Any,
        seed: int,
        episodes: int,
        env_stack: WrapperStack | None,
        on_play: Callable[[], None],
    ) -> None:
        # "pretrained" would be the id's policy at one pool, and the generalist at all others.
        self._agent = GENERALIST if isinstance(agent, str) and agent == "pretrained" else agent
        self.name = _name_of(self._agent)
        self.tunings: dict[int, Tuning] = {}
        self._scenario = scenario
        self._seed = seed
        self._episodes = episodes
        self._env_stack = env_stack
        self._on_play = on_play
        self._tuning_returns: dict[tuple[int, int | None], float] = {}
        built_in = self._agent if isinstance(self._agent, str) else ""
        baseline = baselines_of(scenario).get("planner" if built_in == "mpc" else built_in)
        self._baseline = baseline if baseline and baseline.is_tuned else None

    def check(self, most: int) -> None:
        """Refuse now, before the search, an agent that does not fit both ends of the range."""
        if self._baseline is None:
            self._adapters(most, Purpose.TUNE)
            self._adapters(1, Purpose.TUNE)

    def tune(self, vms: int) -> None:
        """Tune a baseline for this pool, just as `compare` does."""
        if self._baseline and vms not in self.tunings:
            tuning = self._baseline(self._pool(vms, Purpose.TRAIN), self._seed, cache.folder()).tuning
            assert tuning
            self.tunings[vms] = tuning

    def nearest_tuned(self, vms: int) -> int | None:
        return min(self.tunings, key=lambda tuned: abs(tuned - vms), default=None)

    def tuning_return(self, vms: int) -> float:
        """The mean return on the tuning episodes."""
        key = vms, self.nearest_tuned(vms)
        if key not in self._tuning_returns:
            self._tuning_returns[key] = float(np.mean([record.returns for record in self.play(vms, Purpose.TUNE)]))
        return self._tuning_returns[key]

    def play(self, vms: int, purpose: Purpose) -> list[EpisodeTotals]:
        """The totals of each of the agent's seeds."""
        records = [adapter.play(purpose.seed(self._seed), self._episodes) for adapter in self._adapters(vms, purpose)]
        self._on_play()
        return records

    def caveats(self, vms: int) -> list[str]:
        """Why the agent may not do its best with this pool."""
        caveats = []
        for adapter in self._adapters(vms, Purpose.TEST):
            caveats += adapter.caveats
            if isinstance(adapter.agent, Generalist):
                caveats += adapter.agent.caveats
            elif any(map(_is_trained, members(adapter.agent))):
                caveats.append("It is not trained anew for each pool, so pools unlike its own may look too poor.")
        return [f"{self.name}: {caveat}" for caveat in dict.fromkeys(caveats)]

    def _pool(self, vms: int, purpose: Purpose) -> Scenario:
        return purpose.scenario(self._scenario.replace(vms=vms))

    def _adapters(self, vms: int, purpose: Purpose) -> list[AgentAdapter]:
        try:
            # The generalist would warn at every far pool. `caveats` has that warning for the pool that is chosen.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "This market is far outside")
                agents = self._agents(self._pool(vms, Purpose.TRAIN))
            for agent in agents:
                _refuse_other_pool(agent, vms)
            return [AgentAdapter(agent, self._pool(vms, purpose), self._env_stack) for agent in agents]
        except ValueError as error:
            raise ValueError(f"the agent {self.name!r} cannot play a pool of {vms:,}: {error}") from error

    def _agents(self, scenario: Scenario) -> list[Any]:
        tuned = self.nearest_tuned(scenario.vms)
        if self._baseline is None or tuned is None:
            return load_seeds(self._agent, scenario, self._seed)
        if self._agent == "mpc":
            return [MPC.from_planner(scenario, self.tunings[tuned])]
        seeding = {"seed": self._seed} if self._baseline.takes_seed else {}
        return [self._baseline.kind(scenario, **self.tunings[tuned].chosen, **seeding)]


def _refuse_other_pool(agent: Any, vms: int) -> None:
    """An agent that holds a scenario reads observations by that scenario's pool."""
    for member in members(as_wrapped(agent).agent):
        own = getattr(member, "scenario", None)
        if isinstance(own, Scenario) and own.vms != vms:
            raise ValueError(
                f"it was built for {own.vms:,} VMs, and fits no other pool. "
                "Give its class, its run's folder or a baseline's name, from which one is built for each pool"
            )


def _is_trained(agent: Any) -> bool:
    return hasattr(agent, "run") or is_from_sb3(agent, "base_class", "BaseAlgorithm")


def _name_of(agent: Any) -> str:
    agent = as_wrapped(agent).agent
    if isinstance(agent, list | tuple) and agent:
        return _name_of(agent[0])
    if isinstance(agent, str) or hasattr(agent, "__fspath__"):
        return str(agent)
    return getattr(agent, "__name__", type(agent).__name__)
