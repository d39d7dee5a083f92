"""Make a vector environment for Stable-Baselines3."""

from typing import TYPE_CHECKING, Any

from vmshare_env.checks import needs_extra
from vmshare_env.model.mix import scenarios_of

if TYPE_CHECKING:
    from vmshare_train.learning.envs.vec_env import VMShareVecEnv


def make_vec_env(
    env: Any = "VMShare-v0",
    n_envs: int = 1,
    seed: int | None = None,
    *,
    shaping: float | None = None,
    scaled: bool = False,
    context: bool = False,
    staggered: bool = False,
    **settings: Any,
) -> "VMShareVecEnv":
    """Make a Stable-Baselines3 `VecEnv` that steps all copies of a market in one compiled call.

    Args:
        env: an id, a `Scenario` or an environment, whose wrappers are not copied. Or a list or mapping of M of
            them, with the same stations, columns and actions: copy i then plays market i mod M. If M is over
            `n_envs`, the markets take turns: in its episode e, copy i plays market (i + e × n_envs) mod M.
        n_envs: the number of copies.
        seed: copy i plays the episodes of a single environment seeded `seed + i`. None leaves them unseeded.
            Where markets take turns, that holds for its first episode, and the seed also fixes the later ones.
        shaping: the learner's discount per auction, to shape rewards as `ShapedReward` does. None leaves them true.
        scaled: scale observations as `ScaledObservation` does.
        context: add the columns of `MarketContext`, after any scaling.
        staggered: cut the copies' first episodes at different steps, so that each rollout holds all times of day.
        **settings: any setting of the environment, for all the markets.

    Returns:
        The `VecEnv`. Its observations have shape (n_envs, observation size), and its rewards (n_envs,).
        `info["episode"]` logs each whole episode's true return, also where rewards are shaped.
        With several markets, `info["market"]` is the index of the one that was played.

    Raises:
        ValueError: an argument or a setting is invalid, or the markets differ in shape.
        ModuleNotFoundError: the `train` extra is not installed.
    """
    with needs_extra("train"):
        from vmshare_train.learning.envs.vec_env import VMShareVecEnv

    scenarios = scenarios_of(env, **settings)
    vec_env = VMShareVecEnv(scenarios, n_envs, shaping=shaping, scaled=scaled, context=context, staggered=staggered)
    if seed is not None:
        vec_env.seed(seed)
    return vec_env
