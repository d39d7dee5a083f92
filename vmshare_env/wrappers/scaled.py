"""Observations on fixed scales, and the vector form of any observation wrapper."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv, VectorObservationWrapper, VectorWrapper
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from vmshare_env.arrays import Floats, Ints, Observations
from vmshare_env.model.given_env import common_space, scenarios_of
from vmshare_env.model.observation import Observation
from vmshare_env.model.scenario import Scenario
from vmshare_env.wrapper_stack import check_gymnasium, check_unmixed, mixed_scenarios, nested_envs


class VectorObservation(VectorWrapper, gym.utils.RecordConstructorArgs):
    """Changes observations to those of `space` in every autoreset mode. Gymnasium's own class refuses `SAME_STEP`."""

    def __init__(self, env: Any, space: gym.spaces.Box) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        VectorWrapper.__init__(self, env)
        self.single_observation_space = space
        self.observation_space = batch_space(space, self.num_envs)

    def _changed(self, observations: Observations, copies: int | slice = slice(None)) -> Observations:
        """What the observations of these `copies` become."""
        raise NotImplementedError

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[Observations, dict[str, Any]]:
        observations, infos = self.env.reset(seed=seed, options=options)
        return self._changed(observations), infos

    def step(self, actions: Any) -> tuple[Observations, Any, Any, Any, dict[str, Any]]:
        observations, rewards, terminated, truncated, infos = self.env.step(actions)
        if isinstance(infos, list):  # under DictInfoToList
            for n, info in enumerate(infos):
                if "final_obs" in info:
                    info["final_obs"] = self._changed(info["final_obs"], n)
        elif "final_obs" in infos:
            for n in np.flatnonzero(infos["_final_obs"]).tolist():
                infos["final_obs"][n] = self._changed(infos["final_obs"][n], n)
        return self._changed(observations), rewards, terminated, truncated, infos


_BOUND = 8.0


class _Scale(NamedTuple):
    centre: float
    spread: float
    least: float = -math.inf
    most: float = math.inf
    is_count: bool = False


def _scales(scenario: Scenario) -> dict[str, _Scale]:
    """Each column's scale, by its name without a number. Users' stored models depend on these figures."""
    share = scenario.vms / scenario.stations
    bid = scenario.bid_scale / scenario.max_bid
    least_earned = -math.inf if scenario.own_auction else 0
    moves = scenario.moves_per_auction
    budget = scenario.move_budget or 1
    return {
        "held": _Scale(share, share / 3, 0, scenario.vms, is_count=True),
        "requested": _Scale(1.5 * share, share, 0, is_count=True),
        "revenue": _Scale(0.4 * share * bid, share / 4 * bid, least_earned),
        "price": _Scale(0.5 * bid, 0.25 * bid, least_earned),
        "gain": _Scale(0.15 * bid, 0.2 * bid),
        "loss": _Scale(0.3 * bid, 0.2 * bid),
        "room": _Scale(share / 2, share / 2, 0, is_count=True),
        "moves_left": _Scale((moves + 1) / 2, 0.3 * moves, 1, moves, is_count=True),
        "incoming": _Scale(0.25, 0.5, 0, is_count=True),
        "budget_left": _Scale(budget / 2, 0.3 * budget, 0, is_count=True),
        "time_left": _Scale(scenario.horizon / 2, 0.3 * scenario.horizon, 0, is_count=True),
        "borrowed": _Scale(0, share / 2, is_count=True),
        "clock_sin": _Scale(0, 0.6, -1, 1),
        "clock_cos": _Scale(0, 0.6, -1, 1),
    }


class Scaling:
    """The map from raw observations to scaled ones, for batches of any shape.

    An entry x becomes `z = (x − centre) / spread`, and then `8z / (8 + |z|)`. That bounds it, and clips nothing away.

    Args:
        scenario: a `Scenario`, or an environment or its id.

    Attributes:
        space: the `Box` of one scaled observation. It depends on K, V, the columns and `moves_per_auction`, and is
            wider under a user's auction, whose revenue may be negative.
    """

    def __init__(self, scenario: Any) -> None:
        self.scenario = Scenario.of(scenario)
        table = _scales(self.scenario)
        row = [table[name.rstrip("_0123456789")] for name in self.scenario.columns]
        centre, spread, least, most, is_count = np.array(row * self.scenario.stations, np.float32).T.copy()
        self._centre = centre
        self._softness = _BOUND * spread
        self._is_count = is_count.astype(bool)
        low = np.where(np.isfinite(least), self._squash(np.nan_to_num(least, neginf=0)), -_BOUND)
        high = np.where(np.isfinite(most), self._squash(np.nan_to_num(most, posinf=0)), _BOUND)
        self.space = gym.spaces.Box(low, high, dtype=np.float32)

    def __call__(self, observations: ArrayLike) -> Observations:
        """Scale observations.

        Args:
            observations: raw, of shape (..., K × columns).

        Returns:
            Float32 values of the same shape, from −8 to 8.
        """
        return self._squash(self._checked(observations)).clip(self.space.low, self.space.high)

    def invert(self, observations: ArrayLike) -> Observations:
        """Undo the scaling.

        Args:
            observations: scaled, of shape (..., K × columns).

        Returns:
            The raw observations: exact in counts and zeros, and otherwise to within rounding.
        """
        scaled = self._checked(observations)
        share = scaled.astype(np.float64) / _BOUND
        raw = self._centre + self._softness * share / np.maximum(1 - np.abs(share), np.finfo(np.float32).eps)
        raw = np.where(self._is_count, np.rint(raw), raw)
        return np.where(scaled == self._squash(np.zeros_like(self._centre)), 0, raw).astype(np.float32)

    def is_like(self, space: gym.Space[Any]) -> bool:
        """Whether `space` is that of scaled observations, in this market or in any others of its shape."""
        if not isinstance(space, gym.spaces.Box) or space.shape != self.space.shape:
            return False
        names = self.scenario.columns * self.scenario.stations
        is_fixed = ~np.isin(names, ["revenue", "price", "moves_left"])  # the same bounds in every market
        bounds = np.array([space.low, space.high])
        own = np.array([self.space.low, self.space.high])
        return bool(np.allclose(bounds[:, is_fixed], own[:, is_fixed]) and np.abs(bounds).max() <= _BOUND)

    def _checked(self, observations: ArrayLike) -> Observations:
        rows = Observation(self.scenario, observations).rows
        return rows.reshape(*rows.shape[:-2], len(self._centre))

    def _squash(self, raw: Floats) -> Floats:
        return _squash(raw, self._centre, self._softness)


