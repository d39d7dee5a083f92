"""Load a Stable-Baselines3 zip, whichever algorithm saved it, with the `VecNormalize` of that very training."""

import base64
import io
import json
import pickle
import re
import sys
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from sb3_contrib import ARS, QRDQN, TQC, TRPO, CrossQ, MaskablePPO, RecurrentPPO
from stable_baselines3 import A2C, DDPG, DQN, PPO, SAC, TD3
from stable_baselines3.common.vec_env import VecNormalize
from stable_baselines3.common.vec_env.patch_gym import _convert_space  # noqa: PLC2701

from vmshare_env.model.space_note import note_on
from vmshare_train.learn.finite import check_finite
from vmshare_train.play import sb3_inspection
from vmshare_train.play.sb3_pickles import (
    DATA,
    NORMALIZER,
    POLICY_CLASS,
    POLICY_KWARGS,
    check_available,
    check_policy_env,
    unpickled,
)
from vmshare_train.play.training import observations_seen
from vmshare_train.store.files import reporting_damage_in
from vmshare_train.store.process import seeded_generators

# A zip does not name its algorithm. Its policy's class tells, and where some share one, a setting does.
_BY_POLICY: tuple[Any, ...] = (MaskablePPO, RecurrentPPO, QRDQN, DQN, CrossQ, TQC, SAC, TD3, ARS)
_BY_SETTING = {"cg_max_steps": TRPO, "clip_range": PPO}

# All that is read of a zip's data: what builds the policy, what `predict` reads, and what tells of the training.
_FOR_POLICY = ("policy_class", "policy_kwargs", "observation_space", "action_space", "use_sde")
_FOR_PLAY = ("exploration_rate", "vmshare_scores", "vmshare_scores_market")
_OF_TRAINING = ("num_timesteps", "n_envs", "ep_info_buffer", "_last_obs", "_last_original_obs")
# In place of the training's own settings, so that buffers take no room and no environment is needed.
_NO_TRAINING = {"n_steps": 1, "buffer_size": 1, "target_entropy": 0.0}
_UNUSED_POLICY_KWARGS = ("optimizer_class", "optimizer_kwargs", "device")
_ALLOWED = {"policy_class": POLICY_CLASS, "policy_kwargs": POLICY_KWARGS}


