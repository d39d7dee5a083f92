"""Turn any kind of agent into an `Act` function, and keep its play from changing the caller's state."""

import copy
import inspect
import random
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import gymnasium as gym
import numpy as np

from vmshare_baselines.protocol.rollout import Act
from vmshare_env.arrays import Bools, Masks
from vmshare_train.adapters.wrapped_envs import rows_of


def as_act(agent: Any, deterministic: bool = True, with_masks: bool = True) -> Act:
    """The agent as a function of a batch of observations.

    A model is called with the batch, a function with one observation at a time, and each agent of a dict with its
    station's rows.
    """
    if isinstance(agent, Mapping):
        return _by_station([as_act(one, deterministic) for one in agent.values()])
    if not hasattr(agent, "predict"):
        return _one_by_one(agent)
    takes_masks = with_masks and "action_masks" in inspect.signature(agent.predict).parameters

    def act(observations: Any, masks: Callable[[], Masks], state: Any, starts: Bools) -> tuple[Any, Any]:
        extras = {"action_masks": masks()} if takes_masks else {}
        actions, state = agent.predict(
            observations, state=state, episode_start=starts, deterministic=deterministic, **extras
        )
        return _finite(actions), state

    return act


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
    with ExitStack() as undo:
        undo.callback(random.setstate, random.getstate())
        undo.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        random.seed(seed)
        np.random.seed(seed % 2**32)  # noqa: NPY002
        if torch := sys.modules.get("torch"):
            undo.enter_context(torch.random.fork_rng(range(torch.cuda.device_count() * torch.cuda.is_initialized())))
            torch.default_generator.manual_seed(seed)
        for member in members(agent):
            _restore_on_exit(getattr(member, "__self__", member), seed, undo)
        yield


def _restore_on_exit(agent: Any, seed: int, undo: ExitStack) -> None:
    """Have `undo` restore what playing changes in an agent: its generators, action space and training mode."""
    own = getattr(agent, "__dict__", {})
    for value in own.values():
        if isinstance(value, np.random.Generator):
            undo.callback(setattr, value.bit_generator, "state", value.bit_generator.state)
    # A sampling DQN draws from its action space, which is its training environment's.
    if isinstance(space := own.get("action_space"), gym.Space):
        undo.callback(own.__setitem__, "action_space", space)
        own["action_space"] = copy.deepcopy(space)
        own["action_space"].seed(seed)
    # `predict` leaves a network in evaluation mode.
    network = own.get("policy", agent)
    if hasattr(network, "set_training_mode"):
        for module in network.modules():
            undo.callback(setattr, module, "training", module.training)


def _finite(actions: Any) -> Any:
    """Refuse NaN and infinity, which a wrapper that takes continuous actions would turn into some legal move."""
    if isinstance(actions, np.ndarray) and actions.dtype.kind == "f" and not np.isfinite(actions).all():
        raise ValueError("its actions are not finite: one holds NaN or infinity")
    return actions


def _one_by_one(function: Callable[[Any], Any]) -> Act:
    def act(observations: Any, masks: Callable[[], Masks], state: Any, starts: Bools) -> tuple[Any, Any]:
        return _finite(np.array([function(rows_of(observations, n)) for n in range(len(starts))])), None

    return act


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
