"""A batch of episodes under an agent's Gymnasium and vector wrappers, for `rollout` to play."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from vmshare_baselines.protocol.rollout import EpisodeTotals
from vmshare_env import Scenario
from vmshare_env.arrays import Masks
from vmshare_env.checks import needs_extra
from vmshare_env.wrapper_stack import Layer, Role, WrapperStack
from vmshare_train.adapters.wrapped_envs import WrappedEnvs, WrappedStationEnvs

_POINTWISE = {"vmshare_env": ("ScaledObservation", "MarketContext"), "gymnasium": ("NormalizeObservation",)}


@dataclass(frozen=True)
class WrapperSetup:
    """Makes batches under the given wrappers. `width` is the batch's size, if `vec_wrapper` supports only one."""

    wrapper: Callable[[Any], Any] | None = None
    vec_wrapper: Callable[[Any], Any] | None = None
    per_station: bool = False
    width: int | None = None

    def __call__(self, scenario: Scenario, count: int, record: EpisodeTotals, first_episode: int) -> "WrappedBatch":
        kind = WrappedStationEnvs if self.per_station else WrappedEnvs
        episodes = range(first_episode, first_episode + count)
        batch = kind(scenario, self.wrapper, self.markets(scenario) or count, record, episodes)
        return WrappedBatch(batch, self.vec_wrapper)

    def markets(self, scenario: Scenario) -> int | None:
        """How many markets a batch must hold, or None if any number will do."""
        return self.width and self.width // (scenario.stations if self.per_station else 1)

    def example(self, scenario: Scenario) -> "WrappedBatch":
        """A batch whose spaces and wrappers can be inspected. It is not for playing."""
        return self(scenario, 1, EpisodeTotals.empty(scenario, 1), 0)


class WrappedBatch:
    """Wrapped environments under their vector wrappers, if any.

    Running statistics are frozen, so that all episodes are normalised alike and the caller's do not change.
    """

    def __init__(self, batch: WrappedEnvs, vec_wrapper: Callable[[Any], Any] | None) -> None:
        self.count = batch.rows
        self.markets = batch._markets  # noqa: SLF001 (a vector wrapper sees `batch`)
        self._batch = batch
        self._vector = None
        if vec_wrapper:
            with needs_extra("train"):
                from vmshare_train.adapters.sb3.batch_vec_env import BatchVecEnv
            self._vector = vec_wrapper(BatchVecEnv(batch))
        outermost = self._vector or batch
        self.observation_space = outermost.observation_space
        self.action_space = outermost.action_space
        self.layers = WrapperStack.of(self._vector or batch.envs[0]).layers
        layers = [*self.layers, *(layer for env in batch.envs[1:] for layer in WrapperStack.of(env).layers)]
        self._switches = [(layer.wrapper, name) for layer in layers if (name := _update_switch(layer))]

    def reset(self, first_seed: int) -> Any:
        if not self._batch.is_under(self._vector or self._batch.envs[0]):
            raise ValueError("its wrapper returns another environment: it must wrap the one that it is given")
        seed = self._batch.choose_episodes(first_seed)
        with self._frozen():
            if self._vector is None:
                return self._batch.reset(seed)
            self._vector.seed(seed)
            return self._vector.reset()

    def step(self, actions: Any) -> tuple[Any, bool]:
        with self._frozen():
            observations, *_ = (self._vector or self._batch).step(actions)
        return observations, self._batch.has_ended

    def masks(self) -> Masks:
        return np.array(self._vector.env_method("action_masks")) if self._vector else self._batch.masks()

    def as_transforms(self) -> list[Callable[[Any], Any]] | None:
        """The wrappers as functions of a batch of observations, if that is all they are: bare markets are faster."""
        if isinstance(self._batch, WrappedStationEnvs):
            return None
        transforms = []
        for layer in reversed(self.layers):
            if layer.role is Role.OBSERVATION and layer.name == "VecNormalize":
                transforms.append(layer.wrapper.normalize_obs)
            elif layer.role is Role.OBSERVATION and _is_pointwise(layer):
                transforms.append(self._frozen()(layer.wrapper.observation))
            elif layer.role not in (Role.PASSIVE, Role.REWARD):
                return None
        return transforms

    @contextmanager
    def _frozen(self) -> Iterator[None]:
        """Only for the length of a call, since a wrapper may be the caller's own."""
        with ExitStack() as undo:
            for wrapper, name in self._switches:
                undo.callback(setattr, wrapper, name, getattr(wrapper, name))
                setattr(wrapper, name, False)
            yield


def _is_pointwise(layer: Layer) -> bool:
    """Whether the wrapper's `observation` is known to work on a batch, row by row."""
    package = type(layer.wrapper).__module__.partition(".")[0]
    return layer.name in _POINTWISE.get(package, ())


def _update_switch(layer: Layer) -> str | None:
    """The attribute that lets a normalising wrapper update its statistics."""
    if hasattr(type(layer.wrapper), "update_running_mean"):
        return "update_running_mean"
    return "training" if layer.is_batched and "ret_rms" in vars(layer.wrapper) else None
