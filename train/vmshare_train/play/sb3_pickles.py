"""Unpickle what Stable-Baselines3 saves through a list of allowed classes, so that loading runs no code.

A pickle can call each with any arguments, and set any attributes of the result. So none may open a file, import a
module or call what a text names. Optimizers and schedules are not here, since play needs none.
"""

import importlib
import io
import pickle
import sys
from collections import OrderedDict, deque
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from gymnasium import spaces
from sb3_contrib import ARS, QRDQN, TQC, CrossQ, MaskablePPO, RecurrentPPO
from stable_baselines3 import DQN, PPO, SAC, TD3
from stable_baselines3.common.running_mean_std import RunningMeanStd
from stable_baselines3.common.torch_layers import CombinedExtractor, FlattenExtractor, NatureCNN
from stable_baselines3.common.vec_env import VecNormalize
from torch import nn

from vmshare_env import Demand, Scenario, _built  # noqa: PLC2701
from vmshare_env.auctions import icat, opa, puff, uniform
from vmshare_env.compat import first_release
from vmshare_env.demand.bid_laws import Quantiles
from vmshare_env.demand.generated import UserDistribution
from vmshare_env.demand.recorded import BidTables, Trace
from vmshare_env.demand.sessions import Sessions
from vmshare_env.demand.synthetic import City, Disrupted, Residents, Ring, Road
from vmshare_env.kernel.draws import Convoys, Ranges
from vmshare_train.learn.station_policy import FirstStationPolicy, StationPolicy

# NumPy pickles through private functions, whose modules differ between its versions.
_GENERATOR = np.random.default_rng(0)
_SAMPLES = np.zeros(1), np.float32(0), _GENERATOR, _GENERATOR.bit_generator, np.random.SeedSequence(0)
_NUMPY = [sample.__reduce_ex__(protocol)[0] for sample in _SAMPLES for protocol in (4, 5)]

DATA = (
    *(dict, list, tuple, set, frozenset, range, deque, OrderedDict),
    *(np.ndarray, np.dtype, np.random.PCG64, np.random.SeedSequence, *_NUMPY),
    *(spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary, spaces.Dict, spaces.Tuple),
)
NORMALIZER = (*DATA, VecNormalize, RunningMeanStd)

_ALGORITHMS = PPO, DQN, SAC, TD3, ARS, QRDQN, TQC, CrossQ, MaskablePPO, RecurrentPPO
POLICY_CLASS = (
    *(policy for algorithm in _ALGORITHMS for policy in algorithm.policy_aliases.values()),
    *(StationPolicy, FirstStationPolicy),
)

_ACTIVATIONS = nn.Identity, *(getattr(nn, name) for name in nn.modules.activation.__all__)
# Released zips of `StationPolicy` hold its scenario.
_SCENARIO = (
    *(Scenario, Demand, Residents, Ring, City, Road, BidTables, Trace, Sessions, Disrupted),
    *(_built, UserDistribution, Quantiles, Ranges, Convoys, icat, opa, puff, uniform),
    *first_release.CLASSES.values(),
)
POLICY_KWARGS = (
    *(*DATA, *_ACTIVATIONS, FlattenExtractor, CombinedExtractor, NatureCNN),
    *(kind for kind in _SCENARIO if kind is not first_release.StandIn),
)


_OUR_PACKAGES = ("vmshare_env", "vmshare_baselines", "vmshare_train")
_SCENARIOS: Any = Scenario, first_release.CLASSES["Scenario"]
_TRUST = "if you trust the file, give Wrapped(path, trusted=True) or --trust"


def unpickled(data: bytes, allowed: Collection[Any] | None, foreign_python: str | None = None) -> Any:
    """The value of a pickle. What cannot be loaded becomes an `Unavailable`, which does no harm unless play needs it.

    Args:
        data: the pickle.
        allowed: the classes and functions that it may name, or None if it is trusted.
        foreign_python: the version of Python that saved it, if that is not ours.
    """
    unpickler = _Unpickler(data, allowed, foreign_python)
    try:
        value = unpickler.load()
    except Exception as error:  # bytes that are no pickle fail in any way
        reasons = [f"it needs {stand_in.reason}" for stand_in in unpickler.stand_ins]
        raise ValueError(next(iter(reasons), f"it is damaged or unsafe: {error}")) from error
    for stand_in in unpickler.stand_ins:
        stand_in.is_loading = False
    if isinstance(value, dict) and isinstance(value.get("env"), Unavailable) and unpickler.scenarios:
        value["env"] = unpickler.scenarios[0]  # the first release pickled a policy's whole environment
    return value


