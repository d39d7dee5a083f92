"""A stored run: a folder with settings as JSON and weights as safetensors. Loading one runs no code."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from vmshare_train.learning.recipe import Recipe
from vmshare_train.storage import read_json, versions

SETTINGS = "run.json"
WEIGHTS = "policy.safetensors"
OPTIMIZER = "optimizer.safetensors"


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
