"""Experiments: training, fair comparisons and their reports. Only what trains or loads a network needs torch."""

import importlib as _importlib
import typing as _typing

from vmshare_env.checks import needs_extra as _needs_extra
from vmshare_train.evaluate.score import score
from vmshare_train.evaluate.suites import suite
from vmshare_train.learn.make_vec_env import make_vec_env
from vmshare_train.learn.shipped import load_policy, pretrained
from vmshare_train.learn.train import train
from vmshare_train.learn.train_generalist import train_generalist
from vmshare_train.play.controller import Controller
from vmshare_train.play.playback import record, watch
from vmshare_train.play.wrapped import Wrapped
from vmshare_train.studies.audit import audit
from vmshare_train.studies.benchmark import benchmark
from vmshare_train.studies.ceiling import ceiling
from vmshare_train.studies.compare import compare
from vmshare_train.studies.paper import paper
from vmshare_train.studies.size import size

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
_NEED_TORCH = {"ScoreCallback": "evaluate.callback", "StationPolicy": "learn.station_policy"}

if _typing.TYPE_CHECKING:
    from vmshare_train.evaluate.callback import ScoreCallback as ScoreCallback
    from vmshare_train.learn.station_policy import StationPolicy as StationPolicy
else:

    def __getattr__(name: str) -> type:
        if name not in _NEED_TORCH:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        with _needs_extra("train"):
            return getattr(_importlib.import_module(f"{__name__}.{_NEED_TORCH[name]}"), name)
