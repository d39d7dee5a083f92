"""A stored run: a folder with settings as JSON and weights as safetensors. Loading one runs no code."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from stable_baselines3.common.policies import BasePolicy

from vmshare_baselines.agents.agent import Agent, Memory
from vmshare_env.arrays import Array
from vmshare_train.learning.model import build_policy
from vmshare_train.learning.recipe import Recipe
from vmshare_train.storage import read_json, versions, write, write_json

SETTINGS, WEIGHTS, OPTIMIZER = "run.json", "policy.safetensors", "optimizer.safetensors"


@dataclass
class Run:
    """`curve` holds pairs of steps trained and the mean return per episode at that time, exploration included."""

    scenario: dict[str, Any]
    recipe: Recipe
    command: str
    steps: int = 0
    seconds: float = 0.0
    curve: list[tuple[int, float]] = field(default_factory=list)
    versions: dict[str, str] = field(default_factory=versions)

    @classmethod
    def read(cls, folder: Path) -> "Run":
        if not (folder / SETTINGS).is_file():
            raise FileNotFoundError(f"{folder} is not a stored run: it has no {SETTINGS}")
        data = read_json(folder / SETTINGS, *cls.__annotations__)
        data["recipe"] = Recipe(**data["recipe"])
        return cls(**{name: data[name] for name in cls.__annotations__})

    def save(self, folder: Path, policy: BasePolicy) -> None:
        state = policy.optimizer.state_dict()["state"]
        moments = {f"{index}.{name}": value for index, entry in state.items() for name, value in entry.items()}
        for name, tensors in (OPTIMIZER, moments), (WEIGHTS, policy.state_dict()):
            write(
                folder / name, safetensors.torch.save({key: value.cpu().contiguous() for key, value in tensors.items()})
            )
        write_json(folder / SETTINGS, asdict(self))


def load_weights(folder: Path, policy: BasePolicy) -> None:
    try:
        policy.load_state_dict(_tensors(folder / WEIGHTS))
    except RuntimeError:
        raise ValueError(f"{folder / WEIGHTS} does not hold the network that {SETTINGS} describes") from None


def load_optimizer(folder: Path, policy: BasePolicy) -> None:
    stored = policy.optimizer.state_dict()
    for key, tensor in _tensors(folder / OPTIMIZER).items():
        index, name = key.split(".")
        stored["state"].setdefault(int(index), {})[name] = tensor
    policy.optimizer.load_state_dict(stored)


def _tensors(path: Path) -> dict[str, torch.Tensor]:
    try:
        return safetensors.torch.load(path.read_bytes())
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is damaged: {error}") from None


class StoredPolicy(Agent):
    """A stored run as an agent. It always takes its most likely action, and masks illegal ones itself."""

    def __init__(self, folder: Path, env: Any) -> None:
        super().__init__(env)
        self._run = Run.read(folder)
        needs = ["lookahead"] if self._run.recipe.network == "station" else ["lookahead", "stations", "actions"]
        scenario = self._scenario
        offered = {"lookahead": scenario.lookahead, "stations": scenario.stations, "actions": scenario.actions.name}
        for name in needs:
            if (trained := self._run.scenario[name]) != offered[name]:
                raise ValueError(f"the policy in {folder} needs {name}={trained}, not {offered[name]}")
        with torch.random.fork_rng(devices=[]):
            self._policy = build_policy(self._run.recipe, scenario)
        load_weights(folder, self._policy)

    def _decide(self, rows: Array, memory: Memory) -> tuple[Array, Memory]:
        earlier = (
            memory[0]
            if memory
            else np.zeros((len(rows), self._run.recipe.hyper["history"], *rows.shape[1:]), np.float32)
        )
        frames = np.concatenate([earlier[:, 1:], rows[:, None]], axis=1)
        actions, recipe = self._scenario.actions, self._run.recipe
        masks = (
            {"action_masks": actions.masks(rows[..., 0])}
            if (recipe.algorithm, recipe.network) == ("ppo", "mlp")
            else {}
        )
        with torch.no_grad():
            chosen = self._policy._predict(torch.from_numpy(frames.reshape(len(rows), -1)), deterministic=True, **masks)
        return actions.decode(chosen.numpy(), len(rows)), (frames,)
