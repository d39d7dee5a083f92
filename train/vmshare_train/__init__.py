"""Experiments: training, fair comparisons and their reports. Only what trains or loads a network needs torch."""

import typing as _typing

from vmshare_env.checks import needs_extra as _needs_extra
from vmshare_env.model.scenario import Scenario as _Scenario
from vmshare_train.comparison import compare
from vmshare_train.evaluation.entrants import Wrapped
from vmshare_train.learning.shipped import load_policy, pretrained

# `StationPolicy` is public too, but left out so that `import *` works without torch.
__all__ = ["Wrapped", "compare", "load_policy", "make_vec_env", "pretrained"]

if _typing.TYPE_CHECKING:
    from vmshare_train.learning.station_policy import StationPolicy as StationPolicy
    from vmshare_train.learning.vec_env import VMShareVecEnv
else:

    def __getattr__(name: str) -> type:
        if name != "StationPolicy":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        with _needs_extra("train"):
            from vmshare_train.learning.station_policy import StationPolicy
        return StationPolicy


def make_vec_env(
    env: _typing.Any = "VMShare-v0", n_envs: int = 1, seed: int | None = None, **settings: _typing.Any
) -> "VMShareVecEnv":
    """A native Stable-Baselines3 `VecEnv`. Copy i plays the episodes of a single environment seeded `seed + i`."""
    with _needs_extra("train"):
        from vmshare_train.learning.vec_env import VMShareVecEnv

    scenario = _Scenario.of(env, **settings)
    vec_env = VMShareVecEnv(scenario, n_envs)
    if seed is not None:
        vec_env.seed(seed)
    return vec_env
