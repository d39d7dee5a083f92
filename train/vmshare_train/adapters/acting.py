"""Turn any kind of agent into an `Act` function, and keep its play from changing the caller's state."""

import copy
import random
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import gymnasium as gym
import numpy as np

from vmshare_baselines.protocol.rollout import Act
from vmshare_env.arrays import Bools, Masks
from vmshare_train.adapters.memory import check_resets, owner_of, parameters_of, required_arguments, reset_of, used_by
from vmshare_train.adapters.wrapped_envs import rows_of
from vmshare_train.io.randomness import seeded_generators
from vmshare_train.learning.finite import held_by

_OPTIONS = ("state", "episode_start", "deterministic", "action_masks")


def as_act(agent: Any, deterministic: bool = True, with_masks: bool = True) -> Act:
    """The agent as a function of a batch of observations.

    A model is called with the batch, a function with one observation at a time, and each agent of a dict with its
    station's rows. An agent's `reset()` is called where episodes start.
    """
    if isinstance(agent, Mapping):
        return _by_station([as_act(one, deterministic) for one in agent.values()])
    options = options_of(agent)
    if not with_masks:
        options.discard("action_masks")
    if deterministic and not hasattr(agent, "predict") and "deterministic" not in required_arguments(agent):
        options.discard("deterministic")  # a function keeps its own default, unless it is asked to sample
    call = _predicting if hasattr(agent, "predict") else _one_by_one
    reset = reset_of(agent)

    def act(observations: Any, masks: Callable[[], Masks], state: Any, starts: Bools) -> tuple[Any, Any]:
        if reset and starts.any():
            reset()
        offered = {"state": state, "episode_start": starts, "deterministic": deterministic}
        if "action_masks" in options:
            offered["action_masks"] = masks()
        try:
            actions, state = call(agent, observations, len(starts), {name: offered[name] for name in options})
        except TypeError as error:
            # A `predict(**options)` may hand them on to one that takes no masks.
            if "action_masks" not in options or "unexpected keyword argument 'action_masks'" not in str(error):
                raise
            options.remove("action_masks")
            return act(observations, masks, state, starts)
        return _finite(actions), state

    return act


def options_of(agent: Any) -> set[str]:
    """Which keywords of Stable-Baselines3's `predict` the agent takes. A function can take only the last two."""
    parameters = parameters_of(getattr(agent, "predict", agent))
    names = {parameter.name for parameter in parameters[1:]}
    if not hasattr(agent, "predict"):
        return names & {"deterministic", "action_masks"}
    takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)
    return set(_OPTIONS) if takes_all else names.intersection(_OPTIONS)


def check_playable(agent: Any, per_station: bool) -> None:
    """Refuse an agent that would miss an argument, or carry its memory into another episode or station."""
    for member in members(agent):
        _check_arguments(member)
    check_resets(members(agent), is_shared=per_station and not isinstance(agent, Mapping))


def _check_arguments(agent: Any) -> None:
    function = getattr(agent, "predict", agent)
    options = options_of(agent)
    if missing := [name for name in required_arguments(function)[1:] if name not in options]:
        offered = _OPTIONS if hasattr(agent, "predict") else _OPTIONS[2:]
        raise ValueError(f"it needs {', '.join(missing)}, but gets only the observation and {', '.join(offered)}")
    for parameter in parameters_of(function)[1:]:
        if "mask" in parameter.name and parameter.default is None and "action_masks" not in options:
            raise ValueError(
                f"its argument {parameter.name} would get no value. To get the masks, name it action_masks. "
                "To play without them, give a function of the observation alone"
            )


def plays_batches(agent: Any) -> bool:
    """Whether the agent can keep episodes apart. Any other gets each episode's observations in one unbroken run."""
    return "state" in options_of(agent) and not reset_of(agent)


def after(transforms: Sequence[Callable[[Any], Any]], inner: Act) -> Act:
    """`inner`, with `transforms` applied in order to its observations."""

    def act(observations: Any, masks: Callable[[], Masks], state: Any, starts: Bools) -> tuple[Any, Any]:
        for transform in transforms:
            observations = transform(observations)
        return inner(observations, masks, state, starts)

    return act


def members(agent: Any) -> list[Any]:
    """The agent of each station, or else the one agent."""
    return list(agent.values()) if isinstance(agent, Mapping) else [agent]


@contextmanager
def isolated_randomness(agent: Any, seed: int) -> Iterator[None]:
    """Seed the global generators, so that equal seeds give equal scores, and restore them and the agent afterwards."""
    with seeded_generators(seed), ExitStack() as undo:
        for member in members(agent):
            _restore_on_exit(member, seed, undo)
        yield


def _restore_on_exit(member: Any, seed: int, undo: ExitStack) -> None:
    """Have `undo` restore what playing changes in an agent: its generators, action space and training mode."""
    agent = owner_of(member)
    own = getattr(agent, "__dict__", {})
    for value in *own.values(), *used_by(member):
        if isinstance(value, gym.Env):
            value = getattr(value, "action_space", None)
        if isinstance(value, gym.Space):
            value = value.np_random
        if isinstance(value, np.random.Generator):
            undo.callback(setattr, value.bit_generator, "state", value.bit_generator.state)
        elif isinstance(value, np.random.RandomState):
            undo.callback(value.set_state, value.get_state())
        elif type(value) is random.Random:
            undo.callback(value.setstate, value.getstate())
    # A sampling DQN draws from its action space, which is its training environment's.
    if isinstance(space := own.get("action_space"), gym.Space):
        undo.callback(own.__setitem__, "action_space", space)
        own["action_space"] = copy.deepcopy(space)
        own["action_space"].seed(seed)
    # `predict` leaves a network in evaluation mode.
    torch = sys.modules.get("torch")
    for held in agent, *held_by(agent):
        network = getattr(held, "__dict__", {}).get("policy", held)
        if torch and issubclass(type(network), torch.nn.Module):
            for module in network.modules():
                undo.callback(setattr, module, "training", module.training)


def _finite(actions: Any) -> Any:
    """Refuse NaN and infinity, which a wrapper that takes continuous actions would turn into some legal move."""
    if isinstance(actions, np.ndarray) and actions.dtype.kind == "f" and not np.isfinite(actions).all():
        raise ValueError("its actions are not finite: one holds NaN or infinity")
    return actions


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
            own_masks = masks()[own].copy
            chosen, states[k] = station_act(rows_of(observations, own), own_masks, states[k], starts[own])
            actions.append(chosen)
        by_market = np.stack(actions, axis=1)
        return by_market.reshape(-1, *by_market.shape[2:]), states

    return act
