"""The PettingZoo environment."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces
from gymnasium.error import ResetNeeded
from pettingzoo import ParallelEnv

from vmshare_env.arrays import Array, Floats, Ints, Moves, Observations
from vmshare_env.checks import choice, whole
from vmshare_env.engine.markets import Markets
from vmshare_env.env_mixin import EnvMixin
from vmshare_env.model.given_env import plain_scenario
from vmshare_env.model.observation import (
    Observation,
    moves_of,
    station_masks,
    station_observations,
    station_spaces,
    wake_order,
)
from vmshare_env.model.space_note import noted
from vmshare_env.viewer import METADATA, Viewer

ByAgent = dict[str, Any]


class StationsEnv(EnvMixin, ParallelEnv):
    """Each step one station wakes at random and may send or fetch one VM, as in Algorithm 4.

    The others' actions are ignored. A seed gives the users and the start that it gives in the Gymnasium form.
    """

    metadata = {**METADATA, "name": "vmshare_v0"}  # noqa: RUF012

    def __init__(self, env: Any, reward: str, render_mode: str | None, settings: Mapping[str, Any]) -> None:
        self.scenario = scenario = plain_scenario(env, **settings)
        self._is_local = choice("reward", reward, ("shared", "local")) == "local"
        self.possible_agents = [f"station_{k}" for k in range(scenario.stations)]
        pairs = {agent: station_spaces(scenario) for agent in self.possible_agents}
        self.observation_spaces = {agent: noted(space, scenario) for agent, (space, _) in pairs.items()}
        self.action_spaces: ByAgent = {agent: noted(space, scenario) for agent, (_, space) in pairs.items()}
        self.state_space = scenario.observation_space()
        self.agents: list[str] = []
        self.markets = Markets(scenario, 1)
        self._viewer = Viewer(self.markets, render_mode)
        self.render_mode = render_mode

    def observation_space(self, agent: str) -> spaces.Box:
        """The `Box` that `agent` observes, laid out as `StationView` describes."""
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space[Any]:
        """`agent`'s `Discrete(1 + 2K)`: 0 stays, 1 + j sends a VM to station j, and 1 + K + j fetches one from it."""
        return self.action_spaces[agent]

    def reset(self, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[ByAgent, ByAgent]:
        """Start an episode.

        Args:
            seed: fixes the users, the start and the order in which stations wake.
            options: "placement" gives the VMs that each station starts with.

        Returns:
            The observations and the infos, each a dict by agent.
        """
        # PettingZoo's own test of the API passes an option named "options".
        options = {name: value for name, value in (options or {}).items() if name != "options"}
        self._start(np.squeeze(np.array(seed, object)).tolist(), options)
        self._wake_order = wake_order(self._markets.scenario, self._markets.state.keys[0])
        self.agents = list(self.possible_agents)
        return self._observe()

    def step(self, actions: Mapping[str, Any]) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        """Make the move of the station that is awake, and then run the auctions if they are due.

        Args:
            actions: a dict by agent. Only the entry of the agent that is awake is needed.

        Returns:
            `(observations, rewards, terminations, truncations, infos)`, each a dict by agent. An info has the keys
            of the Gymnasium form, the agent's own `action_mask`, and whether it is `awake` for the next step.
            The last step terminates every agent if there is a `move_budget`, and else truncates them.

        Raises:
            ValueError: if the awake agent's action is missing or invalid.
            gymnasium.error.ResetNeeded: if no episode is running.
        """
        if not self.agents:
            raise ResetNeeded("no episode is running: call reset() before step()")
        markets = self._markets
        stations = self.scenario.stations
        woken = self._woken
        agent = self.agents[woken.item()]
        if agent not in actions:
            raise ValueError(f"actions has none for {agent}, which is awake")
        action = whole(f"the action of {agent}", np.asarray(actions[agent]).tolist(), 0, 2 * stations)
        moves = moves_of(np.array([action]), woken, stations)
        if self._is_local:
            rewards = self._step_for_revenues(moves)
            rewards[woken] -= markets.costs[0]
        else:
            markets.step(moves)
            rewards = markets.rewards.repeat(stations)
        ended = markets.state.ended.item()
        observations, infos = self._observe()
        agents = self.agents
        if ended:
            self.agents = []
        by_agent = dict(zip(agents, rewards.tolist(), strict=True))
        terminations = dict.fromkeys(agents, ended and markets.end_is_terminal)
        truncations = dict.fromkeys(agents, ended and markets.end_is_truncated)
        return observations, by_agent, terminations, truncations, infos

    def state(self) -> Observations:
        """The single-agent observation, for a central critic."""
        return self._markets.observations()[0]

    def render(self) -> Array | str | None:
        """Draw the market, as the Gymnasium form does."""
        return self._viewer.frame(0)

    def close(self) -> None:
        """Close the window, if one is open."""
        self._viewer.close()

    @property
    def _woken(self) -> Ints:
        return self._wake_order[self._markets.steps_taken()]

    def _step_for_revenues(self, moves: Moves) -> Floats:
        """Play a step, and return what each station has earned in it."""
        markets = self._markets
        stations = self.scenario.stations
        held = markets.state.placement[0].copy()
        nearby = markets.nearby_revenues(0)
        markets.step(moves)
        if markets.moves_made()[0]:
            return np.zeros(stations)
        if self.scenario.migration_time:  # the VMs that have landed may be fewer than `nearby` covers
            return markets.last_revenues(0)
        return nearby[range(stations), markets.state.placement[0] - held + 1]

    def _observe(self) -> tuple[ByAgent, ByAgent]:
        if self.render_mode == "human":
            self._viewer.show()
        woken = self._woken
        observed = Observation(self.scenario, self._markets.observations())
        views = station_observations(observed, woken)[0]
        masks = station_masks(observed, woken)[0]
        infos = {
            agent: self._markets.info(0) | {"action_mask": masks[k], "awake": k == woken.item()}
            for k, agent in enumerate(self.agents)
        }
        return dict(zip(self.agents, views, strict=True)), infos
