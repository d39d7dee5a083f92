"""Make a vector environment for Stable-Baselines3."""

import warnings
from typing import TYPE_CHECKING, Any

from vmshare_env.checks import needs_extra
from vmshare_env.wrapper_stack import Layer, Role, WrapperStack
from vmshare_train.evaluation.tested_scenario import taken_apart

if TYPE_CHECKING:
    from vmshare_train.learning.envs.vec_env import VMShareVecEnv

# Wrappers whose work the `VecEnv` does anyway.
_BUILT_IN = ("OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "Monitor", "VecMonitor")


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
        env: an id, a `Scenario` or an environment. Its time limit, `ShapedReward` and `ScaledObservation` apply.
            Other wrappers are dropped with a warning.
        n_envs: the number of copies of the market.
        seed: copy i plays the episodes of a single environment seeded `seed + i`. None leaves them unseeded.
        shaping: the learner's discount per auction, to shape rewards as `ShapedReward` does. None adds no shaping.
        scaled: scale observations as `ScaledObservation` does.
        staggered: cut the copies' first episodes at different steps, so that each rollout holds all times of day.
        **settings: any setting of the environment, or `max_episode_steps`.

    Returns:
        The `VecEnv`. Its observations have shape (n_envs, observation size), and its rewards (n_envs,).
        `info["episode"]` logs each whole episode's true return, also where rewards are shaped.

    Raises:
        ValueError: an argument or a setting is invalid.
        ModuleNotFoundError: the `train` extra is not installed.
    """
    with needs_extra("train"):
        from vmshare_train.learning.envs.vec_env import VMShareVecEnv

    scenario, stack, limit = taken_apart(env, settings)
    options: dict[str, Any] = {"shaping": shaping, "scaled": scaled, "staggered": staggered}
    for name, value in _options_in(stack).items():
        if options[name] is None or options[name] is False:
            options[name] = value
        elif options[name] != value:
            warnings.warn(f"{name}={options[name]} replaces the environment's own, {value}", stacklevel=2)
    if dropped := [layer.name for layer in stack.layers if not (_as_option(layer) or _is_built_in(layer))]:
        warnings.warn(
            f"make_vec_env drops the environment's wrappers ({', '.join(dropped)}). To keep them, use "
            "Stable-Baselines3's DummyVecEnv, with a function that makes the wrapped environment.",
            stacklevel=2,
        )
    vec_env = VMShareVecEnv(scenario, n_envs, max_episode_steps=limit, **options)
    if seed is not None:
        vec_env.seed(seed)
    return vec_env


def _options_in(stack: WrapperStack) -> dict[str, Any]:
    """The options of `make_vec_env` that an environment was made with, or that do the work of its wrappers."""
    own = getattr(stack.base, "__dict__", {})
    options = {name: own[name] for name in ("scaled", "staggered") if own.get(name)}
    if own.get("shaping") is not None:
        options["shaping"] = own["shaping"]
    for layer in stack.layers:
        options |= _as_option(layer)
    return options


def _as_option(layer: Layer) -> dict[str, Any]:
    name = layer.name.removeprefix("Vector")
    if name == "ShapedReward" and layer.role is Role.REWARD and layer.wrapper is not None:
        return {"shaping": layer.wrapper.gamma}
    return {"scaled": True} if name == "ScaledObservation" else {}


def _is_built_in(layer: Layer) -> bool:
    writes_file = getattr(layer.wrapper, "__dict__", {}).get("results_writer")
    return layer.role is Role.EPISODE_LIMIT or (layer.name in _BUILT_IN and not writes_file)
