"""One agent per station, for PettingZoo."""

from typing import Any as _Any

from vmshare_env.checks import extra as _extra

__all__ = ["env", "parallel_env"]


def parallel_env(
    id: str = "VMShare-v0", *, reward: str = "shared", render_mode: str | None = None, **settings: _Any
) -> _Any:
    """The scenario `id` as a `ParallelEnv`. `reward` is "shared" or "local"; `settings` are those of `gym.make`."""
    return _extra("vmshare_env.multiagent.parallel", "multiagent").StationsEnv(id, reward, render_mode, settings)


def env(id: str = "VMShare-v0", **settings: _Any) -> _Any:
    """`parallel_env` in PettingZoo's turn-by-turn (AEC) form."""
    return _extra("pettingzoo.utils", "multiagent").parallel_to_aec(parallel_env(id, **settings))
