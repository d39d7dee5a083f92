"""What the Gymnasium, vector and PettingZoo environments share: their spec, and what users may assign and read.

Gymnasium uses one field, `max_episode_steps`, for two things. Wrappers such as `TimeAwareObservation` read it as
the length of an episode. `gym.make` and `gym.make_vec` read it as an order to add a time limit. If they saw the
horizon there, `gym.make(env.spec, horizon=300)` would still be cut off at the old horizon.

Both kinds of reader get the same attribute of the same object, and `gym.make` adds its `TimeLimit` after the
environment is built, with no hook between. Only the caller tells them apart, so `_is_read_by_gym_make` looks at
the stack.
"""

import copy
import sys
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
from gymnasium.envs import registration
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils import seeding

from vmshare_env.checks import MAX_SEED, copy_of, whole
from vmshare_env.engine.markets import Markets
from vmshare_env.model.presets import DEFAULTS
from vmshare_env.viewer import Viewer


class HorizonSpec(registration.EnvSpec):
    """An `EnvSpec` whose `max_episode_steps` is the episode's length, unless a `TimeLimit` has set it.

    `gym.make`, `gym.make_vec` and the JSON form get only a limit that was set.
    """

    horizon: int | None = None

    @classmethod
    def of(cls, spec: registration.EnvSpec, horizon: int) -> "HorizonSpec":
        own = cls.__new__(cls)
        vars(own).update(vars(spec), horizon=horizon)
        return own

    @property
    def max_episode_steps(self) -> int | None:
        limit: int | None = vars(self)["max_episode_steps"]
        return limit if _is_read_by_gym_make() else limit or self.horizon

    @max_episode_steps.setter
    def max_episode_steps(self, limit: int | None) -> None:
        vars(self)["max_episode_steps"] = limit

    def to_json(self) -> str:
        stored = copy.copy(self)
        stored.horizon = None
        return registration.EnvSpec.to_json(stored)


def _is_read_by_gym_make() -> bool:
    """Whether the property that calls this is being read by the module of `gym.make` and `gym.make_vec`."""
    return sys._getframe(2).f_globals is vars(registration)  # noqa: SLF001


_FIXED = {*DEFAULTS, "preset", "scenario"}


class HiddenMarkets:
    """The `markets` of an environment in which an agent is scored. Reading or copying them is refused."""

    def __init__(self, markets: Markets) -> None:
        self.last_step = markets.last_step
        self.scenario = markets.scenario

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        raise _refusal_of_future(f"the simulator's {name!r}")

    def __reduce__(self) -> NoReturn:
        raise _refusal_of_future("a copy of the environment")


class EnvMixin:
    """Makes an assignment to an environment's attribute either take effect or raise. None is silently ignored."""

    markets: Markets
    _seed_offset = 0  # an episode's seed, less the stand-in that the wrappers of a scored agent get
    _viewer: Viewer
    _np_random: np.random.Generator | None = None
    _np_random_seed: int | None = None

    @cached_property
    def _markets(self) -> Markets:
        """The markets that it plays, also where `markets` are hidden."""
        return self.markets

    @property
    def np_random(self) -> np.random.Generator:
        """Assign a generator, and it picks the episodes from the next reset on, until one is given a seed."""
        if self._np_random is None:
            self._np_random, self._np_random_seed = seeding.np_random()
        return self._np_random

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        self._markets.follow(generator)
        self._np_random = generator
        self._np_random_seed = -1  # Gymnasium's word for unknown

    def _start(self, seed: Any, options: Mapping[str, Any] | None) -> None:
        """Start an episode in the one market, and seed `np_random`."""
        seed = None if seed is None else whole("seed", seed, 0, MAX_SEED)
        self._markets.scenario.forget_sales()
        self._markets.reset(None if seed is None else seed + self._seed_offset, options)
        if seed is not None:
            self._np_random, self._np_random_seed = seeding.np_random(seed)
            if self._seed_offset:  # only the state, since a generator tells its seed
                self._np_random.bit_generator.state = np.random.PCG64(seed + self._seed_offset).state

    def set_wrapper_attr(self, name: str, value: Any, *, force: bool = True) -> bool:
        # Left to itself, a wrapper would keep the value as an attribute of its own.
        if name in _FIXED and not hasattr(self, name):
            raise _refusal(name)
        if force or hasattr(self, name):
            setattr(self, name, value)
            return True
        return False

    def __setattr__(self, name: str, value: Any) -> None:
        # A user's subclass may have attributes of any name, and render modes of its own.
        if hasattr(self, "_viewer") and type(self).__module__.startswith("vmshare_env."):
            if name in _FIXED:
                raise _refusal(name)
            if name == "render_mode" and value != self._viewer.mode:
                self._viewer.close()
                self._viewer = Viewer(self.markets, value)
        if name == "spec" and isinstance(value, EnvSpec):
            value = copy.copy(value)
            value.kwargs = copy_of(value.kwargs)  # Gymnasium keeps the caller's own
        super().__setattr__(name, value)


def hide_future(env: EnvMixin, markets: Markets) -> None:
    """Let the single or PettingZoo `env` play `markets`, which its wrappers cannot read."""
    vars(env).update(markets=HiddenMarkets(env.markets), _markets=markets)


def hide_seed(env: EnvMixin, seed: int) -> int:
    """A seed that starts the episode of `seed` in `env`, and in no other environment."""
    stand_in = seed % 2**32
    vars(env).update(_seed_offset=seed - stand_in)
    return stand_in


def _refusal_of_future(what: str) -> ValueError:
    return ValueError(
        f"while an agent is scored, its wrappers cannot have {what}, which shows the episode's future: "
        "they can read observations, info, action_masks() and the scenario"
    )


def _refusal(name: str) -> ValueError:
    return ValueError(f"{name} is fixed when an environment is made: make another with the settings that you want")
