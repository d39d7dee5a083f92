"""The wrappers around an environment, and what each can change. Libraries' wrappers are known by name, unimported."""

import json
import re
from collections.abc import Iterator
from enum import Enum
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import gymnasium as gym

from vmshare_env.checks import whole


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
        "FlattenObservation MarketContext VectorMarketContext"
    ),
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
# The classes whose `step` and `reset` leave the market as it is, and the packages whose environments and vectors do.
_PLAIN_WRAPPERS = (gym.Wrapper, gym.ObservationWrapper, gym.vector.VectorWrapper, gym.vector.VectorObservationWrapper)
_PLAIN_PACKAGES = ("vmshare_env", "vmshare_train", "gymnasium", "stable_baselines3", "pettingzoo")
_PLAYING = ("step", "step_async", "step_wait", "reset")
_IDENTITIES: WeakKeyDictionary[Any, str] = WeakKeyDictionary()  # `Observation(envs, ...)` asks at every step


class Layer(NamedTuple):
    """One wrapper of a stack."""

    name: str
    role: Role
    wrapper: Any  # None for one in another process
    is_batched: bool


class WrapperStack(NamedTuple):
    """The wrappers of an environment, or of one copy in a vector, and what they wrap."""

    layers: list[Layer]  # the outermost first
    base: Any  # what is under them; where that is in another process, the vector that talks to it
    own_code: tuple[str, ...] = ()  # the wrappers and subclasses that may change the market by their `step` or `reset`
    copy: int = 0  # its place in a vector in other processes

    @classmethod
    def of(cls, env: Any) -> "WrapperStack":
        """In a vector, the first copy stands for all."""
        return cls.of_copies(env)[0]

    @classmethod
    def of_copies(cls, env: Any) -> list["WrapperStack"]:
        # Not `hasattr`: a `VecEnv` wrapper answers for all that it wraps.
        own = getattr(env, "__dict__", {})
        is_gymnasium = isinstance(env, gym.Wrapper | gym.vector.VectorWrapper)
        if is_gymnasium or own.get("venv") is not None:
            layers = [_layer(env, is_batched=not isinstance(env, gym.Wrapper))]
            stacks = cls.of_copies(env.env if is_gymnasium else own["venv"])
            is_plain = _is_known(type(env)) or _has_plain_methods(env)
        else:
            layers = []
            stacks = _stacks_under(env)
            is_plain = all(_package(getattr(env, name)) in _PLAIN_PACKAGES for name in _PLAYING if hasattr(env, name))
        code = () if is_plain else (type(env).__name__,)
        return [stack._replace(layers=layers + stack.layers, own_code=code + stack.own_code) for stack in stacks]

    def named(self, *roles: Role) -> list[str]:
        """The names of the wrappers that have one of `roles`."""
        return [layer.name for layer in self.layers if layer.role in roles]

    def observation_changers(self) -> list[str]:
        """The wrappers, and options of `make_vec_env`, by which observations are not the raw ones."""
        options = [f"{name}=True" for name in ("scaled", "context") if self._own.get(name) is True]
        return [name for name in self.named(Role.OBSERVATION) if name != "FlattenObservation"] + options

    def learning_aids(self) -> list[str]:
        """The wrappers and options that change a learner's observations, rewards or masks."""
        shaping = ["shaping"] * (self._own.get("shaping") is not None)
        return self.observation_changers() + self.named(Role.REWARD) + shaping + self.maskers()

    def maskers(self) -> list[str]:
        """The wrappers that give masks of their own."""
        return [layer.name for layer in self.layers if hasattr(type(layer.wrapper), "action_masks")]

    def step_limit(self) -> int | None:
        """The steps after which a time limit truncates episodes, or None. The horizon does not count as one."""
        # Over an environment without a spec, a `TimeLimit` shows its limit nowhere else.
        name = "_max_episode_steps"
        limits = [getattr(layer.wrapper, "__dict__", {}).get(name) for layer in self.layers]
        if any(layer.name == "TimeLimit" and layer.wrapper is None for layer in self.layers):
            if not all(_call(self.base, "has_wrapper_attr", name)):  # asking a copy for what it lacks would kill it
                raise ValueError("the vector's copies differ in their time limits: give one at a time")
            limits.append(self.base.get_attr(name)[self.copy])
        for markets in self._own["_mix"].groups if "_mix" in self._own else [self._own.get("markets")]:
            if markets and markets.last_step < markets.scenario.steps:
                limits.append(markets.last_step)
        return min(filter(None, limits), default=None)

    @property
    def _own(self) -> dict[str, Any]:
        return getattr(self.base, "__dict__", {})


