"""Experiments: training, fair comparisons and their reports. Only what trains or loads a network needs torch."""

import importlib as _importlib
import typing as _typing

from vmshare_env.checks import needs_extra as _needs_extra
from vmshare_train.adapters.wrapped import Wrapped
from vmshare_train.api.audit import audit
from vmshare_train.api.benchmark import benchmark
from vmshare_train.api.ceiling import ceiling
from vmshare_train.api.compare import compare
from vmshare_train.api.controller import Controller
from vmshare_train.api.paper import paper
from vmshare_train.api.score import score
from vmshare_train.api.size import size
from vmshare_train.api.train import train
from vmshare_train.api.train_generalist import train_generalist
from vmshare_train.api.vec_env import make_vec_env
from vmshare_train.benchmarking.suites import suite
from vmshare_train.learning.shipped import load_policy, pretrained
from vmshare_train.playback.record import record
from vmshare_train.playback.watch import watch

# `ScoreCallback` and `StationPolicy` are public too, but left out so that `import *` works without torch.
__all__ = [
    "Controller",
    "Wrapped",
    "audit",
    "benchmark",
    "ceiling",
    "compare",
    "load_policy",
    "make_vec_env",
    "paper",
    "pretrained",
    "record",
    "score",
    "size",
    "suite",
    "train",
    "train_generalist",
    "watch",
]
_NEED_TORCH = {"ScoreCallback": "api.callback", "StationPolicy": "learning.station.policy"}

if _typing.TYPE_CHECKING:
    from vmshare_train.api.callback import ScoreCallback as ScoreCallback
    from vmshare_train.learning.station.policy import StationPolicy as StationPolicy
else:

    def __getattr__(name: str) -> type:
        if name not in _NEED_TORCH:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        with _needs_extra("train"):
            return getattr(_importlib.import_module(f"{__name__}.{_NEED_TORCH[name]}"), name)
