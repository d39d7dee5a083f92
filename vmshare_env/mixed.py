"""A Gymnasium environment that plays another market in each episode."""

from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium as gym
from gymnasium.vector import VectorEnv

from vmshare_env.arrays import Curves, Masks, Observations
from vmshare_env.checks import MAX_SEED, choice, known, whole
from vmshare_env.engine.episode import Episode
from vmshare_env.engine.markets import Markets
from vmshare_env.engine.sales import StationSale
from vmshare_env.model.given_env import plain_scenario, scenarios_of
from vmshare_env.model.space_note import noted
from vmshare_env.viewer import METADATA


class MixedMarkets(gym.Env[Observations, Any]):
    """Picks one of several markets for each episode, all with the same chance. A seed fixes markets and episodes.

    Args:
        scenarios: a list or mapping of ids, `Scenario`s or environments. A time limit becomes the horizon.
        render_mode: as for `gym.make`.
        **settings: any setting of the environment, for all the markets.

    Attributes:
        scenarios: all the markets.
        index, scenario: the market in play and its place among them. Before any reset, that is the first.

    Raises:
        ValueError: if the markets differ in stations, columns or actions, or one has a wrapper that cannot
            be applied. Put wrappers around the `MixedMarkets` instead.
    """

    metadata = METADATA

    def __init__(self, scenarios: Any, render_mode: str | None = None, **settings: Any) -> None:
        if not isinstance(scenarios, Mapping | Sequence):
            scenarios = [scenarios]
        self.scenarios = scenarios_of(scenarios, plain_scenario, **settings)
        first = self.scenarios[0]
        self.observation_space = noted(first.observation_space(), first)
        self.action_space = noted(first.actions.space(), first)
        self.render_mode = render_mode and choice("render_mode", render_mode, METADATA["render_modes"])
        self._envs: dict[int, Any] = {}
        self._switch_to(0)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        """Pick a market, and start an episode of it.

        Args:
            seed: up to 64 bits. The episode is the one that the picked market alone has for this seed.
            options: `{"market": index}` chooses the market, and `{"placement": [...]}` the start.

        Returns:
            That market's observation and `info`, with its index as `info["market"]`.
        """
        options = dict(options or {})
        known("reset option", options, ["market", "placement"])
        seed = None if seed is None else whole("seed", seed, 0, MAX_SEED)
        super().reset(seed=seed)
        picked = self.np_random.integers(len(self.scenarios))
        index = whole("market", options.pop("market", picked), 0, len(self.scenarios) - 1)
        if seed is None:
            seed = int(self.np_random.integers(2**63))
        if index != self.index:
            self._env.close()
        self._switch_to(index)
        observation, info = self._env.reset(seed=seed, options=options)
        return observation, info | {"market": index}

    def step(self, action: Any) -> tuple[Observations, float, bool, bool, dict[str, Any]]:
        """Step the market in play. `info["market"]` is its index."""
        observation, reward, terminated, truncated, info = self._env.step(action)
        return observation, reward, terminated, truncated, info | {"market": self.index}

    @property
    def markets(self) -> Markets:
        """The simulator of the market in play."""
        return self._env.markets

    def render(self) -> Any:
        """Draw the market in play."""
        return self._env.render()

    def close(self) -> None:
        """Close the window, if one is open."""
        self._env.close()

    def action_masks(self) -> Masks:
        """Which actions are legal, in the form that MaskablePPO reads."""
        return self._env.action_masks()

    def episode(self) -> Episode:
        """The episode in play. It holds the future, so it is for analysis and not for agents."""
        return self._env.episode()

    def fork(self, n: int, seed: int | None = None) -> VectorEnv[Any, Any, Any]:
        """`n` copies of the present of the market in play, each with a future of its own."""
        return self._env.fork(n, seed)

    def last_sales(self) -> list[StationSale]:
        """Who got what at the last auction, by station."""
        return self._env.last_sales()

    def revenue_curves(self) -> Curves:
        """The coming auction's revenue curves, of shape (K, V + 1)."""
        return self._env.revenue_curves()

    def _switch_to(self, index: int) -> None:
        if index not in self._envs:
            self._envs[index] = self.scenarios[index].make()
        self.index = index
        self.scenario = self.scenarios[index]
        self._env = self._envs[index]
        self._env.render_mode = self.render_mode
