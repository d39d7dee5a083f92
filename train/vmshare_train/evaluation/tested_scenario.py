"""From the environment that a user hands over to the scenario that all agents are tested on."""

import warnings
from collections.abc import Mapping
from typing import Any

import gymnasium as gym

from vmshare_env import Scenario
from vmshare_env.model.presets import PRESETS
from vmshare_env.wrapper_stack import WrapperStack


def market_to_test(env: Any, settings: Mapping[str, Any]) -> tuple[Scenario, list[str]]:
    """The scenario of `env` with `settings`, and its caveats.

    A shorter time limit shortens the horizon, unless agents observe the horizon: then it is refused.
    Dropping wrappers that matter gives a caveat and a warning.
    """
    if "split" in settings:
        raise ValueError("split cannot be set here: training, tuning and testing each take their own days")
    settings = dict(settings)
    limit = settings.pop("max_episode_steps", None)
    scenario = Scenario.of(env, **settings)
    stack = WrapperStack.of(_with_registered_wrappers(env, settings))
    if limit is None:
        limit = stack.step_limit()
    if limit is not None and limit < scenario.steps:
        scenario = scenario.replace(horizon=_auctions_within(limit, scenario))
    elif scenario.has_user_code:
        scenario = scenario.replace()  # the function may have changed since this scenario last called it
    caveat = stack.ignored_wrappers_caveat()
    if caveat is None:
        return scenario, []
    warnings.warn(caveat, stacklevel=3)
    return scenario, [caveat]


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


def _with_registered_wrappers(env: Any, settings: Mapping[str, Any]) -> Any:
    """The environment whose wrappers to inspect, since an id may be registered with some. None for a plain preset."""
    if not isinstance(env, str):
        return env
    env_id = env.removeprefix("vmshare_env:")
    if env_id in PRESETS and not (gym.spec(env_id).max_episode_steps or gym.spec(env_id).additional_wrappers):
        return None
    return gym.make(env, disable_env_checker=True, **settings)
