"""What lies under a wrapper."""

from collections.abc import Iterator
from typing import Any

import gymnasium as gym
from gymnasium.vector import SyncVectorEnv, VectorEnv, VectorWrapper


def check_gymnasium(env: Any, wrapper: str, option: str) -> None:
    if not isinstance(env, gym.Env | VectorEnv):
        raise ValueError(
            f"{wrapper} wraps what gym.make or gym.make_vec returns, not {env!r:.80}: "
            f"for Stable-Baselines3's VecEnv, use make_vec_env(env, n_envs, {option})"
        )


def layers(env: Any) -> Iterator[Any]:
    """`env` and all that it wraps, outermost first, also inside a `SyncVectorEnv`."""
    yield env
    if isinstance(env, gym.Wrapper | VectorWrapper):
        yield from layers(env.env)
    elif isinstance(env, SyncVectorEnv):
        for copy in env.envs:
            yield from layers(copy)
