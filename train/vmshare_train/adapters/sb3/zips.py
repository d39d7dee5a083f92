"""Load a user's own Stable-Baselines3 zip, whichever algorithm saved it."""

import io
import json
import pickle
import re
import sys
import zipfile
import zlib
from pathlib import Path
from typing import Any

import torch
from sb3_contrib import ARS, QRDQN, TQC, TRPO, CrossQ, MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, DDPG, DQN, PPO, SAC, TD3
from stable_baselines3.common.vec_env import VecNormalize
from stable_baselines3.common.vec_env.patch_gym import _convert_space  # noqa: PLC2701

from vmshare_train.adapters.sb3.pickles import Unavailable, unpickled
from vmshare_train.io.schema import reporting_damage_in
from vmshare_train.learning.finite import check_finite

STATISTICS = "vecnormalize.pkl"

# A zip does not name its algorithm. Its policy's class tells, and where some share one, a setting does.
_BY_POLICY: tuple[Any, ...] = (MaskablePPO, RecurrentPPO, QRDQN, DQN, CrossQ, TQC, SAC, TD3, ARS)
_BY_SETTING = {"cg_max_steps": TRPO, "clip_range": PPO}

# All that is read of a zip's data: what builds the policy, what `predict` reads, and what tells of the training.
_FOR_POLICY = ("policy_class", "policy_kwargs", "observation_space", "action_space", "use_sde")
_FOR_PLAY = ("exploration_rate", "vmshare_scores")
_OF_TRAINING = ("num_timesteps", "n_envs", "ep_info_buffer", "_last_obs", "_last_original_obs")
# In place of the training's own settings, so that buffers take no room and no environment is needed.
_NO_TRAINING = {"n_steps": 1, "buffer_size": 1, "target_entropy": 0.0}
_UNUSED_POLICY_KWARGS = ("optimizer_class", "optimizer_kwargs", "device")


def load_zip(path: Path) -> Any:
    """A model that can play, but not train. This unpickles: load only files that you trust."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    try:
        data, weights = _read(path) if zipfile.is_zipfile(path) else ({}, {})
    except (ValueError, RuntimeError, EOFError, pickle.UnpicklingError, zlib.error, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is damaged: {error}") from error
    kind: Any = data.get("policy_class")
    if issubclass(kind if isinstance(kind, type) else type(kind), Unavailable):
        kind()  # it raises, with the reason
    if not isinstance(kind, type):
        raise ValueError(f"{path} is not a model saved by Stable-Baselines3")
    with torch.random.fork_rng(devices=[]):
        model = _untrained(data)
        missing, unexpected = model.policy.load_state_dict(weights, strict=False)
    # Before version 1.7, Stable-Baselines3 stored a shared extractor under only one of its three names.
    if odd := unexpected + [name for name in missing if not re.match("(pi|vf)_features_extractor", name)]:
        raise ValueError(f"{path} is damaged: its weights do not fit its policy, at {odd[0]}")
    vars(model).update({name: data[name] for name in _FOR_PLAY + _OF_TRAINING if name in data}, vmshare_zip=path)
    with reporting_damage_in(path):
        check_finite(model)
    return model


def _read(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    """The zip's data, in which only what play needs is unpickled, and its policy's weights."""
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
        if not {"data", "policy.pth"}.issubset(names):
            return {}, {}
        data = json.loads(archive.read("data"))
        weights = torch.load(io.BytesIO(archive.read("policy.pth")), map_location="cpu", weights_only=True)
        system = archive.read("system_info.txt").decode() if "system_info.txt" in names else ""
    ours = f"{sys.version_info.major}.{sys.version_info.minor}"
    foreign_python = next((theirs for theirs in re.findall(r"Python: (\d+\.\d+)", system) if theirs != ours), None)
    needed = [name for name in _FOR_POLICY + _FOR_PLAY + _OF_TRAINING if name in data]
    return data | {name: unpickled(data[name], foreign_python) for name in needed}, weights


def _untrained(data: dict[str, Any]) -> Any:
    """A model with the stored policy's architecture, and its algorithm's defaults for all else."""
    model = _algorithm(data)(data["policy_class"], None, device="cpu", _init_setup_model=False)
    vars(model).update({name: value for name, value in _NO_TRAINING.items() if hasattr(model, name)}, n_envs=1)
    arguments = {name: value for name, value in data["policy_kwargs"].items() if name not in _UNUSED_POLICY_KWARGS}
    layers = arguments.get("net_arch")
    if layers and isinstance(layers, list) and isinstance(layers[0], dict):  # the form before version 1.8
        arguments["net_arch"] = layers[0]
    model.policy_kwargs = arguments
    model.use_sde = data.get("use_sde", False)
    model.observation_space = _convert_space(data["observation_space"])
    model.action_space = _convert_space(data["action_space"])
    model._setup_model()  # noqa: SLF001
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
