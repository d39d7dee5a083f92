"""The one rule for whatever plays or solves a user's environment anew: apply all that it is, or refuse it."""

from collections.abc import Mapping
from typing import Any

import gymnasium as gym

from vmshare_env.demand.base import SPLITS
from vmshare_env.model.presets import DEFAULTS
from vmshare_env.model.registry import ENTRY_POINT, registered_spec
from vmshare_env.model.scenario import Scenario
from vmshare_env.wrapper_stack import Role, WrapperStack, mixed_scenarios, scenarios_in, time_limit


def played_scenario(env: Any, **settings: Any) -> Scenario:
    """The scenario of `env` with `settings`, whose horizon ends at any time limit."""
    scenario, _, limit = unpack(env, settings)
    # Tuning and test episodes may be longer than those of its own split.
    if limit and any(limit < scenario.replace(split=split).steps for split in SPLITS):
        return _cut_at(limit, scenario)
    return scenario


def plain_scenario(env: Any, **settings: Any) -> Scenario:
    """`played_scenario`, to build another environment from, which has no place for the wrappers of `env`."""
    scenario, stack, limit = unpack(env, settings)
    if names := stack.learning_aids():
        raise ValueError(
            f"the new environment cannot take over {', '.join(names)}: give Scenario.of(env), and wrap the new one"
        )
    return _cut_at(limit, scenario) if limit and limit < scenario.steps else scenario


def unpack(env: Any, settings: Mapping[str, Any]) -> tuple[Scenario, WrapperStack, int | None]:
    """The scenario of `env` with `settings`, its wrappers, and its time limit."""
    scenario = Scenario.of(env, **{name: value for name, value in settings.items() if name != "max_episode_steps"})
    stack = checked_wrappers(env, settings)
    return scenario, stack, limit_of(stack, settings)


def limit_of(stack: WrapperStack, settings: Mapping[str, Any]) -> int | None:
    """The time limit that `settings` give, or else that of the environment."""
    given = settings.get("max_episode_steps")
    return stack.step_limit() if given is None else time_limit(given)


def checked_wrappers(env: Any, settings: Mapping[str, Any]) -> WrapperStack:
    """The wrappers of `env`, whose settings and time limit must be all there is to its market."""
    env = _built(env, settings)
    first, *others = stacks = WrapperStack.of_copies(env)
    if names := dict.fromkeys(name for stack in stacks for name in stack.own_code):
        raise ValueError(
            f"{', '.join(names)} may change the market by its own step or reset, and only settings can be applied. "
            "Give env.unwrapped or Scenario.of(env) to do without it, with settings for what it changes. "
            "A wrapper that belongs to an agent goes in Wrapped(agent, wrapper)."
        )
    has_other_markets = len(scenarios_in(env)) > 1 and not mixed_scenarios(env)
    if has_other_markets or any(_effects(other) != _effects(first) for other in others):
        raise ValueError("the vector's copies differ in their settings, time limits or wrappers: give one at a time")
    return first


def wrappers_of(env: Any, settings: Mapping[str, Any]) -> WrapperStack:
    """The wrappers of an environment, or those that an id is registered with."""
    return WrapperStack.of(_built(env, settings))


def _built(env: Any, settings: Mapping[str, Any]) -> Any:
    """The environment of an id, unless the id is nothing but settings."""
    if not isinstance(env, str):
        return env
    spec = registered_spec(env)
    if spec.entry_point == ENTRY_POINT and not (spec.max_episode_steps or spec.additional_wrappers):
        return None
    # A user's entry point may refuse our settings, as in `Scenario.of`.
    theirs = {name: value for name, value in settings.items() if name not in (*DEFAULTS, "max_episode_steps")}
    return gym.make(spec, disable_env_checker=True, **theirs) if spec.entry_point else gym.make_vec(spec, **theirs)


def _effects(stack: WrapperStack) -> tuple[int | None, list[str]]:
    return stack.step_limit(), stack.named(Role.OBSERVATION, Role.REWARD)


def _cut_at(limit: int, scenario: Scenario) -> Scenario:
    auctions, spare_moves = divmod(limit, scenario.moves_per_auction)
    if spare_moves:
        raise ValueError(f"max_episode_steps={limit} ends between auctions: use a multiple of moves_per_auction")
    if scenario.move_budget is not None:
        raise ValueError(
            f"max_episode_steps={limit} ends episodes early, but with a move_budget agents pace their moves by "
            f"time_left, which counts to horizon={scenario.horizon}: drop the time limit, and set horizon={auctions}"
        )
    return scenario.replace(horizon=auctions)
