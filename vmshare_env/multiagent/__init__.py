"""One agent per station, for PettingZoo."""

from typing import TYPE_CHECKING, Any

from vmshare_env.checks import needs_extra

if TYPE_CHECKING:
    from vmshare_env.multiagent.parallel import StationsEnv

__all__ = ["env", "parallel_env"]


def parallel_env(
    id: Any = "VMShare-v0", *, reward: str = "shared", render_mode: str | None = None, **settings: Any
) -> "StationsEnv":
    """Build the PettingZoo environment, with one agent per station.

    Args:
        id: an id, an environment or a `Scenario`. A time limit becomes the horizon.
        reward: "shared" gives every agent the market's reward. "local" gives each its own station's revenue, and
            charges a move to the station that made it.
        render_mode: "human", "rgb_array", "ansi" or None.
        **settings: those of `gym.make`.

    Returns:
        A `ParallelEnv`, whose agents are "station_0", "station_1" and so on.

    Raises:
        ValueError: if `lookahead` is 0, there are over 512 stations, a setting is invalid, or the environment has a
            wrapper that cannot be applied.
    """
    with needs_extra("multiagent"):
        from vmshare_env.multiagent.parallel import StationsEnv
    return StationsEnv(id, reward, render_mode, settings)


def env(id: Any = "VMShare-v0", **settings: Any) -> Any:
    """Build the PettingZoo environment in its turn-by-turn (AEC) form.

    Args:
        id: an id, an environment or a `Scenario`.
        **settings: the other arguments of `parallel_env`.

    Returns:
        An `AECEnv`.
    """
    with needs_extra("multiagent"):
        from pettingzoo.utils import parallel_to_aec
    return parallel_to_aec(parallel_env(id, **settings))
