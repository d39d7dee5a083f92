"""The native Gymnasium vector environment."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from vmshare_env.arrays import Array, Bools, Floats, Ints, Masks, Observations
from vmshare_env.engine.markets import Markets
from vmshare_env.engine.sales import LastSales, StationSale
from vmshare_env.env_mixin import EnvMixin
from vmshare_env.model.scenario import Scenario
from vmshare_env.model.space_note import noted
from vmshare_env.viewer import METADATA, Viewer
from vmshare_env.wrapper_stack import time_limit


class VMShareVectorEnv(EnvMixin, VectorEnv[Observations, Ints, Array]):
    """`num_envs` copies of `VMShareEnv` in one compiled step, with exactly the episodes of `SyncVectorEnv`.

    Args:
        num_envs: the number of copies, N.
        preset: the id whose settings are the defaults.
        autoreset_mode: when a copy that has ended is reset, as Gymnasium defines it.
        max_episode_steps: truncates episodes after this many steps, unless the horizon comes first. -1 is no limit.
        render_mode: "human", "rgb_array", "ansi" or None.
        **settings: those of `VMShareEnv`.
    """

    metadata = {**METADATA, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        preset: str = "VMShare-v0",
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        render_mode: str | None = None,
        **settings: Any,
    ) -> None:
        markets = Markets(Scenario(preset, **settings), num_envs, time_limit(max_episode_steps))
        self._play(markets, autoreset_mode, render_mode)

    def _play(
        self,
        markets: Markets,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
    ) -> None:
        self.scenario = markets.scenario
        self.markets = markets
        self.num_envs = markets.count
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        self._sales = LastSales(self.markets)
        self._viewer = Viewer(self.markets, render_mode)
        self.render_mode = render_mode
        self.single_observation_space = noted(self.scenario.observation_space(), self.scenario)
        self.single_action_space = noted(self.scenario.actions.space(), self.scenario)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._everyone = np.ones(self.num_envs, bool)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        """Start an episode in every copy, or in some.

        Args:
            seed: one seed, of which copy n gets `seed + n`, or a list with a seed or None for each copy.
            options: "placement", of shape (K,), is the start of every copy that is reset. "reset_mask", of N
                booleans, says which are.

        Returns:
            The observations, of shape (N, K × columns), and `infos`, with one array for each key.
        """
        options = dict(options or {})
        chosen = np.asarray(options.pop("reset_mask", self._everyone))
        if chosen.dtype != bool or chosen.shape != (self.num_envs,) or not chosen.any():
            raise ValueError(f"reset_mask must be {self.num_envs} booleans, at least one of them true")
        if not (self.markets.started or chosen.all()):
            raise ResetNeeded("the first reset() must reset every environment")
        self._reset(np.flatnonzero(chosen), seed, options)
        if isinstance(seed, int):
            super().reset(seed=seed)
        if self.render_mode == "human":
            self._viewer.show()
        return self.markets.observations(), self._infos(chosen)

    def step(self, actions: Ints) -> tuple[Observations, Floats, Bools, Bools, dict[str, Any]]:
        """Play one step in every copy.

        Args:
            actions: integers of shape (N,), or (N, 2) with `actions="pair"`.

        Returns:
            `(observations, rewards, terminated, truncated, infos)`: those of `VMShareEnv.step`, with a first axis of N.

        Raises:
            ValueError: if an action is outside the action space.
            gymnasium.error.ResetNeeded: before the first reset, or if a copy has ended and autoreset is disabled.
        """
        markets = self.markets
        moves = self.scenario.actions.decode(actions, self.num_envs)
        (waiting,) = markets.state.ended.nonzero()
        if len(waiting) and self.autoreset_mode is AutoresetMode.DISABLED:
            raise ResetNeeded(f'environment {waiting[0]} has ended: call reset(options={{"reset_mask": ...}})')
        if self.scenario.moves_per_auction > 1:
            self._sales.remember(markets)
        any_ended = markets.step(moves)
        if len(waiting):
            self._reset(waiting)
        rewards = markets.rewards.copy()
        ended = markets.ended()
        final = {}
        if any_ended and self.autoreset_mode is AutoresetMode.SAME_STEP:
            final = self._final(ended)
            self._reset(np.flatnonzero(ended))
        if self.render_mode == "human":
            self._viewer.show()
        infos = self._infos(self._everyone) | final
        terminated = ended.copy() if markets.end_is_terminal else np.zeros(self.num_envs, bool)
        truncated = ended if markets.end_is_truncated else np.zeros(self.num_envs, bool)
        return markets.observations(), rewards, terminated, truncated, infos

    def render(self) -> tuple[Any, ...]:
        """One frame of `VMShareEnv.render` per environment."""
        return tuple(map(self._viewer.frame, range(self.num_envs)))

    def close_extras(self, **kwargs: Any) -> None:
        """Close the window, if one is open."""
        if hasattr(self, "_viewer"):  # Gymnasium 1.2 also closes one whose settings were refused
            self._viewer.close()

    def action_masks(self) -> Masks:
        """One row of `VMShareEnv.action_masks` per environment."""
        return self.markets.masks()

    def last_sales(self) -> list[list[StationSale]]:
        """One `VMShareEnv.last_sales` per environment."""
        return [self._sales.of(self.markets, n) for n in range(self.num_envs)]

    def _reset(self, which: Ints, seed: Any = None, options: dict[str, Any] | None = None) -> None:
        self.scenario.forget_sales()
        self.markets.reset(seed, options, which)

    def _infos(self, present: Bools) -> dict[str, Any]:
        """The batched `info`, with Gymnasium's masks `_key`, for the copies that are `present`."""
        infos = self.markets.infos()
        for key, values in list(infos.items()):
            if present is not self._everyone:
                values[~present] = None if values.dtype == object else 0
            infos[f"_{key}"] = present.copy()
        return infos

    def _final(self, ended: Bools) -> dict[str, Any]:
        """The last observation and `info` of the copies that are reset within this step."""
        observations = np.fromiter(self.markets.observations(), object, self.num_envs)
        observations[~ended] = None
        final = {"final_obs": observations, "final_info": self._infos(ended)}
        return final | {f"_{key}": ended.copy() for key in final}
