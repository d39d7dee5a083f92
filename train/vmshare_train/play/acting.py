"""Call any kind of agent as an `Act` function, or refuse one that would miss an argument or keep a stale memory."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from vmshare_baselines.protocol import Act
from vmshare_env.arrays import Bools, Masks
from vmshare_train.learn.finite import held_by
from vmshare_train.play.wrapped import members

_OPTIONS = ("state", "episode_start", "deterministic", "action_masks", "fork")
_FUNCTION_OPTIONS = _OPTIONS[2:]


def as_act(
    agent: Any,
    deterministic: bool,
    with_masks: bool,
    transforms: Sequence[Callable[[Any], Any]] = (),
    fork: Callable[..., Any] | None = None,
) -> Act:
    """The agent as a function of a batch of observations, to which `transforms` are applied first.

    A model is called with the batch, a function with one observation at a time, and each agent of a dict with its
    station's rows. An agent's `reset()` is called where episodes start.
    """
    if isinstance(agent, Mapping):
        return _by_station([as_act(one, deterministic, True) for one in agent.values()])
    options = options_of(agent)
    if not with_masks:
        options.discard("action_masks")
    if deterministic and not hasattr(agent, "predict") and "deterministic" not in _required(agent):
        options.discard("deterministic")  # a function keeps its own default, unless it is asked to sample
    call = _predicting if hasattr(agent, "predict") else _one_by_one
    reset = _reset_of(agent)

    def act(observations: Any, masks: Callable[[], Masks], state: Any, starts: Bools) -> tuple[Any, Any]:
        for transform in transforms:
            observations = transform(observations)
        if reset and starts.any():
            reset()
        offered = {"state": state, "episode_start": starts, "deterministic": deterministic, "fork": fork}
        if "action_masks" in options:
            offered["action_masks"] = masks()
        actions, state = call(agent, observations, len(starts), {name: offered[name] for name in options})
        # A wrapper that takes continuous actions would turn NaN into some legal move.
        if isinstance(actions, np.ndarray) and actions.dtype.kind == "f" and not np.isfinite(actions).all():
            raise ValueError("its actions are not finite: one holds NaN or infinity")
        return actions, state

    return act


def options_of(agent: Any) -> set[str]:
    """Which keywords of Stable-Baselines3's `predict` it takes, and whether `fork`. A function has no `state`."""
    parameters = _parameters(getattr(agent, "predict", agent))
    names = {parameter.name for parameter in parameters[1:]}
    if not hasattr(agent, "predict"):
        return names.intersection(_FUNCTION_OPTIONS)
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        names.update(_OPTIONS[:3] if _relays_without_masks(agent) else _OPTIONS[:4])
    return names.intersection(_OPTIONS)


def plays_batches(agent: Any) -> bool:
    """Whether the agent can keep episodes apart. Any other gets each episode's observations in one unbroken run."""
    return options_of(agent) & {"state", "fork"} == {"state"} and not _reset_of(agent)


def check_playable(agent: Any, per_station: bool) -> None:
    """Refuse an agent that would miss an argument, or carry its memory into another episode or station."""
    for member in members(agent):
        _check_arguments(member)
        if not _reset_of(member):
            _check_has_no_memory(member)
    owners = [id(owner_of(member)) for member in members(agent) if _reset_of(member)]
    if owners and per_station and (not isinstance(agent, Mapping) or len(set(owners)) < len(owners)):
        raise ValueError(
            "one object with a reset() would play several stations, which would share its memory: "
            "give a dict with an object for each station"
        )


def owner_of(agent: Any) -> Any:
    """The object behind a bound method or a `partial`, or else the agent itself."""
    if isinstance(agent, partial):
        return owner_of(agent.func)
    return agent.__self__ if inspect.ismethod(agent) else agent


def used_by(agent: Any) -> list[Any]:
    """The objects that a function refers to, or that a `partial` gives it."""
    if isinstance(agent, partial):
        return [*held_by(agent), *used_by(agent.func)]
    return held_by(agent) if isinstance(agent, FunctionType) else []


def rows_of(batch: Any, index: int | slice) -> Any:
    """Some rows of a batch of observations."""
    if isinstance(batch, Mapping):
        return {key: rows_of(part, index) for key, part in batch.items()}
    if isinstance(batch, tuple):
        return tuple(rows_of(part, index) for part in batch)
    return batch[index]


