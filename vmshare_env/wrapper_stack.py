"""The wrappers around an environment, and what each can change. Libraries' wrappers are known by name, unimported."""

import re
from collections.abc import Iterator
from enum import Enum
from typing import Any, NamedTuple

import gymnasium as gym

from vmshare_env.unused import warn_unused


class Role(Enum):
    """What a wrapper can change."""

    PASSIVE = "changes nothing"
    EPISODE_LIMIT = "ends or restarts episodes"
    REWARD = "changes the reward, but not what is best"
    OBSERVATION = "changes the observation"
    DYNAMICS = "may change the market"


_LIBRARIES = ("gymnasium", "stable_baselines3", "sb3_contrib", "supersuit", "vmshare_env")
_NAMES = {
    Role.PASSIVE: (
        "OrderEnforcing PassiveEnvChecker RecordEpisodeStatistics RecordVideo RenderCollection HumanRendering "
        "DictInfoToList Monitor VecMonitor VecCheckNan VecVideoRecorder SB3VecEnvWrapper"
    ),
    Role.EPISODE_LIMIT: "TimeLimit Autoreset",
    Role.REWARD: "ShapedReward VectorShapedReward NormalizeReward",
    Role.OBSERVATION: (
        "ScaledObservation VectorScaledObservation FrameStackObservation NormalizeObservation TimeAwareObservation "
        "TransformObservation TimeFeatureWrapper VecNormalize VecFrameStack VecTransposeImage VecExtractDictObs "
        "MarketContext VectorMarketContext"
    ),
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}


class Layer(NamedTuple):
    """One wrapper of a stack."""

    name: str
    role: Role
    wrapper: Any  # None for one in another process
    is_batched: bool


class WrapperStack(NamedTuple):
    """An environment's wrappers, and what they wrap. In a vector environment, the first copy stands for all."""

    layers: list[Layer]  # the outermost first
    base: Any  # what is under them; where that is in another process, the vector that talks to it

    @classmethod
    def of(cls, env: Any) -> "WrapperStack":
        layers = []
        while True:
            # Not `hasattr`: a `VecEnv` wrapper answers for all that it wraps.
            own = getattr(env, "__dict__", {})
            if isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
                layers.append(_layer(env, is_batched=not isinstance(env, gym.Wrapper)))
                env = env.env
            elif own.get("venv") is not None:
                layers.append(_layer(env, is_batched=True))
                env = own["venv"]
            elif own.get("envs"):
                env = own["envs"][0]
            else:
                return cls(layers + _remote_layers(env), env)

    def named(self, *roles: Role) -> list[str]:
        """The names of the wrappers that have one of `roles`."""
        return [layer.name for layer in self.layers if layer.role in roles]

    def step_limit(self) -> int | None:
        """The steps after which a time limit truncates episodes, or None. The horizon does not count as one."""
        limits = [layer.wrapper.spec.max_episode_steps for layer in self.layers if _has_limit(layer)]
        if markets := getattr(self.base, "__dict__", {}).get("markets"):
            if markets.last_step < markets.scenario.steps:
                limits.append(markets.last_step)
        elif is_remote(self.base) and "TimeLimit" in self.named(Role.EPISODE_LIMIT):
            limits.append(self.base.get_attr("spec")[0].max_episode_steps)
        return min(limits, default=None)

    def ignored_wrappers_caveat(self) -> str | None:
        """What to say before the market is played or solved without its wrappers."""
        names = self.named(Role.DYNAMICS)
        if not names:
            return None
        return (
            f"The environment is wrapped in {', '.join(names)}, which may change its actions or rewards. "
            "The optimum and the baselines ignore that, and scores use the true reward: "
            "only settings change the market for all."
        )


def warn_of_dropped_wrappers(env: Any, steps: int, part: str) -> None:
    """Warn that `part`, which plays only the scenario of `env` for its `steps`, drops what changes the market."""
    stack = WrapperStack.of(env)
    if names := stack.named(Role.DYNAMICS):
        warn_unused(", ".join(names), f"has no effect on {part}, which takes only the environment's settings")
    if (limit := stack.step_limit()) and limit < steps:
        warn_unused("max_episode_steps", f"has no effect on {part}, which plays all {steps} steps: lower horizon")


def check_gymnasium(env: Any, wrapper: str, option: str) -> None:
    """Refuse to put `wrapper` on anything but Gymnasium's classes, and name `make_vec_env`'s `option` for it."""
    if not isinstance(env, gym.Env | gym.vector.VectorEnv):
        raise ValueError(
            f"{wrapper} wraps what gym.make or gym.make_vec returns, not {env!r:.80}: "
            f"for Stable-Baselines3's VecEnv, use make_vec_env(env, n_envs, {option})"
        )


def mixed_scenarios(env: Any) -> tuple[Any, ...]:
    """The scenarios of an environment that plays several. Empty for anything else."""
    scenarios = getattr(WrapperStack.of(env).base, "__dict__", {}).get("scenarios", ())
    return scenarios if isinstance(scenarios, tuple) and len(scenarios) > 1 else ()


def check_unmixed(env: Any, wrapper: str) -> None:
    """Refuse to put the vector form of `wrapper` over copies whose market changes from episode to episode."""
    base = env.unwrapped
    has_copies = isinstance(base, gym.vector.SyncVectorEnv | gym.vector.AsyncVectorEnv)
    if has_copies and any(base.call("has_wrapper_attr", "scenarios")):
        raise ValueError(f"the copies are MixedMarkets, whose market changes: apply {wrapper} to each copy")


def nested_envs(env: Any) -> Iterator[Any]:
    """`env` and all that it wraps, outermost first. Unlike `WrapperStack`, it visits each copy in a `SyncVectorEnv`."""
    yield env
    if isinstance(env, gym.Wrapper | gym.vector.VectorWrapper):
        yield from nested_envs(env.env)
    elif isinstance(env, gym.vector.SyncVectorEnv):
        for copy in env.envs:
            yield from nested_envs(copy)


def is_remote(env: Any) -> bool:
    """Whether `env` is a vector of environments in other processes, which still run."""
    own = getattr(env, "__dict__", {})
    return "processes" in own and not own.get("closed")


def _layer(wrapper: Any, is_batched: bool) -> Layer:
    kind = type(wrapper)
    name = kind.__name__
    if kind.__module__.partition(".")[0] in _LIBRARIES and name in _ROLES:
        role = _ROLES[name]
        if name == "VecNormalize" and not wrapper.norm_obs:
            role = Role.REWARD
    elif kind.step in (gym.ObservationWrapper.step, gym.vector.VectorObservationWrapper.step):
        role = Role.OBSERVATION
    else:
        role = Role.DYNAMICS
    return Layer(name, role, wrapper, is_batched)


def _remote_layers(env: Any) -> list[Layer]:
    """The wrappers in a worker process. Only names are fetched: an object that cannot be pickled would kill it."""
    if not is_remote(env):
        return []
    call = env.env_method if hasattr(env, "env_method") else env.call
    # Gymnasium prints a stack as <Outer<Inner<Base<id>>>>.
    names = re.findall(r"<(\w+)(?=<)", call("__str__")[0])
    names = [name for name in names if name != "VMShareEnv"]
    return [Layer(name, _ROLES.get(name, Role.DYNAMICS), None, False) for name in names]


def _has_limit(layer: Layer) -> bool:
    return isinstance(layer.wrapper, gym.wrappers.TimeLimit) and layer.wrapper.spec is not None
