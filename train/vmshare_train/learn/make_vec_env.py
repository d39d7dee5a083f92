"""Make a vector environment for Stable-Baselines3."""

from typing import TYPE_CHECKING, Any

from vmshare_env.checks import needs_extra
from vmshare_env.model.given_env import checked_wrappers, limit_of, members_of, scenarios_of
from vmshare_env.wrapper_stack import Layer, Role, WrapperStack

if TYPE_CHECKING:
    from vmshare_train.learn.vec_env import VMShareVecEnv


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
        env: an id, a `Scenario` or an environment. Or a list or mapping of M of
            them, with the same stations, columns and actions: copy i then plays market i mod M. If M is over
            `n_envs`, the markets take turns: in its episode e, copy i plays market (i + e × n_envs) mod M.
            An environment's time limit and our own wrappers apply, unless an argument replaces them.
        n_envs: the number of copies.
        seed: copy i plays the episodes of a single environment seeded `seed + i`. None leaves them unseeded.
            Where markets take turns, that holds for its first episode, and the seed also fixes the later ones.
        shaping: the learner's discount per auction, to shape rewards as `ShapedReward` does. None leaves them true.
        scaled: scale observations as `ScaledObservation` does.
        context: add the columns of `MarketContext`, after any scaling.
        staggered: cut the copies' first episodes at different steps, so that each rollout holds all times of day.
        **settings: any setting of the environment, or `max_episode_steps`, for all the markets.

    Returns:
        The `VecEnv`. Its observations have shape (n_envs, observation size), and its rewards (n_envs,).
        `info["episode"]` logs each whole episode's true return, also where rewards are shaped.
        With several markets, `info["market"]` is the index of the one that was played.

    Raises:
        ValueError: an argument or a setting is invalid, the markets differ in shape, or a wrapper cannot be applied.
        ModuleNotFoundError: the `train` extra is not installed.
    """
    with needs_extra("train"):
        from vmshare_train.learn.vec_env import VMShareVecEnv

    scenarios = scenarios_of(env, **{name: value for name, value in settings.items() if name != "max_episode_steps"})
    stacks = [checked_wrappers(one, settings) for one in members_of(env)]
    limit = _same_for_all("time limits", [limit_of(stack, settings) for stack in stacks])
    options: dict[str, Any] = {"shaping": shaping, "scaled": scaled, "context": context, "staggered": staggered}
    for name, value in _same_for_all("wrappers", [_options_in(stack) for stack in stacks]).items():
        if options[name] is None or options[name] is False:
            options[name] = value
    vec_env = VMShareVecEnv(scenarios, n_envs, max_episode_steps=limit, **options)
    if seed is not None:
        vec_env.seed(seed)
    return vec_env


def _same_for_all(what: str, values: list[Any]) -> Any:
    if any(value != values[0] for value in values):
        raise ValueError(f"the environments differ in their {what}: give their scenarios, and choose by arguments")
    return values[0]


def _options_in(stack: WrapperStack) -> dict[str, Any]:
    """The options of `make_vec_env` that an environment was made with, or that do the work of its wrappers."""
    own = getattr(stack.base, "__dict__", {})
    options = {name: own[name] for name in ("scaled", "context", "staggered") if own.get(name)}
    if own.get("shaping") is not None:
        options["shaping"] = own["shaping"]
    needed = stack.learning_aids()
    for layer in stack.layers:
        options |= _as_option(layer)
        if not _as_option(layer) and (layer.name in needed or _records(layer)):
            raise ValueError(
                f"make_vec_env cannot apply {layer.name}. Give Scenario.of(env) to train without it, or use "
                "Stable-Baselines3's DummyVecEnv, with a function that makes the wrapped environment."
            )
    return options


def _as_option(layer: Layer) -> dict[str, Any]:
    name = layer.name.removeprefix("Vector")
    if name == "ShapedReward" and layer.role is Role.REWARD and layer.wrapper is not None:
        return {"shaping": layer.wrapper.gamma}
    return {"ScaledObservation": {"scaled": True}, "MarketContext": {"context": True}}.get(name, {})


def _records(layer: Layer) -> bool:
    """Whether it writes videos or a log, which would be missing after training."""
    return "Video" in layer.name or bool(getattr(layer.wrapper, "__dict__", {}).get("results_writer"))