def check_available(value: Any) -> None:
    """Refuse a value that is an `Unavailable`, or a container of one."""
    if issubclass(value if isinstance(value, type) else type(value), Unavailable):
        raise ValueError(f"it needs {value.reason}")
    if isinstance(value, Collection) and not isinstance(value, str | bytes | np.ndarray):
        for part in value.values() if isinstance(value, Mapping) else value:
            check_available(part)


def check_policy_env(env: Any) -> None:
    """Refuse the stored `env` of a policy if building it would import a module or read a file."""
    if isinstance(env, str) and ":" in env:
        raise ValueError(f"it imports the environment {env!r}: {_TRUST}")
    if isinstance(env, dict):
        _check_scenario(env)


def _check_scenario(state: Any) -> None:
    """A stored scenario holds its bids, and never their file. Anything but a plain dict could hide one."""
    settings = state.get("settings") if type(state) is dict else None
    demand = settings.get("demand") if type(settings) is dict else ()
    if demand is None or isinstance(demand, Demand):
        return
    bids = demand.get("bids", ()) if type(demand) is dict else None
    if not (isinstance(bids, Quantiles | dict) or np.asarray(bids).dtype.kind in "iuf"):
        raise ValueError(f"its scenario may read a file ({demand!r:.80}): {_TRUST}")


class Unavailable:
    """Stands in for a class, a function or their results. It takes all that pickle does to it, and fails when used."""

    reason = ""
    is_loading = True

    def __init__(self, *arguments: Any, **keywords: Any) -> None:
        self()

    def __call__(self, *arguments: Any, **keywords: Any) -> "Unavailable":
        if not self.is_loading:
            raise ValueError(f"it needs {self.reason}")
        return self

    __getattr__ = __setstate__ = __setitem__ = __call__


# The unpickler that is written in Python, since the compiled one cannot check the state that it sets.
class _Unpickler(pickle._Unpickler):  # noqa: SLF001
    def __init__(self, data: bytes, allowed: Collection[Any] | None, foreign_python: str | None) -> None:
        super().__init__(io.BytesIO(data))
        self._allowed = None if allowed is None else set(map(id, allowed))
        self._foreign_python = foreign_python
        self.stand_ins: list[type[Unavailable]] = []
        self.scenarios: list[Scenario] = []

    def find_class(self, module: str, name: str) -> Any:
        # cloudpickle's helpers rebuild code from its bytecode, which crashes any other version of Python.
        is_code = module.partition(".")[0] == "cloudpickle"
        if is_code and self._foreign_python:
            version = f"Python {self._foreign_python}"
            return self._stand_in(f"code that was pickled by {version}: play it under {version}")
        if self._allowed is None:
            try:
                return super().find_class(module, name)
            except (ImportError, AttributeError) as error:
                return self._stand_in(f"{module}.{name} ({error}): install it, or put it on PYTHONPATH")
        if id(found := self._loaded(module, name)) in self._allowed:
            return found
        what = f"code that is pickled in it ({module}.{name})" if is_code else f"{module}.{name}, which may run code"
        return self._stand_in(f"{what}: {_TRUST}")

    def _loaded(self, module: str, name: str) -> Any:
        """What a name means. An import alone runs code, so only our own modules are imported, by any release's name."""
        if module.partition(".")[0] in _OUR_PACKAGES and not module.endswith("__"):
            with suppress(ImportError):
                return getattr(importlib.import_module(module), name, None)
        # NumPy 2 renamed `core`.
        for one in module.replace("numpy.core", "numpy._core"), module.replace("numpy._core", "numpy.core"):
            if found := getattr(sys.modules.get(one), "__dict__", {}).get(name):
                return found
        return None

    def _stand_in(self, reason: str) -> type[Unavailable]:
        self.stand_ins.append(type("Unavailable", (Unavailable,), {"reason": reason}))
        return self.stand_ins[-1]

    def load_build(self) -> None:
        target, state = self.stack[-2:]  # type: ignore[attr-defined]
        if self._allowed is not None:
            # The second of a pair is set by `setattr`, which could turn one class's instance into another's.
            has_slots = isinstance(state, tuple) and len(state) == 2 and not hasattr(target, "__setstate__")
            if has_slots or id(target) in self._allowed:
                raise pickle.UnpicklingError("it would change a class")
            if isinstance(target, _SCENARIOS):
                _check_scenario(state)
        super().load_build()  # type: ignore[misc]
        if isinstance(target, Scenario):
            self.scenarios.append(target)

    dispatch = pickle._Unpickler.dispatch | {pickle.BUILD[0]: load_build}  # type: ignore[assignment]  # noqa: SLF001
