"""Experiments: training, fair comparisons and their reports. Only what trains or loads a network needs torch."""

import importlib as _importlib
import typing as _typing

from vmshare_env.checks import needs_extra as _needs_extra
from vmshare_env.model.scenario import Scenario as _Scenario
from vmshare_train.ceilings.estimate import ceiling
from vmshare_train.comparison import compare
from vmshare_train.evaluation.scoring import score
from vmshare_train.evaluation.wrapped import Wrapped
from vmshare_train.learning.shipped import load_policy, pretrained
from vmshare_train.study import benchmark

# `ScoreCallback` and `StationPolicy` are public too, but left out so that `import *` works without torch.
__all__ = ["Wrapped", "benchmark", "ceiling", "compare", "load_policy", "make_vec_env", "pretrained", "score"]
_NEED_TORCH = {"ScoreCallback": "callback", "StationPolicy": "learning.station_policy"}

if _typing.TYPE_CHECKING:
    from vmshare_train.callback import ScoreCallback as ScoreCallback
    from vmshare_train.learning.station_policy import StationPolicy as StationPolicy
    from vmshare_train.learning.vec_env import VMShareVecEnv
else:

    def __getattr__(name: str) -> type:
        if name not in _NEED_TORCH:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        with _needs_extra("train"):
            return getattr(_importlib.import_module(f"{__name__}.{_NEED_TORCH[name]}"), name)


def make_vec_env(
    env: _typing.Any = "VMShare-v0",
    n_envs: int = 1,
    seed: int | None = None,
    *,
    shaping: float | None = None,
    scaled: bool = False,
    staggered: bool = False,
    **settings: _typing.Any,
) -> "VMShareVecEnv":
    """A native Stable-Baselines3 `VecEnv`. Copy i plays the episodes of a single environment seeded `seed + i`.

    `info["episode"]` logs each whole episode's true return, whatever the learner is paid.

    Args:
        env: an id, a `Scenario` or an environment, whose wrappers are not copied.
        shaping: the learner's discount per auction, to pay as `ShapedReward` does.
        scaled: observe as `ScaledObservation` does.
        staggered: cut the copies' first episodes at different steps, so that each rollout holds all times of day.
        settings: those of `gym.make`.
    """
    with _needs_extra("train"):
        from vmshare_train.learning.vec_env import VMShareVecEnv

    scenario = _Scenario.of(env, **settings)
    vec_env = VMShareVecEnv(scenario, n_envs, shaping=shaping, scaled=scaled, staggered=staggered)
    if seed is not None:
        vec_env.seed(seed)
    return vec_env
