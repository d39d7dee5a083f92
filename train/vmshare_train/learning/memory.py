"""Refuse a recipe that cannot fit in this machine's memory, before any of it is allocated.

The sizes are low estimates, so that nothing is refused which could have run.
"""

import math
import os

from gymnasium import spaces

from vmshare_env.model.scenario import Scenario
from vmshare_train.learning.learner import Hyper
from vmshare_train.learning.recipe import Recipe

_FLOAT_BYTES = 4
_COPIES_IN_TRAINING = 3  # of each weight: itself, its gradient, and at least one moment


def check_network_fits(recipe: Recipe, scenario: Scenario, copies: int = 1) -> None:
    """Refuse a network if `copies` of its weights exceed the memory."""
    hidden = recipe.hyper["hidden"]
    inputs = _inputs(recipe, scenario)
    if recipe.learner.shares_weights:
        weights = hidden * (inputs // scenario.stations + 3 * hidden)
    else:
        weights = 2 * hidden * (inputs + hidden)  # an actor and a critic, or a Q-network and its target
    _fits("the network", copies * weights, recipe.hyper, "hidden", "history")


def check_training_fits(recipe: Recipe, scenario: Scenario) -> None:
    """Refuse a training whose network, buffer or batch exceeds the memory."""
    check_network_fits(recipe, scenario, _COPIES_IN_TRAINING)
    hyper = recipe.hyper
    inputs = _inputs(recipe, scenario)
    if recipe.algorithm == "dqn":
        kept = max(hyper.get("buffer_size", 0), hyper["n_envs"])
        _fits("the replay buffer", 2 * kept * inputs, hyper, "buffer_size", "n_envs", "history")
        batch = hyper.get("batch_size", 0)
    else:
        kept = hyper["n_envs"] * hyper.get("n_steps", 1)
        _fits("a rollout", 2 * kept * inputs, hyper, "n_envs", "n_steps", "history")  # it is copied to be shuffled
        batch = min(hyper.get("batch_size", kept), kept)
    rows = scenario.stations if recipe.learner.shares_weights else 1
    _fits("a batch", batch * (inputs + 4 * rows * hyper["hidden"]), hyper, "batch_size", "hidden")


def _inputs(recipe: Recipe, scenario: Scenario) -> int:
    return spaces.flatdim(scenario.observation_space()) * recipe.hyper["history"]


def _fits(what: str, floats: int, hyper: Hyper, *causes: str) -> None:
    memory = _machine_bytes()
    if floats * _FLOAT_BYTES > memory:
        needed = floats * _FLOAT_BYTES // 2**30
        settings = " or ".join(f"{name}={hyper[name]}" for name in causes if hyper.get(name, 1) > 1)
        raise ValueError(
            f"{what} would take over {needed:,} GiB, and this machine has {memory / 2**30:,.1f}: lower {settings}"
        )


def _machine_bytes() -> float:
    """The physical memory. On Windows it counts as unlimited, since a large allocation fails there at once."""
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else math.inf
