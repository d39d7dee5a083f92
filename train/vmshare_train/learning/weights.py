"""Store and load a run's tensors: the policy's weights and the optimizer's moments."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path

import safetensors.torch
import torch
from stable_baselines3.common.policies import BasePolicy

from vmshare_train.learning.run import OPTIMIZER, SETTINGS, WEIGHTS, Run
from vmshare_train.storage import write, write_json


def save_checkpoint(folder: Path, run: Run, policy: BasePolicy) -> None:
    """Store all that is needed to play the policy, or to resume its training."""
    state = policy.optimizer.state_dict()["state"]
    moments = {f"{index}.{name}": value for index, entry in state.items() for name, value in entry.items()}
    _write_tensors(folder / OPTIMIZER, moments)
    _write_tensors(folder / WEIGHTS, policy.state_dict())
    write_json(folder / SETTINGS, asdict(run))


def load_weights(folder: Path, policy: BasePolicy) -> None:
    try:
        policy.load_state_dict(_read_tensors(folder / WEIGHTS))
    except RuntimeError:
        raise ValueError(f"{folder / WEIGHTS} does not hold the network that {SETTINGS} describes") from None


def load_optimizer(folder: Path, policy: BasePolicy) -> None:
    stored = policy.optimizer.state_dict()
    for key, tensor in _read_tensors(folder / OPTIMIZER).items():
        index, name = key.split(".")
        stored["state"].setdefault(int(index), {})[name] = tensor
    policy.optimizer.load_state_dict(stored)


def _write_tensors(path: Path, tensors: Mapping[str, torch.Tensor]) -> None:
    storable = {key: tensor.cpu().contiguous() for key, tensor in tensors.items()}
    write(path, safetensors.torch.save(storable))


def _read_tensors(path: Path) -> dict[str, torch.Tensor]:
    try:
        return safetensors.torch.load(path.read_bytes())
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is damaged: {error}") from None
