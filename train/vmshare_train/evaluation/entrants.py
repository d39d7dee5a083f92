"""The agents that can be compared: the built-in ones by name, and a user's in any of their forms."""

import importlib
import inspect
import runpy
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from vmshare_baselines import CMAP, Greedy, Planner
from vmshare_baselines.agents.agent import Agent
from vmshare_baselines.agents.simple import Fixed, Random, Stay
from vmshare_baselines.protocol.play import Act
from vmshare_env.arrays import (
    Array,
    Bools,
    Masks,
)
from vmshare_env.checks import needs_extra
from vmshare_env.model.scenario import Scenario
from vmshare_train.learning.shipped import load_policy, pretrained

BASELINES: dict[str, Callable[[Scenario, int], Agent]] = {
    "stay": lambda scenario, seed: Stay(scenario),
    "random": Random,
    "fixed": Fixed,
    "greedy": Greedy.tuned,
    "planner": Planner.tuned,
    "cmap-paper": lambda scenario, seed: CMAP(scenario, beta=10, seed=seed),
    "cmap-local": lambda scenario, seed: CMAP.tuned(scenario, seed, clocks="station"),
    "cmap-tuned": CMAP.tuned,
}


@dataclass(frozen=True)
class Wrapped:
    """An agent with the wrappers that it was trained under. Scores still use the true reward.

    Args:
        agent: a model, or a function from observation to action.
        wrapper: maps a Gymnasium environment to the wrapped one.
        vec_wrapper: maps a Stable-Baselines3 `VecEnv` to the wrapped one, such as `VecFrameStack`.
    """

    agent: Any
    wrapper: Callable[[gym.Env[Any, Any]], gym.Env[Any, Any]] | None = None
    vec_wrapper: Callable[[Any], Any] | None = None


def resolve(agent: Any, scenario: Scenario, seed: int = 0) -> Any:
    """An agent from a built-in name, "pretrained", a run's folder, an SB3 zip, or "file.py:name"."""
    if isinstance(agent, Wrapped):
        return Wrapped(resolve(agent.agent, scenario, seed), agent.wrapper, agent.vec_wrapper)
    if isinstance(agent, str | Path):
        agent = _from_text(str(agent), scenario, seed)
    if isinstance(agent, type):
        agent = agent(scenario.make())
    if not (hasattr(agent, "predict") or callable(agent)):
        raise ValueError(f"an agent needs a predict method or must be a function, but got {agent!r:.80}")
    return agent


def as_act(agent: Any, observation_space: gym.Space[Any], normalize: bool = True) -> Act:
    """One calling form for models and plain functions. With `normalize`, a model's own `VecNormalize` applies."""
    if not hasattr(agent, "predict"):
        return lambda observations, masks, state, starts: (np.array([agent(one) for one in observations]), None)
    expected = getattr(agent, "observation_space", observation_space).shape
    if expected != observation_space.shape:
        raise ValueError(
            f"the model takes observations of shape {expected}, but this scenario's have {observation_space.shape}; "
            "if it was trained under wrappers, bring them with Wrapped"
        )
    normalizer = getattr(agent, "get_vec_normalize_env", lambda: None)() if normalize else None
    takes_masks = "action_masks" in inspect.signature(agent.predict).parameters

    def act(observations: Array, masks: Callable[[], Masks], state: Any, starts: Bools) -> tuple[Any, Any]:
        observations = normalizer.normalize_obs(observations) if normalizer else observations
        extras = {"action_masks": masks()} if takes_masks else {}
        return agent.predict(observations, state=state, episode_start=starts, deterministic=True, **extras)

    return act


def _from_text(text: str, scenario: Scenario, seed: int) -> Any:
    path = Path(text)
    if text in BASELINES:
        return BASELINES[text](scenario, seed)
    if text == "pretrained":
        return pretrained(scenario)
    if path.is_dir():
        return load_policy(path, scenario)
    if path.suffix == ".zip":
        with needs_extra("train"):
            from vmshare_train.learning.zips import load_zip
        return load_zip(path)
    if ":" not in text:
        forms = "a run's folder, an SB3 .zip, FILE.py:NAME, MODULE:NAME, pretrained"
        raise FileNotFoundError(f"there is no agent {text!r}: give {forms}, or one of {', '.join(BASELINES)}")
    return load_name(text)


def load_name(text: str) -> Any:
    """The object that "file.py:name" or "module:name" names."""
    source, _, name = text.rpartition(":")
    is_file = source.endswith(".py")
    # As when Python runs a script, the file may import its neighbours.
    folder = str(Path(source).resolve().parent if is_file else Path.cwd())
    if folder not in sys.path:
        sys.path.append(folder)
    names = runpy.run_path(source) if is_file else vars(importlib.import_module(source))
    if name not in names:
        raise ValueError(f"{source} defines no {name!r}")
    return names[name]
