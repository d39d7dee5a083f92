"""From the environment that a user hands over to the scenario that all agents are tested on."""

import warnings
from collections.abc import Mapping
from typing import Any

import gymnasium as gym

from vmshare_env import Scenario
from vmshare_env.checks import whole
from vmshare_env.model.presets import DEFAULTS, PRESETS
from vmshare_env.model.registry import registered_spec
from vmshare_env.wrapper_stack import WrapperStack
from vmshare_train.io.scenario_record import describe


def market_to_test(env: Any, settings: Mapping[str, Any]) -> tuple[Scenario, list[str]]:
    """The scenario of `env` with `settings`, and its caveats.

    A shorter time limit shortens the horizon, unless agents observe the horizon: then it is refused.
    Dropping wrappers that matter gives a caveat and a warning.
    """
    if "split" in settings:
        raise ValueError("split cannot be set here: training, tuning and testing each take their own days")
    scenario, stack, limit = taken_apart(env, settings)
    if limit is not None and limit < scenario.steps:
        scenario = scenario.replace(horizon=_auctions_within(limit, scenario))
    elif scenario.has_user_code:
        scenario = scenario.replace()  # the function may have changed since this scenario last called it
    caveat = stack.ignored_wrappers_caveat()
    if caveat is None:
        return scenario, []
    warnings.warn(caveat, stacklevel=3)
    return scenario, [caveat]


def taken_apart(env: Any, settings: Mapping[str, Any]) -> tuple[Scenario, WrapperStack, int | None]:
    """The scenario of `env` with `settings`, its wrappers, and its time limit, which a setting may replace."""
    settings = dict(settings)
    limit = settings.pop("max_episode_steps", None)
    scenario = Scenario.of(env, **settings)
    warn_of_other_markets(env)
    stack = wrappers_of(env, settings)
    return scenario, stack, time_limit(stack, limit)


def time_limit(stack: WrapperStack, given: Any) -> int | None:
    """The `given` limit in steps, or else that of an environment's wrappers."""
    if given is not None:
        return whole("max_episode_steps", given, 1)
    # Over an environment without a spec, a `TimeLimit` shows its limit nowhere else.
    limits = [getattr(layer.wrapper, "__dict__", {}).get("_max_episode_steps") for layer in stack.layers]
    return min(filter(None, [stack.step_limit(), *limits]), default=None)


def wrappers_of(env: Any, settings: Mapping[str, Any]) -> WrapperStack:
    """The wrappers of an environment, or those that an id is registered with."""
    if not isinstance(env, str):
        return WrapperStack.of(env)
    spec = registered_spec(env)
    if spec.id in PRESETS and not (spec.max_episode_steps or spec.additional_wrappers):
        return WrapperStack.of(None)
    # A user's entry point may refuse our settings, as in `Scenario.of`.
    theirs = {name: value for name, value in settings.items() if name not in (*DEFAULTS, "max_episode_steps")}
    if spec.entry_point is None:
        return WrapperStack.of(gym.make_vec(env, **theirs))
    return WrapperStack.of(gym.make(env, disable_env_checker=True, **theirs))


def warn_of_other_markets(env: Any) -> None:
    """Warn if `env` is a vector of different markets."""
    vector = env if hasattr(env, "get_attr") else getattr(env, "unwrapped", None)
    if vector is None or not hasattr(vector, "get_attr"):
        return
    scenarios = {id(scenario): scenario for scenario in vector.get_attr("scenario")}
    first, *others = scenarios.values()
    if any(describe(other) != describe(first) for other in others):
        warnings.warn(
            "The environment's copies are different markets, and only the first is used: give one market at a time.",
            stacklevel=5,
        )


def _auctions_within(limit: int, scenario: Scenario) -> int:
    auctions, spare_moves = divmod(limit, scenario.moves_per_auction)
    if spare_moves:
        raise ValueError(f"max_episode_steps={limit} ends between auctions: use a multiple of moves_per_auction")
    if scenario.move_budget is not None:
        raise ValueError(
            f"max_episode_steps={limit} ends episodes early, but with a move_budget agents pace their moves by "
            f"time_left, which counts to horizon={scenario.horizon}: drop the time limit, and set horizon={auctions}"
        )
    return auctions