def _relays_without_masks(agent: Any) -> bool:
    """Whether a `predict(**options)` has only models that take no masks, and its class never names the masks."""
    predict = getattr(agent.predict, "__func__", agent.predict)
    codes = [one.__code__ for one in (predict, *vars(type(agent)).values()) if isinstance(one, FunctionType)]
    if any("action_masks" in (*code.co_consts, *code.co_varnames) for code in codes):
        return False
    held = [*held_by(agent), *held_by(predict), *type(agent).__mro__]
    held += [part for one in held if isinstance(one, dict) for part in one.values()]
    held += [part for one in held if isinstance(one, list | tuple) for part in one]
    taken = [_parameters(one.predict) for one in map(owner_of, held) if callable(getattr(one, "predict", None))]
    named = [{one.name for one in some} for some in taken if all(one.kind is not one.VAR_KEYWORD for one in some)]
    return bool(named) and not any("action_masks" in names for names in named)


def _check_arguments(agent: Any) -> None:
    function = getattr(agent, "predict", agent)
    options = options_of(agent)
    if missing := [name for name in _required(function)[1:] if name not in options]:
        offered = _OPTIONS if hasattr(agent, "predict") else _FUNCTION_OPTIONS
        raise ValueError(f"it needs {', '.join(missing)}, but gets only the observation and {', '.join(offered)}")
    for parameter in _parameters(function)[1:]:
        if "mask" in parameter.name and parameter.default is None and "action_masks" not in options:
            raise ValueError(
                f"its argument {parameter.name} would get no value. To get the masks, name it action_masks. "
                "To play without them, give a function of the observation alone"
            )


def _check_has_no_memory(agent: Any) -> None:
    """Refuse an agent with a `reset` that cannot be called."""
    owner = owner_of(agent)
    if reset := _any_reset(owner):
        raise ValueError(
            f"its reset needs {', '.join(_required(reset))}, so its memory would pass from one episode "
            "to the next: let reset be called with no argument"
        )
    resets_itself = isinstance(owner, FunctionType) and "reset" in owner.__code__.co_names
    if not resets_itself and (held := [owner_of(one) for one in used_by(agent) if _reset_of(one)]):
        raise ValueError(
            f"it uses a {type(held[0]).__name__}, whose reset() would not be called between episodes. Give that "
            "object or its method as the agent, or set the function's attribute `reset`: to that method, or to "
            "`lambda: None` if there is no memory to clear"
        )


def _reset_of(agent: Any) -> Callable[[], Any] | None:
    """The agent's `reset`, if it has one that needs no argument."""
    reset = _any_reset(owner_of(agent))
    return reset if reset and not _required(reset) else None


def _any_reset(owner: Any) -> Callable[..., Any] | None:
    if isinstance(owner, type | ModuleType) or not callable(reset := getattr(owner, "reset", None)):
        return None
    is_environment = all(hasattr(owner, name) for name in ("observation_space", "step", "close"))
    return None if is_environment else reset


def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())
    except ValueError:  # compiled code may have no signature
        return []


def _required(function: Callable[..., Any]) -> list[str]:
    named = [one for one in _parameters(function) if one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)]
    return [one.name for one in named if one.default is one.empty]


def _predicting(agent: Any, observations: Any, count: int, options: dict[str, Any]) -> tuple[Any, Any]:
    answer = agent.predict(observations, **options)
    is_pair = isinstance(answer, tuple) or (isinstance(answer, list) and "state" in options)
    actions, state = answer if is_pair and len(answer) == 2 else (answer, None)
    if "state" not in options and np.shape(actions)[:1] != (count,):
        raise ValueError(
            "its predict gets a batch of observations, and must return an action for each. "
            "If it takes one observation and returns one action, give agent.predict as the agent"
        )
    return actions, state


def _one_by_one(function: Any, observations: Any, count: int, options: dict[str, Any]) -> tuple[Any, None]:
    actions = []
    for n in range(count):
        masks = {"action_masks": options["action_masks"][n]} if "action_masks" in options else {}
        actions.append(function(rows_of(observations, n), **options | masks))
    return np.array(actions), None


def _by_station(acts: Sequence[Act]) -> Act:
    stations = len(acts)

    def act(observations: Any, masks: Callable[[], Masks], state: Any, starts: Bools) -> tuple[Any, Any]:
        states = list(state or [None] * stations)
        actions = []
        for k, station_act in enumerate(acts):
            own = slice(k, None, stations)
            chosen, states[k] = station_act(rows_of(observations, own), masks()[own].copy, states[k], starts[own])
            actions.append(chosen)
        by_market = np.stack(actions, axis=1)
        return by_market.reshape(-1, *by_market.shape[2:]), states

    return act
