"""Agents that keep their memory in themselves, and clear it in `reset()`."""

import inspect
from collections.abc import Callable
from functools import partial
from types import FunctionType, ModuleType
from typing import Any

from vmshare_train.learning.finite import held_by


def owner_of(agent: Any) -> Any:
    """The object behind a bound method or a `partial`, or else the agent itself."""
    if isinstance(agent, partial):
        return owner_of(agent.func)
    return agent.__self__ if inspect.ismethod(agent) else agent


def reset_of(agent: Any) -> Callable[[], Any] | None:
    """The agent's `reset`, if it has one that needs no argument."""
    reset = _any_reset(owner_of(agent))
    return reset if reset and not required_arguments(reset) else None


def used_by(agent: Any) -> list[Any]:
    """The objects that a function refers to, or that a `partial` gives it."""
    if isinstance(agent, partial):
        return [*held_by(agent), *used_by(agent.func)]
    return held_by(agent) if isinstance(agent, FunctionType) else []


def check_resets(agents: list[Any], is_shared: bool) -> None:
    """Refuse a memory that would pass from one episode or station to another.

    Args:
        agents: one for each station, or else the one agent.
        is_shared: whether that one agent plays every station.
    """
    owners = [id(owner_of(agent)) for agent in agents if reset_of(agent)]
    if owners and (is_shared or len(set(owners)) < len(owners)):
        raise ValueError(
            "one object with a reset() would play several stations, which would share its memory: "
            "give a dict with an object for each station"
        )
    for agent in (agent for agent in agents if not reset_of(agent)):
        owner = owner_of(agent)
        if reset := _any_reset(owner):
            raise ValueError(
                f"its reset needs {', '.join(required_arguments(reset))}, so its memory would pass from one episode "
                "to the next: let reset be called with no argument"
            )
        resets_itself = isinstance(owner, FunctionType) and "reset" in owner.__code__.co_names
        if not resets_itself and (held := [owner_of(one) for one in used_by(agent) if reset_of(one)]):
            raise ValueError(
                f"it uses a {type(held[0]).__name__}, whose reset() would not be called between episodes. Give that "
                "object or its method as the agent, or set the function's attribute `reset`: to that method, or to "
                "`lambda: None` if there is no memory to clear"
            )


def parameters_of(function: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())
    except ValueError:  # compiled code may have no signature
        return []


def required_arguments(function: Callable[..., Any]) -> list[str]:
    named = [one for one in parameters_of(function) if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)]
    return [one.name for one in named if one.default is one.empty]


def _any_reset(owner: Any) -> Callable[..., Any] | None:
    if isinstance(owner, type | ModuleType) or not callable(reset := getattr(owner, "reset", None)):
        return None
    is_environment = all(hasattr(owner, name) for name in ("observation_space", "step", "close"))
    return None if is_environment else reset
