"""Copy a training's wrappers, with their statistics, onto a batch of test episodes, and leave the originals alone."""

import io
import pickle
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any

import cloudpickle
import gymnasium as gym
from gymnasium.envs.registration import EnvSpec
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecFrameStack, VecNormalize
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from vmshare_env import Demand, Scenario
from vmshare_env.arrays import Masks
from vmshare_env.wrapper_stack import Layer, Role
from vmshare_env.wrappers import ScaledObservation, Scaling
from vmshare_train.play.acting import rows_of


class BatchVecEnv(DummyVecEnv):
    """It plays one episode in each of the `WrappedEnvs`, and never starts another. A row may be a station."""

    def __init__(self, batch: Any) -> None:
        self._batch = batch
        self.scenario = batch.scenario
        self.envs = batch.envs
        VecEnv.__init__(self, batch.count, batch.observation_space, batch.action_space)

    def reset(self) -> Any:
        return self._batch.reset(self._seeds[0] or 0)

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, infos = self._batch.step(self.actions)
        for n in ended.nonzero()[0]:
            infos[n]["terminal_observation"] = rows_of(observations, n)
        return observations, rewards, ended, infos

    def action_masks(self) -> Masks:
        return self._batch.masks()

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        read = getattr if self._batch.per_station else lambda env, name: env.get_wrapper_attr(name)
        return [read(env, attr_name) for env in self._get_target_envs(indices)]

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        if method_name == "action_masks":
            return list(self.action_masks()[list(self._get_indices(indices))])
        return [method(*args, **kwargs) for method in self.get_attr(method_name, indices)]

    def _get_target_envs(self, indices: VecEnvIndices) -> list[gym.Env[Any, Any]]:
        return [self.envs[row * len(self.envs) // self.num_envs] for row in self._get_indices(indices)]


_SHARED = (type, ModuleType, EnvSpec, Scenario, Demand)  # these never change in play
_LINKS = ("env", "venv", "class_attributes", "_cached_spec")


def is_needed(layer: Layer) -> bool:
    """Whether evaluation needs this wrapper. Shaping is left out, since it would read the test's future."""
    return layer.role in (Role.OBSERVATION, Role.DYNAMICS) or layer.name == "NormalizeReward"


def fits_any_width(layer: Layer) -> bool:
    """Whether a copy of this vector wrapper works for any number of environments. Others may hold a row for each."""
    return type(layer.wrapper) in (VecNormalize, VecFrameStack)


@dataclass(eq=False)
class WrapperCopier:
    """A function that wraps an environment in copies of the needed `layers`, which are given outermost first.

    A wrapper's functions may refer to the environment or to each other, as in `lambda o: f(env.unwrapped)`.
    In a copy they refer to the new ones: the pickle holds each by its id, which is looked up when it is loaded.
    """

    layers: Sequence[Layer]
    base: Any

    def __call__(self, env: Any) -> Any:
        data, shared = self._pickled
        by_id = shared | {id(_markets(self.base)): _markets(env), id(self.base): env}
        top = env
        for layer in reversed(self.layers):
            # A layer that is left out is stood in for by the one beneath it.
            top = object.__new__(type(layer.wrapper)) if is_needed(layer) else top
            by_id[id(layer.wrapper)] = top

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, key: int) -> Any:
                return by_id[key]

        needed = filter(is_needed, reversed(self.layers))
        for layer, content in zip(needed, Unpickler(io.BytesIO(data)).load(), strict=True):
            copy = by_id[id(layer.wrapper)]
            vars(copy).update(content)
            _attach(copy, layer.wrapper, env)
            env = copy
        return env

    @cached_property
    def _pickled(self) -> tuple[bytes, dict[int, Any]]:
        """The wrappers' attributes, and what they share. Lazy, so those that the user replaces need not be copyable."""
        by_id = {id(one): one for one in (self.base, _markets(self.base), *(layer.wrapper for layer in self.layers))}

        class Pickler(cloudpickle.Pickler):
            def persistent_id(self, value: Any) -> int | None:
                if isinstance(value, _SHARED):
                    by_id[id(value)] = value
                return id(value) if id(value) in by_id else None

        needed = list(filter(is_needed, self.layers))
        data = io.BytesIO()
        try:
            Pickler(data).dump([_contents(layer.wrapper) for layer in reversed(needed)])
        except Exception as error:
            cause = f"its training wrappers ({', '.join(layer.name for layer in needed)}) cannot be copied ({error})"
            raise ValueError(f"{cause}: give them as Wrapped(model, wrapper)") from None
        return data.getvalue(), by_id


def _markets(env: Any) -> Any:
    return getattr(env, "markets", env)


def _contents(wrapper: Any) -> dict[str, Any]:
    return {name: value for name, value in vars(wrapper).items() if name not in _LINKS}


def _attach(copy: Any, original: Any, inner: Any) -> None:
    """Make `inner` the environment that the copied wrapper wraps."""
    if not isinstance(copy, VecEnv):
        # A wrapper may have written its space into the environment beneath it, as `TimeFeatureWrapper` does.
        vars(copy).update(env=inner, _cached_spec=None, _observation_space=original.observation_space)
        if isinstance(copy, ScaledObservation):
            copy.scaling = Scaling(inner)  # each market has its own scales, as for a zip
    elif type(copy) is VecFrameStack:
        frames = original.stacked_obs
        parts = getattr(frames, "sub_stacked_observations", None)
        order = {key: _order(part) for key, part in parts.items()} if parts else _order(frames)
        VecFrameStack.__init__(copy, inner, frames.n_stack, order)
    elif type(copy) is VecNormalize:
        vars(copy).update(venv=None)
        copy.set_venv(inner)
    else:
        vars(copy).update(venv=inner, class_attributes=vars(original).get("class_attributes", {}))


def _order(frames: Any) -> str:
    return "first" if frames.channels_first else "last"
