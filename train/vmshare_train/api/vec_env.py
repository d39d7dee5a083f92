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
    """A native Stable-Baselines3 `VecEnv`. Copy i plays the episodes of a single environment seeded `seed + i`.

    `info["episode"]` logs each whole episode's true return, whatever the learner is paid.

    Args:
        env: an id, a `Scenario` or an environment, whose wrappers are not copied.
        shaping: the learner's discount per auction, to pay as `ShapedReward` does.
        scaled: observe as `ScaledObservation` does.
        staggered: cut the copies' first episodes at different steps, so that each rollout holds all times of day.
        settings: those of `gym.make`.
    """
    with needs_extra("train"):
        from vmshare_train.learning.envs.vec_env import VMShareVecEnv

    scenario = Scenario.of(env, **settings)
    vec_env = VMShareVecEnv(scenario, n_envs, shaping=shaping, scaled=scaled, staggered=staggered)
    if seed is not None:
        vec_env.seed(seed)
    return vec_env
