"""Observations with the columns that tell markets apart."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv

from vmshare_env.arrays import Floats, Observations
from vmshare_env.model.context import CONTEXT_COLUMNS, context_columns, market_context
from vmshare_env.model.given_env import scenarios_of
from vmshare_env.model.scenario import Scenario
from vmshare_env.wrapper_stack import WrapperStack, check_gymnasium, check_unmixed
from vmshare_env.wrappers.scaled import VectorObservation


class MarketContext(gym.ObservationWrapper[Observations, Any, Observations], gym.utils.RecordConstructorArgs):
    """An observation wrapper that adds, to each station's row, the columns that tell markets apart.

    They lie between 0 and 1, hold for a whole episode, and come from the settings and training episodes alone.
    docs/many-markets.md defines each. A time limit beneath it counts as the horizon.
    Put it over `ScaledObservation`, and under any wrapper that changes the
    observation's shape. Given a vector environment, it returns a vector wrapper.

    Args:
        env: what `gym.make` or `gym.make_vec` returns, or `MixedMarkets`.

    Attributes:
        columns: the names of the added columns.

    Raises:
        ValueError: if a wrapper under it has changed the observation's shape.
    """

    columns: tuple[str, ...] = CONTEXT_COLUMNS

    def __new__(cls, env: Any = None, *args: Any, **kwargs: Any) -> Any:
        return VectorMarketContext(env) if isinstance(env, VectorEnv) else super().__new__(cls)

    def __init__(self, env: Any) -> None:
        check_gymnasium(env, "MarketContext", "context=True")
        scenario = scenarios_of(env.unwrapped)[0]
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.ObservationWrapper.__init__(self, env)
        space: gym.Space[Any] = space_with_context(env.observation_space, scenario)
        self.observation_space = space
        self.columns = context_columns(scenario)
        self._contexts = {scenario: context_within(scenario, WrapperStack.of(env).step_limit())}

    @property
    def context(self) -> Floats:
        """A copy of the added columns of the market in play, of shape (K, len(columns))."""
        scenario = self.env.unwrapped.scenario  # type: ignore[attr-defined]
        if scenario not in self._contexts:
            self._contexts[scenario] = context_within(scenario, WrapperStack.of(self.env).step_limit())
        return self._contexts[scenario].copy()

    def observation(self, observation: Observations) -> Observations:
        """Add the context to one observation, or to a batch."""
        return with_context(observation, self.context)


class VectorMarketContext(VectorObservation):
    """The vector form of `MarketContext`. Each copy gets the context of its own market."""

    columns: tuple[str, ...] = CONTEXT_COLUMNS

    def __init__(self, env: Any) -> None:
        check_unmixed(env, "MarketContext")
        base = env.unwrapped
        is_native = not isinstance(base, gym.vector.SyncVectorEnv | gym.vector.AsyncVectorEnv)
        scenarios = scenarios_of(base if is_native else base.get_attr("scenario"))
        super().__init__(env, space_with_context(env.single_observation_space, scenarios[0]))
        self.columns = context_columns(scenarios[0])
        limits = [stack.step_limit() for stack in WrapperStack.of_copies(env)]
        contexts = np.array([context_within(*copy) for copy in zip(scenarios, limits, strict=True)])
        self._contexts = np.broadcast_to(contexts, (self.num_envs, *contexts.shape[1:]))

    def _changed(self, observations: Observations, copies: int | slice = slice(None)) -> Observations:
        return with_context(observations, self._contexts[copies])


def context_within(scenario: Scenario, limit: int | None) -> Floats:
    """The context of episodes that end after `limit` steps. A move budget is still paced to the horizon."""
    if limit and limit < scenario.steps and scenario.move_budget is None:
        scenario = scenario.replace(horizon=max(limit // scenario.moves_per_auction, 1))
    return market_context(scenario)


def with_context(observations: Observations, context: Floats) -> Observations:
    """Append `context`, of shape (..., K, C), to the stations' rows of flat observations."""
    batch = observations.shape[:-1]
    rows = observations.reshape(*batch, context.shape[-2], -1)
    added = np.broadcast_to(context, (*batch, *context.shape[-2:]))
    return np.concatenate([rows, added], axis=-1, dtype=np.float32).reshape(*batch, -1)


def without_context(observations: Observations, scenario: Scenario) -> Observations:
    """Undo `with_context`."""
    batch = observations.shape[:-1]
    rows = observations.reshape(*batch, scenario.stations, -1)
    return rows[..., : -len(context_columns(scenario))].reshape(*batch, -1)


def space_without_context(space: gym.Space[Any], scenario: Scenario) -> gym.spaces.Box | None:
    """Undo `space_with_context`, or return None if that cannot have made `space`."""
    size = scenario.stations * (len(scenario.columns) + len(context_columns(scenario)))
    if not isinstance(space, gym.spaces.Box) or space.shape != (size,):
        return None
    low, high = without_context(np.array([space.low, space.high], np.float32), scenario)
    beneath = gym.spaces.Box(low, high, dtype=np.float32)
    return beneath if space_with_context(beneath, scenario) == space else None


def space_with_context(space: gym.Space[Any], scenario: Scenario) -> gym.spaces.Box:
    """The space of `with_context`, for observations from `space`."""
    shape = scenario.observation_space().shape
    if not isinstance(space, gym.spaces.Box) or space.shape != shape:
        raise ValueError(
            f"MarketContext needs observations of shape {shape}, but a wrapper has made them {space.shape}: "
            "apply MarketContext before that one, and once"
        )
    zeros = np.zeros((scenario.stations, len(context_columns(scenario))), np.float32)
    return gym.spaces.Box(with_context(space.low, zeros), with_context(space.high, zeros + 1), dtype=np.float32)
