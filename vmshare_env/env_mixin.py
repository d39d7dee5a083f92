"""What the Gymnasium, vector and PettingZoo environments share: the attributes that users may assign."""

import copy
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils import seeding

from vmshare_env.copies import copy_of
from vmshare_env.engine.markets import Markets
from vmshare_env.model.presets import DEFAULTS
from vmshare_env.viewer import Viewer

_FIXED = {*DEFAULTS, "preset", "scenario"}


class EnvMixin:
    """Makes an assignment to an environment's attribute either take effect or raise. None is silently ignored."""

    markets: Markets
    _viewer: Viewer
    _np_random: np.random.Generator | None = None
    _np_random_seed: int | None = None

    @property
    def np_random(self) -> np.random.Generator:
        """Assign a generator, and it picks the episodes from the next reset on, until one is given a seed."""
        if self._np_random is None:
            self._np_random, self._np_random_seed = seeding.np_random()
        return self._np_random

    @np_random.setter
    def np_random(self, generator: np.random.Generator) -> None:
        self.markets.follow(generator)
        self._np_random = generator
        self._np_random_seed = -1  # Gymnasium's word for unknown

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


def _refusal(name: str) -> ValueError:
    return ValueError(f"{name} is fixed when an environment is made: make another with the settings that you want")
