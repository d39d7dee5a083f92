"""Experiments: training, fair comparisons and their reports. Only what trains or loads a network needs torch."""

from typing import Any as _Any

from vmshare_env.checks import extra as _extra
from vmshare_env.model.scenario import Scenario as _Scenario
from vmshare_train.comparison import compare
from vmshare_train.evaluation.entrants import Wrapped, load_policy, pretrained

__all__ = ["Wrapped", "compare", "load_policy", "make_vec_env", "pretrained"]


def make_vec_env(env: _Any = "VMShare-v0", n_envs: int = 1, seed: int | None = None, **settings: _Any) -> _Any:
    """A native Stable-Baselines3 `VecEnv`. Copy i plays the episodes of a single environment seeded `seed + i`."""
    vec_env = _extra("vmshare_train.learning.vec_env", "train").VMShareVecEnv(_Scenario.of(env, **settings), n_envs)
    if seed is not None:
        vec_env.seed(seed)
    return vec_env


def __getattr__(name: str) -> _Any:
    # Public, but left out of `__all__` so that `import *` works without torch.
    if name == "StationPolicy":
        return _extra("vmshare_train.learning.station_policy", "train").StationPolicy
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
