"""Make a vector environment for Stable-Baselines3."""

from typing import TYPE_CHECKING, Any

from vmshare_env.checks import needs_extra
from vmshare_env.model.scenario import Scenario

if TYPE_CHECKING:
    from vmshare_train.learning.envs.vec_env import VMShareVecEnv


def make_vec_env(
    env: Any = "VMShare-v0",
    n_envs: int = 1,
    seed: int | None = None,
    *,
    shaping: float | None = None,
    scaled: bool = False,
    staggered: bool = False,
    **settings: Any,
) -> "VMShareVecEnv":
    """Make a Stable-Baselines3 `VecEnv` that steps all its markets in one compiled call.

    Args:
        env: an id, a `Scenario` or an environment, whose wrappers are not copied.
        n_envs: the number of copies of the market.
        seed: copy i plays the episodes of a single environment seeded `seed + i`. None leaves them unseeded.
        shaping: the learner's discount per auction, to shape rewards as `ShapedReward` does. None leaves them true.
        scaled: scale observations as `ScaledObservation` does.
        staggered: cut the copies' first episodes at different steps, so that each rollout holds all times of day.
        **settings: any setting of the environment.

    Returns:
        The `VecEnv`. Its observations have shape (n_envs, observation size), and its rewards (n_envs,).
        `info["episode"]` logs each whole episode's true return, also where rewards are shaped.

    Raises:
        ValueError: an argument or a setting is invalid.
        ModuleNotFoundError: the `train` extra is not installed.
    """
    with needs_extra("train"):
        from vmshare_train.learning.envs.vec_env import VMShareVecEnv

    scenario = Scenario.of(env, **settings)
    vec_env = VMShareVecEnv(scenario, n_envs, shaping=shaping, scaled=scaled, staggered=staggered)
    if seed is not None:
        vec_env.seed(seed)
    return vec_env
