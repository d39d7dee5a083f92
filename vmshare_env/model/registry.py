"""Our ids in Gymnasium's registry, and those that users register over them."""

import importlib

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from vmshare_env.checks import known
from vmshare_env.model.presets import PRESETS

# Stored specs name these entry points, so they stay where they are.
ENTRY_POINT = "vmshare_env._env:VMShareEnv"
VECTOR_ENTRY_POINT = "vmshare_env._vector:VMShareVectorEnv"


def register() -> None:
    for preset in PRESETS:
        gym.register(preset, ENTRY_POINT, vector_entry_point=VECTOR_ENTRY_POINT, kwargs={"preset": preset})


def preset_spec(preset: str) -> EnvSpec:
    """One of our ids as we register it, whatever has been registered under its name since."""
    return EnvSpec(preset, ENTRY_POINT, vector_entry_point=VECTOR_ENTRY_POINT, kwargs={"preset": preset})


def registered_spec(env_id: str) -> EnvSpec:
    """What `gym.make` would make of "Id" or "module:Id"."""
    module, _, name = env_id.rpartition(":")
    if module:
        try:
            importlib.import_module(module)
        except ModuleNotFoundError as error:
            raise ValueError(f"cannot import the module of {env_id!r}: {error}. Is it on PYTHONPATH?") from error
    specs = {key: spec for key, spec in gym.registry.items() if not _comes_with_gymnasium(spec)}
    if name in PRESETS and name not in specs:
        return preset_spec(name)
    known("environment id", [name], specs)
    return specs[name]


def _comes_with_gymnasium(spec: EnvSpec) -> bool:
    module = spec.entry_point if isinstance(spec.entry_point, str) else getattr(spec.entry_point, "__module__", "")
    return str(module).startswith("gymnasium.")
