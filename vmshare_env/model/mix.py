"""A mix: several scenarios of one shape, which one agent can play."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from vmshare_env.model.scenario import Scenario
from vmshare_env.wrapper_stack import scenarios_in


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
