"""The environments that a user gives, alone or as a mix: apply all that they are, or refuse them."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from vmshare_env.demand.base import SPLITS
from vmshare_env.model.presets import DEFAULTS, ENTRY_POINT, registered_spec
from vmshare_env.model.scenario import Scenario
from vmshare_env.wrapper_stack import Role, WrapperStack, mixed_scenarios, scenarios_in, time_limit


def scenarios_of(env: Any, read: Callable[..., Scenario] = Scenario.of, /, **settings: Any) -> tuple[Scenario, ...]:
    """The scenarios of one environment, or of a list or mapping of them, each `read` with `settings` on top.

    Raises:
        ValueError: if there are none, or if they differ in stations, columns or actions.
    """
    if isinstance(env, Mapping):
        named = {f"scenario {name!r}": one for name, one in env.items()}
    elif isinstance(env, Sequence) and not isinstance(env, str):
        named = {f"scenario {index}": one for index, one in enumerate(env)}
    elif len(several := scenarios_in(env)) > 1:
        return scenarios_of(several, read, **settings)
    else:
        return (read(env, **settings),)
    if not named:
        raise ValueError("the list of scenarios is empty")
    scenarios = {}
    for name, one in named.items():
        try:
            scenarios[name] = read(one, **settings)
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
    first = next(iter(scenarios))
    wanted = shape_of(scenarios[first])
    for name, scenario in scenarios.items():
        for part, its in shape_of(scenario).items():
            if its != wanted[part]:
                raise ValueError(
                    f"{name} has {part}={its!r}, but {first} has {part}={wanted[part]!r}: "
                    "the markets of a mix must have the same stations, columns and actions"
                )
    return tuple(scenarios.values())


def members_of(env: Any) -> list[Any]:
    """What a list or mapping of environments holds, or else `env` alone."""
    if isinstance(env, Mapping):
        return list(env.values())
    return list(env) if isinstance(env, Sequence) and not isinstance(env, str) else [env]


def common_space(boxes: Sequence[spaces.Box]) -> spaces.Box:
    """The smallest box that holds all `boxes`."""
    low = np.min([box.low for box in boxes], axis=0)
    high = np.max([box.high for box in boxes], axis=0)
    return spaces.Box(low, high, dtype=np.float32)


def shape_of(scenario: Scenario) -> dict[str, Any]:
    """What the markets of a mix must share."""
    return {"stations": scenario.stations, "columns": scenario.columns, "actions": scenario.actions.name}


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
