"""Refuse networks that hold NaN or infinity: they still choose actions, and would get a score. This needs no torch."""

import sys
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

_DEPTH = 2  # from a function to its model, and on to the model's network


def first_not_finite(tensors: Mapping[str, Any]) -> str | None:
    return next((name for name, tensor in tensors.items() if not tensor.isfinite().all()), None)


def check_finite(agent: Any, depth: int = _DEPTH) -> None:
    """Look at the torch networks and the normalisers that `agent` is, holds or refers to."""
    torch = sys.modules.get("torch")
    if torch is None or isinstance(agent, ModuleType | type):
        return
    if issubclass(type(agent), torch.nn.Module):
        # Not its buffers, where −∞ may be a mask.
        weights = {name: value for name, value in agent.named_parameters() if not torch.nn.parameter.is_lazy(value)}
        if name := first_not_finite(weights):
            raise ValueError(f"its weights are not finite: {name} holds NaN or infinity")
        return
    statistics = getattr(agent, "__dict__", {}).get("obs_rms")
    for part in statistics.values() if isinstance(statistics, dict) else [statistics]:
        if not all(np.isfinite(getattr(part, moment, 0)).all() for moment in ("mean", "var")):
            raise ValueError(f"the statistics of its {type(agent).__name__} are not finite")
    if depth:
        for held in held_by(agent):
            check_finite(held, depth - 1)


def held_by(agent: Any) -> list[Any]:
    """The objects that an object holds, or that a function refers to."""
    if isinstance(agent, MethodType):
        return [agent.__self__]
    if isinstance(agent, partial):
        return [*agent.args, *agent.keywords.values()]
    if not isinstance(agent, FunctionType):
        return list(getattr(agent, "__dict__", {}).values())
    held = [*(agent.__defaults__ or ()), *map(agent.__globals__.get, agent.__code__.co_names)]
    for cell in agent.__closure__ or ():
        with suppress(ValueError):  # a variable that has no value yet
            held.append(cell.cell_contents)
    return held
