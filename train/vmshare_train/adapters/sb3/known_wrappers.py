"""Recognise, from a model alone, the wrappers that have no state to lose: our scaling and context, and a clock."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from gymnasium.wrappers import TimeAwareObservation
from sb3_contrib.common.wrappers import TimeFeatureWrapper

from vmshare_env import Scenario
from vmshare_env.wrappers import ScaledObservation, Scaling
from vmshare_env.wrappers.context import space_without_context
from vmshare_train.adapters.inputs import with_aids
from vmshare_train.adapters.sb3 import inspection

Wrapper = Callable[[Any], Any]

CLOCK_NAMES = ("TimeFeatureWrapper", "TimeAwareObservation")
_CLOCKS: list[Wrapper] = [
    TimeFeatureWrapper,
    *(
        partial(TimeAwareObservation, flatten=flat, normalize_time=share)
        for flat, share in product((True, False), repeat=2)
    ),
]


def recognised_wrapper(model: Any, scenario: Scenario) -> Wrapper | None:
    """The wrapper that gives the model's observation space and last observations, if exactly one does."""
    beneath = space_without_context(model.observation_space, scenario)
    is_scaled = Scaling(scenario).is_like(beneath or model.observation_space)
    if is_scaled or beneath:
        return partial(with_aids, is_scaled, beneath is not None)
    if model.observation_space.shape == scenario.observation_space().shape:
        return None
    fitting = [pair for pair in product((False, True), _CLOCKS) if _fits(model, scenario, *pair)]
    return partial(_wrapped, *fitting[0]) if len(fitting) == 1 else None


def _wrapped(is_scaled: bool, clock: Wrapper, env: Any) -> Any:
    return clock(ScaledObservation(env) if is_scaled else env)


def _fits(model: Any, scenario: Scenario, is_scaled: bool, clock: Wrapper) -> bool:
    env = _wrapped(is_scaled, clock, scenario.make())
    if env.observation_space != model.observation_space:
        return False
    observations, steps = inspection.last_unnormalised(model)
    if observations is None:
        return True
    lengths = {episode["l"] for episode in model.ep_info_buffer or ()}
    if lengths and scenario.steps not in lengths:
        return False
    rows, times = _split(observations)
    if not (inspection.is_scaled if is_scaled else inspection.is_raw)(rows, scenario):
        return False
    # Two of the clocks have one space, but run in opposite directions.
    readings = [_split(env.reset(seed=0)[0])[1]]
    stay = np.zeros(env.action_space.shape, int)
    readings += [_split(env.step(stay)[0])[1] for _ in range(max(step % scenario.steps for step in steps))]
    return any(np.isclose(times, readings[step % scenario.steps]).any() for step in steps)


def _split(observations: Any) -> tuple[Any, Any]:
    """The markets' own observations, and the time."""
    if isinstance(observations, dict):
        return observations["obs"], observations["time"]
    return observations[..., :-1], observations[..., -1:]