def load_zip(path: Path, is_trusted: bool) -> Any:
    """A model that can play, but not train. Unless the zip `is_trusted`, it may name only allowed classes."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {path}")
    try:
        data, weights, foreign_python = _read(path) if zipfile.is_zipfile(path) else ({}, {}, None)
    except (ValueError, RuntimeError, EOFError, pickle.UnpicklingError, zlib.error, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is damaged: {error}") from error
    with errors_naming(path):
        _unpickle_for_play(data, is_trusted, foreign_python)
    if not isinstance(data.get("policy_class"), type):
        raise ValueError(f"{path} is not a model saved by Stable-Baselines3")
    with seeded_generators(0):
        model = _untrained(data)
        missing, unexpected = model.policy.load_state_dict(weights, strict=False)
    # Before version 1.7, Stable-Baselines3 stored a shared extractor under only one of its three names.
    if odd := unexpected + [name for name in missing if not re.match("(pi|vf)_features_extractor", name)]:
        raise ValueError(f"{path} is damaged: its weights do not fit its policy, at {odd[0]}")
    vars(model).update({name: data[name] for name in _FOR_PLAY + _OF_TRAINING if name in data})
    vars(model).update(vmshare_zip=path, vmshare_trusted=is_trusted)
    with reporting_damage_in(path):
        check_finite(model)
    return model


@contextmanager
def errors_naming(path: Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path} cannot be loaded: {error}") from error


def _read(path: Path) -> tuple[dict[str, Any], dict[str, Any], str | None]:
    """The zip's data, its policy's weights, and the version of Python that saved it, if that is not ours."""
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
        if not {"data", "policy.pth"}.issubset(names):
            return {}, {}, None
        data = json.loads(archive.read("data"))
        weights = torch.load(io.BytesIO(archive.read("policy.pth")), map_location="cpu", weights_only=True)
        system = archive.read("system_info.txt").decode() if "system_info.txt" in names else ""
    ours = f"{sys.version_info.major}.{sys.version_info.minor}"
    foreign_python = next((theirs for theirs in re.findall(r"Python: (\d+\.\d+)", system) if theirs != ours), None)
    return data, weights, foreign_python


def _unpickle_for_play(data: dict[str, Any], is_trusted: bool, foreign_python: str | None) -> None:
    """Unpickle the entries that play needs, in place."""
    for name in filter(data.__contains__, _FOR_POLICY + _FOR_PLAY + _OF_TRAINING):
        value = data[name]
        if isinstance(value, dict) and ":serialized:" in value:
            classes = None if is_trusted else _ALLOWED.get(name, DATA)
            value = unpickled(base64.b64decode(value[":serialized:"]), classes, foreign_python)
        if name == "policy_kwargs" and isinstance(value, dict):
            value = {key: part for key, part in value.items() if key not in _UNUSED_POLICY_KWARGS}
            if not is_trusted:
                check_policy_env(value.get("env"))
        check_available(value)
        data[name] = value


def _untrained(data: dict[str, Any]) -> Any:
    """A model with the stored policy's architecture, and its algorithm's defaults for all else."""
    model = _algorithm(data)(data["policy_class"], None, device="cpu", _init_setup_model=False)
    vars(model).update({name: value for name, value in _NO_TRAINING.items() if hasattr(model, name)}, n_envs=1)
    arguments = data["policy_kwargs"]
    layers = arguments.get("net_arch")
    if layers and isinstance(layers, list) and isinstance(layers[0], dict):  # the form before version 1.8
        arguments["net_arch"] = layers[0]
    model.policy_kwargs = arguments
    model.use_sde = data.get("use_sde", False)
    model.observation_space = _convert_space(data["observation_space"])
    model.action_space = _convert_space(data["action_space"])
    model._setup_model()  # noqa: SLF001
    return model


def _algorithm(data: dict[str, Any]) -> Any:
    for algorithm in _BY_POLICY:
        if issubclass(data["policy_class"], tuple(algorithm.policy_aliases.values())):
            is_ddpg = algorithm is TD3 and (data["policy_delay"], data["target_noise_clip"]) == (1, 0)
            return DDPG if is_ddpg else algorithm
    return next((algorithm for setting, algorithm in _BY_SETTING.items() if setting in data), A2C)


STATISTICS = "vecnormalize.pkl"
_BEST = "best_model"  # as `EvalCallback` names it


def saved_normalizer(model: Any) -> tuple[VecNormalize, Path] | tuple[None, None]:
    """The one that the layout of a zip's folder names, or else one nearby that is evidently its own, and its file."""
    if not hasattr(model, "vmshare_zip") or sb3_inspection.was_normalised(model) is False:
        return None, None
    path, is_trusted = model.vmshare_zip, model.vmshare_trusted
    folder = path.parent
    steps = re.fullmatch(r"(.*)_(\d+_steps)", path.stem)
    # The RL Zoo gives each training a folder, and keeps the statistics in a subfolder that is named after the id.
    by_id = list(folder.glob(f"*-v[0-9]*/{STATISTICS}"))
    in_zoo = by_id if len(by_id) == 1 and (steps or path.stem == _BEST) else []
    of_checkpoint = [folder / f"{steps[1]}_vecnormalize_{steps[2]}.pkl"] if steps else []
    beside = folder / STATISTICS

    for normalizer, file in _normalizers_in([*of_checkpoint, folder / path.stem / STATISTICS, *in_zoo], is_trusted):
        if _has_same_market(model, normalizer):
            return normalizer, file
    for normalizer, file in _normalizers_in([beside], is_trusted):
        # A callback saves the best model in mid-training, so statistics from then or later cannot reproduce its inputs.
        is_of_best = path.stem == _BEST and _has_same_market(model, normalizer) and _holds_one_training(folder)
        if sb3_inspection.were_saved_together(model, normalizer) or (
            is_of_best and _has_seen_training(model, normalizer)
        ):
            return normalizer, file
    with suppress(ValueError):  # nothing says that these files concern this model
        for normalizer, file in _normalizers_in(by_id, False):
            if sb3_inspection.were_saved_together(model, normalizer):
                return normalizer, file
    return None, None


def _normalizers_in(paths: list[Path], is_trusted: bool) -> Iterator[tuple[VecNormalize, Path]]:
    for path in filter(Path.is_file, paths):
        with errors_naming(path):
            normalizer = unpickled(path.read_bytes(), None if is_trusted else NORMALIZER)
            check_available(normalizer)
            if not isinstance(normalizer, VecNormalize):
                raise ValueError("it is not a saved VecNormalize")
            check_available(vars(normalizer))
            check_finite(normalizer, depth=0)
        yield normalizer, path


def _has_same_market(model: Any, normalizer: VecNormalize) -> bool:
    """Whether nothing in their spaces says that they come from different markets."""
    notes = note_on(model), note_on(normalizer)
    return None in notes or notes[0] == notes[1]


def _has_seen_training(model: Any, normalizer: VecNormalize) -> bool:
    return normalizer.num_envs == model.n_envs and observations_seen(normalizer) >= model.num_timesteps


def _holds_one_training(folder: Path) -> bool:
    starts = set()
    for path in folder.glob("*.zip"):
        with suppress(zipfile.BadZipFile, KeyError, ValueError, OSError), zipfile.ZipFile(path) as archive:
            starts.add(json.loads(archive.read("data"))["start_time"])
    return len(starts) == 1
