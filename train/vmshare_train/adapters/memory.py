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


def memory_caveats(agents: list[Any]) -> list[str]:
    """Why a memory may pass from one episode or station to another. `agents` has one for each row of a market."""
    caveats = []
    owners = [id(owner_of(agent)) for agent in agents if reset_of(agent)]
    if len(set(owners)) < len(owners):
        caveats.append(
            "One object with a reset() plays several stations, which then share its memory. "
            "Give a dict with an object for each station."
        )
    for owner in (owner_of(agent) for agent in agents if not reset_of(agent)):
        if reset := _any_reset(owner):
            caveats.append(
                f"Its reset is never called, since it needs {', '.join(required_arguments(reset))}. "
                "Let it be called with no argument."
            )
        elif isinstance(owner, FunctionType) and "reset" not in owner.__code__.co_names:
            caveats += [
                f"It uses a {type(owner_of(held)).__name__}, whose reset() is never called. "
                "Give that object or its method as the agent, or set the function's attribute `reset`."
                for held in held_by(owner)
                if reset_of(held)
            ]
    return list(dict.fromkeys(caveats))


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