def time_limit(max_episode_steps: Any) -> int | None:
    """Gymnasium's argument as a number of steps. Its -1 means no limit."""
    if max_episode_steps is None or max_episode_steps == -1:
        return None
    return whole("max_episode_steps", max_episode_steps, 1)


def scenarios_in(env: Any) -> tuple[Any, ...]:
    """The different scenarios that an environment, or its copies, play. What is no environment stands for itself."""
    if mixed := mixed_scenarios(env):
        return mixed
    if not hasattr(env, "get_attr"):
        env = getattr(env, "unwrapped", env)
    if not hasattr(env, "get_attr"):
        return (getattr(env, "scenario", env),)
    scenarios = dict.fromkeys(env.get_attr("scenario"))
    return tuple({_identity(one): one for one in scenarios}.values() if len(scenarios) > 1 else scenarios)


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
    transforms = kind.step in (gym.ObservationWrapper.step, gym.vector.VectorObservationWrapper.step)
    role = Role.OBSERVATION if transforms else Role.DYNAMICS
    if _is_known(kind):
        role = Role.REWARD if name == "VecNormalize" and not wrapper.norm_obs else _ROLES[name]
    return Layer(name, role, wrapper, is_batched)


def _stacks_under(env: Any) -> list[WrapperStack]:
    """The stacks in a vector or under a PettingZoo wrapper. Anything else is a base."""
    own = getattr(env, "__dict__", {})
    if own.get("envs"):
        return [stack for copy in own["envs"] for stack in WrapperStack.of_copies(copy)]
    if "pettingzoo" in map(_package, type(env).__mro__) and (inner := own.get("env", own.get("aec_env"))):
        return WrapperStack.of_copies(inner)
    if not is_remote(env):
        return [WrapperStack([], env)]
    # Only names are fetched: an object that cannot be pickled would kill its worker.
    stacks = []
    for copy, text in enumerate(_call(env, "__str__")):
        # Gymnasium prints a stack as <Outer<Inner<Base<id>>>> or <Outer<Inner<Base instance>>>.
        *names, base = re.findall(r"<(\w+)(?=<| instance>)", text) or [text]
        layers = [Layer(name, _ROLES.get(name, Role.DYNAMICS), None, False) for name in names]
        own_code = tuple(name for name in (*names, base) if name not in (*_ROLES, "VMShareEnv"))
        stacks.append(WrapperStack(layers, env, own_code, copy))
    return stacks


def _call(vector: Any, *method_and_arguments: str) -> Any:
    return (vector.env_method if hasattr(vector, "env_method") else vector.call)(*method_and_arguments)


def _is_known(kind: type) -> bool:
    return _package(kind) in _LIBRARIES and kind.__name__ in _ROLES


def _has_plain_methods(wrapper: Any) -> bool:
    return all(
        getattr(getattr(wrapper, name), "__func__", None) in [getattr(kind, name) for kind in _PLAIN_WRAPPERS]
        for name in ("step", "reset")
    )


def _package(code: Any) -> str:
    return str(getattr(code, "__module__", "")).partition(".")[0]


def _identity(scenario: Any) -> str:
    """Equal for scenarios of the same settings. A user's functions count by what they do."""
    if scenario not in _IDENTITIES:
        functions = ["demand"] * scenario.demand.is_user_code + ["auction"] * bool(scenario.own_auction)
        parts = scenario.preset, scenario.json_settings(leave_out=functions), scenario.last_digest
        _IDENTITIES[scenario] = json.dumps(parts, sort_keys=True, default=str)
    return _IDENTITIES[scenario]
