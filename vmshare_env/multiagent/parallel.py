"""The PettingZoo environment."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from pettingzoo import ParallelEnv

from vmshare_env.arrays import (
    Array,
    Observations,
)
from vmshare_env.checks import MAX_FLAT_STATIONS, choice, whole
from vmshare_env.engine.markets import Markets
from vmshare_env.kernel.random import WAKE_STREAM
from vmshare_env.kernel.state import OBSERVATION_BOUND
from vmshare_env.model.observation import Observation
from vmshare_env.model.scenario import Scenario
from vmshare_env.model.station_view import move_of, station_masks, view_size, views
from vmshare_env.viewer import METADATA, Viewer

ByAgent = dict[str, Any]


class StationsEnv(ParallelEnv):
    """Each step one station wakes at random and may send or fetch one VM, as in Algorithm 4.

    The others' actions are ignored. A seed gives the users and the start that it gives in the Gymnasium form.
    """

    metadata = {**METADATA, "name": "vmshare_v0"}  # noqa: RUF012

    def __init__(self, env_id: str, reward: str, render_mode: str | None, settings: Mapping[str, Any]) -> None:
        self.scenario = scenario = Scenario.of(env_id, **settings)
        if scenario.lookahead == 0:
            raise ValueError("stations are shown each other's gains and losses, so lookahead must be at least 1")
        whole("the number of stations, with one agent each,", scenario.stations, 2, MAX_FLAT_STATIONS)
        self._is_local = choice("reward", reward, ("shared", "local")) == "local"
        self.markets = Markets(scenario, 1)
        self._viewer = Viewer(self.markets, render_mode)
        self.render_mode = render_mode
        self.possible_agents = [f"station_{k}" for k in range(scenario.stations)]
        self.agents: list[str] = []
        self.observation_spaces: dict[str, spaces.Box] = {}
        self.action_spaces: ByAgent = {}
        for agent in self.possible_agents:
            self.observation_spaces[agent] = spaces.Box(-OBSERVATION_BOUND, OBSERVATION_BOUND, (view_size(scenario),))
            self.action_spaces[agent] = spaces.Discrete(1 + 2 * scenario.stations)
        self.state_space = scenario.observation_space()

    def observation_space(self, agent: str) -> spaces.Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space[Any]:
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[ByAgent, ByAgent]:
        # PettingZoo's API requires that unknown options be ignored.
        self.markets.reset(seed, {name: value for name, value in (options or {}).items() if name == "placement"})
        rng = np.random.default_rng([int(self.markets.state.keys[0]), WAKE_STREAM])
        self._wake_order = rng.integers(self.scenario.stations, size=self.scenario.horizon + 1)
        self.agents = list(self.possible_agents)
        return self._observe()

    def step(self, actions: Mapping[str, Any]) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        if not self.agents:
            raise ResetNeeded("no episode is running: call reset() before step()")
        markets = self.markets
        state = self.markets.state
        stations = self.scenario.stations
        woken = self._woken
        agent = self.agents[woken]
        if agent not in actions:
            raise ValueError(f"actions has none for {agent}, which is awake")
        action = whole(f"the action of {agent}", np.asarray(actions[agent]).tolist(), 0, 2 * stations)
        held = state.placement[0].copy()
        nearby = markets.nearby_revenues(0)
        ended = markets.step(np.array([move_of(action, woken, stations)], np.int64)) == 1

        rewards = np.full(stations, markets.rewards[0])
        if self._is_local:
            rewards = nearby[range(stations), state.placement[0] - held + 1]
            rewards[woken] -= markets.costs[0]
        observations, infos = self._observe()
        agents = self.agents
        if ended:
            self.agents = []
        by_agent = dict(zip(agents, rewards.tolist(), strict=True))
        return observations, by_agent, dict.fromkeys(agents, False), dict.fromkeys(agents, ended), infos

    def state(self) -> Observations:
        """The single-agent observation, for a central critic."""
        return self.markets.observations()[0]

    def render(self) -> Array | str | None:
        return self._viewer.frame(0)

    def close(self) -> None:
        self._viewer.close()

    @property
    def _woken(self) -> int:
        return int(self._wake_order[self.markets.state.steps[0]])

    def _observe(self) -> tuple[ByAgent, ByAgent]:
        if self.render_mode == "human":
            self._viewer.show()
        observations = {}
        infos = {}
        seen = Observation(self.scenario, self.state())
        masks = station_masks(seen, self._woken)
        for agent, view, mask in zip(self.agents, views(seen, self._woken), masks, strict=True):
            observations[agent] = np.concatenate(view, dtype=np.float32)
            infos[agent] = self.markets.info(0) | {"action_mask": mask, "awake": bool(view.is_awake[0])}
        return observations, infos
