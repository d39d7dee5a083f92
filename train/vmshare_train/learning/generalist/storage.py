"""A stored generalist: a folder with its run as JSON and its weights as safetensors. Loading one runs no code."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import safetensors.numpy

from vmshare_env.arrays import Floats
from vmshare_train.io.atomic import latest, write_all_or_none
from vmshare_train.io.storage import json_text
from vmshare_train.learning.generalist.network import layer_shapes
from vmshare_train.learning.run import Run

ANY = "any"  # the id in its run, in place of one market's
SETTINGS = "generalist.json"
WEIGHTS = "generalist.safetensors"


def holds_generalist(folder: Path) -> bool:
    return latest(folder / SETTINGS).is_file()


def save(folder: Path, run: Run, weights: Mapping[str, Floats]) -> None:
    write_all_or_none(folder, {WEIGHTS: safetensors.numpy.save(dict(weights)), SETTINGS: json_text(run)})


def load(folder: Path) -> tuple[Run, dict[str, Floats]]:
    """The run and the weights. Damaged files are refused by name."""
    run = Run.from_file(latest(folder / SETTINGS))
    path = folder / WEIGHTS
    try:
        stored = safetensors.numpy.load(latest(path).read_bytes())
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    shapes: dict[str, tuple[int, ...]] = {}
    for layer, shape in layer_shapes(run.recipe.hyper["hidden"]).items():
        shapes |= {f"{layer}.weight": shape, f"{layer}.bias": shape[:1]}
    if shapes != {name: array.shape for name, array in stored.items()}:
        raise ValueError(f"{path} does not hold the network that {SETTINGS} describes")
    # In a fixed order, since a benchmark's key is a hash of them.
    weights = {name: stored[name].astype(np.float32) for name in shapes}
    for name, array in weights.items():
        if not np.isfinite(array).all():
            raise ValueError(f"{path} is not finite: {name} holds NaN or infinity")
    return run, weights
