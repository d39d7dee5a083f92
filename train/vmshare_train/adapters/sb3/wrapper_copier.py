"""Copy the wrappers of a training environment onto another, with their statistics, and leave the originals alone."""

import io
import pickle
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import cloudpickle
from gymnasium.envs.registration import EnvSpec
from stable_baselines3.common.vec_env import VecEnv, VecFrameStack, VecNormalize

from vmshare_env import Demand, Scenario
from vmshare_env.wrapper_stack import Layer, Role
from vmshare_env.wrappers import ScaledObservation, Scaling

_SHARED = (type, ModuleType, EnvSpec, Scenario, Demand)  # these never change in play
_LINKS = ("env", "venv", "class_attributes", "_cached_spec")


def is_needed(layer: Layer) -> bool:
    """Whether evaluation needs this wrapper. Shaping is left out, since it would read the test's future."""
    return layer.role in (Role.OBSERVATION, Role.DYNAMICS) or layer.name == "NormalizeReward"


def fits_any_width(layer: Layer) -> bool:
    """Whether a copy of this vector wrapper works for any number of environments. Others may hold a row for each."""
    return type(layer.wrapper) in (VecNormalize, VecFrameStack)


class WrapperCopier:
    """A function that wraps an environment in copies of the needed `layers`, which are given outermost first.

    A wrapper's functions may refer to the environment or to each other, as in `lambda o: f(env.unwrapped)`.
    In a copy they refer to the new ones.
    """

    def __init__(self, layers: Sequence[Layer], base: Any) -> None:
        self._layers = list(reversed(layers))
        originals = [base, getattr(base, "markets", base), *(layer.wrapper for layer in self._layers)]
        contents = [_contents(layer) for layer in self._layers]
        data = io.BytesIO()
        pickler = _ReferencePickler(data, originals)
        try:
            pickler.dump(contents)
        except Exception as error:
            names = ", ".join(layer.name for layer in layers if is_needed(layer))
            raise ValueError(
                f"its training wrappers ({names}) cannot be copied ({error}): give them as Wrapped(model, wrapper)"
            ) from None
        self._data = data.getvalue()
        self._shared = pickler.shared

    def __call__(self, env: Any) -> Any:
        copies = [env, getattr(env, "markets", env)]
        for layer in self._layers:
            # A layer that is left out is stood in for by the one beneath it.
            beneath = copies[-1] if len(copies) > 2 else env
            copies.append(object.__new__(type(layer.wrapper)) if is_needed(layer) else beneath)
        contents = _ReferenceUnpickler(io.BytesIO(self._data), [*copies, *self._shared]).load()
        for layer, copy, content in zip(self._layers, copies[2:], contents, strict=True):
            if is_needed(layer):
                vars(copy).update(content)
                _attach(copy, layer.wrapper, env)
                env = copy
        return env


def _contents(layer: Layer) -> dict[str, Any]:
    if not is_needed(layer):
        return {}
    return {name: value for name, value in vars(layer.wrapper).items() if name not in _LINKS}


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


class _ReferencePickler(cloudpickle.Pickler):
    """Writes a number in place of each of `originals`, and of each object that is `shared`, numbered after them."""

    def __init__(self, file: io.BytesIO, originals: list[Any]) -> None:
        super().__init__(file)
        self._numbers = {id(original): n for n, original in reversed(list(enumerate(originals)))}
        self._first_shared = len(originals)
        self.shared: list[Any] = []

    def persistent_id(self, value: Any) -> int | None:
        if id(value) not in self._numbers and isinstance(value, _SHARED):
            self._numbers[id(value)] = self._first_shared + len(self.shared)
            self.shared.append(value)
        return self._numbers.get(id(value))


class _ReferenceUnpickler(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, numbered: list[Any]) -> None:
        super().__init__(file)
        self._numbered = numbered

    def persistent_load(self, number: int) -> Any:
        return self._numbered[number]
