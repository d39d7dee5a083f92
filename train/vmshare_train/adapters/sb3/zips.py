"""Load a user's own Stable-Baselines3 zip, whichever algorithm saved it."""

import pickle
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

import torch
from sb3_contrib import ARS, QRDQN, TQC, TRPO, CrossQ, MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, DDPG, DQN, PPO, SAC, TD3
from stable_baselines3.common.save_util import load_from_zip_file
from stable_baselines3.common.vec_env import VecNormalize

from vmshare_train.io.schema import reporting_damage_in
from vmshare_train.learning.finite import check_finite

STATISTICS = "vecnormalize.pkl"

# A zip does not name its algorithm. Its policy's class tells, and where some share one, a setting does.
_BY_POLICY: tuple[Any, ...] = (MaskablePPO, RecurrentPPO, QRDQN, DQN, CrossQ, TQC, SAC, TD3, ARS)
_BY_SETTING = {"cg_max_steps": TRPO, "clip_range": PPO}


def load_zip(path: Path) -> Any:
    """This unpickles, as Stable-Baselines3 does: load only files that you trust."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    try:
        data = load_from_zip_file(path, device="cpu")[0] if zipfile.is_zipfile(path) else None
    except (ValueError, RuntimeError, EOFError, pickle.UnpicklingError, zlib.error) as error:
        raise ValueError(f"{path} is damaged: {error}") from error
    if not data or not isinstance(data.get("policy_class"), type):
        raise ValueError(f"{path} is not a model saved by Stable-Baselines3")
    # With no seed, loading reseeds nothing; and a model that only plays needs no replay buffer.
    unneeded: dict[str, Any] = {"seed": None}
    if "buffer_size" in data:
        unneeded |= {"buffer_size": 1, "replay_buffer_class": None, "replay_buffer_kwargs": {}}
    with torch.random.fork_rng(devices=[]):
        model = _algorithm(data).load(path, device="cpu", **unneeded)
    with reporting_damage_in(path):
        check_finite(model)
    model.vmshare_zip = path
    return model


def statistics_beside(path: Path) -> tuple[Path, VecNormalize] | None:
    """The `VecNormalize` saved with a zip: by the SB3 zoo, by `CheckpointCallback`, or by hand."""
    folder = path.parent
    of_checkpoint = re.sub(r"_(\d+_steps)$", r"_vecnormalize_\1", path.stem)
    candidates = [folder / path.stem / STATISTICS, folder / STATISTICS]
    if of_checkpoint != path.stem:
        candidates.insert(0, folder / f"{of_checkpoint}.pkl")
    if len(by_id := list(folder.glob(f"*-v[0-9]*/{STATISTICS}"))) == 1:
        candidates += by_id
    found = next((candidate for candidate in candidates if candidate.is_file()), None)
    if found is None:
        return None
    try:
        normalizer = pickle.loads(found.read_bytes())
    except (pickle.UnpicklingError, EOFError):
        normalizer = None
    if not isinstance(normalizer, VecNormalize):
        raise ValueError(f"{found} is not a saved VecNormalize")
    with reporting_damage_in(found):
        check_finite(normalizer, depth=0)
    return found, normalizer


def _algorithm(data: dict[str, Any]) -> Any:
    for algorithm in _BY_POLICY:
        if issubclass(data["policy_class"], tuple(algorithm.policy_aliases.values())):
            is_ddpg = algorithm is TD3 and (data["policy_delay"], data["target_noise_clip"]) == (1, 0)
            return DDPG if is_ddpg else algorithm
    return next((algorithm for setting, algorithm in _BY_SETTING.items() if setting in data), A2C)
