"""One agent per station, for PettingZoo."""

from typing import TYPE_CHECKING, Any

from vmshare_env.checks import needs_extra

if TYPE_CHECKING:
    from vmshare_env.multiagent.parallel import StationsEnv

__all__ = ["env", "parallel_env"]


def parallel_env(
    id: Any = "VMShare-v0", *, reward: str = "shared", render_mode: str | None = None, **settings: Any
) -> "StationsEnv":
    """The scenario of an id, an environment or a `Scenario` as a `ParallelEnv`.

    `reward` is "shared" or "local"; `settings` are those of `gym.make`.
    """
    with needs_extra("multiagent"):
        from vmshare_env.multiagent.parallel import StationsEnv
    return StationsEnv(id, reward, render_mode, settings)


def env(id: Any = "VMShare-v0", **settings: Any) -> Any:
    """`parallel_env` in PettingZoo's turn-by-turn (AEC) form."""
    with needs_extra("multiagent"):
        from pettingzoo.utils import parallel_to_aec
    return parallel_to_aec(parallel_env(id, **settings))