class MixScaling:
    """The `Scaling` of each of several markets of one shape, for a batch whose rows come from any of them.

    Attributes:
        space: the smallest `Box` that holds every market's scaled observations.
    """

    def __init__(self, scenarios: Sequence[Scenario]) -> None:
        scalings = [Scaling(scenario) for scenario in scenarios]
        self.space = common_space([scaling.space for scaling in scalings])
        by_market = [(one._centre, one._softness, one.space.low, one.space.high) for one in scalings]  # noqa: SLF001
        self._figures = np.stack(by_market, axis=1)

    def __call__(self, observations: Observations, markets: Ints) -> Observations:
        """Scale raw observations of shape (N, K × columns), of which row n is from the market `markets[n]`."""
        centre, softness, low, high = self._figures.take(markets, axis=1)
        return _squash(observations, centre, softness).clip(low, high)


def _squash(raw: Floats, centre: Floats, softness: Floats) -> Floats:
    offset = raw - centre
    return _BOUND * offset / (softness + np.abs(offset))


class ScaledObservation(gym.ObservationWrapper[Observations, Any, Observations], gym.utils.RecordConstructorArgs):
    """An observation wrapper that brings each column near 0, with a spread near 1, inside tight bounds.

    The scales are fixed, so there are no statistics to store with a model. Put it under any other wrapper that
    changes the observation. Given a vector environment, it returns a vector wrapper.

    Args:
        env: what `gym.make` or `gym.make_vec` returns, or `MixedMarkets`, where each market has its own scales.

    Attributes:
        scaling: the `Scaling` that it applies, which in a mix is that of the last observation.

    Raises:
        ValueError: if a wrapper under it has changed the observation.
    """

    _scalings: dict[Scenario, Scaling] | None = None  # of each market, if there are several

    def __new__(cls, env: Any = None, *args: Any, **kwargs: Any) -> Any:
        return VectorScaledObservation(env) if isinstance(env, VectorEnv) else super().__new__(cls)

    def __init__(self, env: Any) -> None:
        self.scaling = _scaling_over(env)
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.ObservationWrapper.__init__(self, env)
        space: gym.Space[Any] = self.scaling.space
        if scenarios := mixed_scenarios(env):
            self._scalings = {scenario: Scaling(scenario) for scenario in scenarios}
            space = common_space([scaling.space for scaling in self._scalings.values()])
        self.observation_space = space

    def observation(self, observation: Observations) -> Observations:
        """Scale one raw observation, of shape (K × columns,)."""
        if self._scalings is not None:
            scenario = self.env.unwrapped.scenario  # type: ignore[attr-defined]
            if scenario not in self._scalings:  # scoring has put a copy of this wrapper on another market
                self._scalings[scenario] = Scaling(scenario)
            self.scaling = self._scalings[scenario]
        return self.scaling(observation)


class VectorScaledObservation(VectorObservation):
    """The vector form of `ScaledObservation`."""

    def __init__(self, env: Any) -> None:
        check_unmixed(env, "ScaledObservation")
        self.scaling = _scaling_over(env)
        super().__init__(env, self.scaling.space)

    def _changed(self, observations: Observations, copies: int | slice = slice(None)) -> Observations:
        return self.scaling(observations)


def _scaling_over(env: Any) -> Scaling:
    """The scaling of `env`, whose observations must still be raw."""
    check_gymnasium(env, "ScaledObservation", "scaled=True")
    scaling, *others = map(Scaling, scenarios_of(env.unwrapped))
    raw = scaling.scenario.observation_space()
    for layer in reversed(list(nested_envs(env))):
        space = layer.single_observation_space if isinstance(layer, VectorEnv) else layer.observation_space
        transforms = isinstance(layer, gym.ObservationWrapper | VectorObservationWrapper)
        is_harmless = isinstance(layer, gym.wrappers.FlattenObservation | gym.wrappers.vector.FlattenObservation)
        if space != raw or (transforms and not is_harmless):
            raise ValueError(
                f"ScaledObservation needs raw observations, but {type(layer).__name__} has changed them: "
                "apply ScaledObservation first, and once"
            )
    if isinstance(env, VectorEnv) and any(_scales(other.scenario) != _scales(scaling.scenario) for other in others):
        raise ValueError("the copies are markets with different scales: apply ScaledObservation to each copy")
    return scaling
