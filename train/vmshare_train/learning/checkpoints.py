"""Store and load a run's tensors: the policy's weights and the optimizer's moments."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path

import safetensors.torch
import torch
from torch import nn
from torch.optim import Optimizer

from vmshare_train.io.atomic import latest, write_all_or_none
from vmshare_train.io.interrupts import uninterrupted
from vmshare_train.io.sharing import shareable
from vmshare_train.io.storage import json_text
from vmshare_train.learning.finite import first_not_finite
from vmshare_train.learning.run import OPTIMIZER, SETTINGS, WEIGHTS, Run


def save_checkpoint(folder: Path, run: Run, policy: nn.Module, optimizer: Optimizer) -> None:
    """Store all that is needed to play the policy, or to resume its training."""
    with uninterrupted():
        tensors = {OPTIMIZER: _as_bytes(_moments(optimizer)), WEIGHTS: _as_bytes(policy.state_dict())}
        write_all_or_none(folder, {**tensors, SETTINGS: json_text(asdict(run) | {"command": shareable(run.command)})})


def is_finite(policy: nn.Module, optimizer: Optimizer) -> bool:
    return first_not_finite({**policy.state_dict(), **_moments(optimizer)}) is None


def load_weights(folder: Path, policy: nn.Module) -> None:
    tensors = _read_tensors(folder / WEIGHTS)
    try:
        # The fvi network of earlier releases has a critic, which no move depends on.
        policy.load_state_dict({name: tensor for name, tensor in tensors.items() if "network.critic" not in name})
    except RuntimeError:
        raise ValueError(f"{folder / WEIGHTS} does not hold the network that {SETTINGS} describes") from None


def load_optimizer(folder: Path, optimizer: Optimizer) -> None:
    stored = optimizer.state_dict()
    shapes = {str(index): weights.shape for index, weights in enumerate(optimizer.param_groups[0]["params"])}
    for key, tensor in _read_tensors(folder / OPTIMIZER).items():
        index, _, name = key.partition(".")
        if index not in shapes or (name != "step" and tensor.shape != shapes[index]):
            raise ValueError(f"{folder / OPTIMIZER} does not belong to the network that {SETTINGS} describes")
        stored["state"].setdefault(int(index), {})[name] = tensor
    optimizer.load_state_dict(stored)


def _moments(optimizer: Optimizer) -> dict[str, torch.Tensor]:
    state = optimizer.state_dict()["state"]
    return {f"{index}.{name}": value for index, entry in state.items() for name, value in entry.items()}


def _as_bytes(tensors: Mapping[str, torch.Tensor]) -> bytes:
    return safetensors.torch.save({key: tensor.cpu().contiguous() for key, tensor in tensors.items()})


def _read_tensors(path: Path) -> dict[str, torch.Tensor]:
    try:
        tensors = safetensors.torch.load(latest(path).read_bytes())
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    if name := first_not_finite(dict(sorted(tensors.items()))):
        raise ValueError(f"{path} is not finite: {name} holds NaN or infinity")
    return tensors
