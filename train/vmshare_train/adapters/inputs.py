"""Check that wrapped environments give an agent the inputs that it expects. This needs no torch."""

import math
from typing import Any

import gymnasium as gym
import numpy as np

from vmshare_env import Scenario
from vmshare_env.kernel.state import OBSERVATION_BOUND
from vmshare_env.model.station_view import view_size
from vmshare_env.wrapper_stack import Layer, Role, WrapperStack
from vmshare_env.wrappers import MarketContext, ScaledObservation

AIDS = ("ScaledObservation", "MarketContext")
ADVICE = "if it was trained under wrappers, bring them with Wrapped"
_OPTIONS = {"scaled=True": "ScaledObservation", "context=True": "MarketContext"}
_ENOUGH_OBSERVATIONS = 10_000


def with_aids(is_scaled: bool, has_context: bool, env: Any) -> Any:
    """`env` under our observation wrappers, which take their figures from its market."""
    env = ScaledObservation(env) if is_scaled else env
    return MarketContext(env) if has_context else env


def observation_wrappers(stack: WrapperStack) -> list[str]:
    """What changes an environment's observations, each by the name of its form for a single environment."""
    return [_OPTIONS.get(name, name.removeprefix("Vector")) for name in stack.observation_changers()]


def shape_of(space: gym.Space[Any]) -> Any:
    if isinstance(space, gym.spaces.Dict):
        return {key: shape_of(part) for key, part in space.items()}
    return space.shape


def check_shape(taken: gym.Space[Any], given: gym.Space[Any], scenario: Scenario) -> None:
    if shape_of(taken) == shape_of(given):
        return
    advice = ADVICE
    if taken.shape == (view_size(scenario),):
        advice = "if it was trained on the PettingZoo form, give Wrapped(model, per_station=True)"
    elif taken.shape == (scenario.stations * len(scenario.columns) + 1,):
        advice += ", as in Wrapped(model, TimeFeatureWrapper) if that added the last entry"
    shapes = f"of shape {shape_of(taken)}, but this scenario's have {shape_of(given)}"
    raise ValueError(f"the model takes observations {shapes}; {advice}")


def check_bounds(taken: gym.Space[Any], given: gym.Space[Any]) -> None:
    """Refuse spaces that differ in which entries are raw, scaled or unbounded. Scaled bounds depend on the market."""

    def wide_bounds(space: gym.Space[Any]) -> Any:
        box: Any = gym.spaces.flatten_space(space)
        bounds = np.array([box.low, box.high])
        return np.where(np.abs(bounds) < OBSERVATION_BOUND, 0, bounds)

    if not np.array_equal(wide_bounds(taken), wide_bounds(given)):
        raise ValueError(f"its observations had other bounds in training than in this test; {ADVICE}")


def observations_seen(normalizer: Any) -> float:
    """How many observations a wrapper's statistics rest on. Infinite if it keeps none."""
    statistics = vars(normalizer).get("obs_rms")
    parts = statistics.values() if isinstance(statistics, dict) else [statistics]
    return min((getattr(part, "count", math.inf) for part in parts), default=math.inf)


def check_statistics(layers: list[Layer], steps: int = 0, copies: int = 1) -> None:
    """Refuse a normaliser that has seen too little to stem from a training of `steps` in `copies` environments."""
    for layer in layers:
        least = min(steps / (1 if layer.is_batched else copies) / 2, _ENOUGH_OBSERVATIONS)
        if layer.role is Role.OBSERVATION and observations_seen(layer.wrapper) < max(least, 2):
            raise ValueError(
                f"its {layer.name} has no statistics of a training to normalise by: pass the live model, "
                "or a wrapper that restores those of its training"
            )
