"""Load a user's own Stable-Baselines3 zip, whichever algorithm saved it."""

import json
import zipfile
from pathlib import Path
from typing import Any

from sb3_contrib import QRDQN, TRPO, MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, DQN, PPO

# A zip does not name its algorithm. Its policy's module tells, or else a setting that only one has.
_BY_MODULE = {"maskable": MaskablePPO, "vmshare": MaskablePPO, "recurrent": RecurrentPPO, "qrdqn": QRDQN, "dqn": DQN}
_BY_SETTING = {"cg_max_steps": TRPO, "clip_range": PPO}


def load_zip(path: Path) -> Any:
    """This unpickles, as Stable-Baselines3 does: load only files that you trust."""
    try:
        with zipfile.ZipFile(path) as archive:
            data = json.loads(archive.read("data"))
        module = data["policy_class"].get("__module__", "")
    except (zipfile.BadZipFile, KeyError, ValueError):
        raise ValueError(f"{path} is not a model saved by Stable-Baselines3") from None
    matches: list[Any] = [algorithm for word, algorithm in _BY_MODULE.items() if word in module]
    matches += [algorithm for setting, algorithm in _BY_SETTING.items() if setting in data]
    algorithm = matches[0] if matches else A2C
    return algorithm.load(path, device="cpu")
