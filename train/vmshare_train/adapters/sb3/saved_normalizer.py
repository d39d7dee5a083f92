"""Find the `VecNormalize` that was saved with a zip. One of another training would give the model wrong inputs."""

import json
import re
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from stable_baselines3.common.vec_env import VecNormalize

from vmshare_env.model.space_note import note_on
from vmshare_train.adapters.sb3 import inspection
from vmshare_train.adapters.sb3.allowed import NORMALIZER
from vmshare_train.adapters.sb3.pickles import check_available, unpickled
from vmshare_train.adapters.sb3.zips import errors_naming
from vmshare_train.adapters.training import observations_seen
from vmshare_train.learning.finite import check_finite

STATISTICS = "vecnormalize.pkl"
_BEST = "best_model"  # as `EvalCallback` names it


def saved_normalizer(model: Any) -> tuple[VecNormalize, Path] | tuple[None, None]:
    """The one that the layout of a zip's folder names, or else one nearby that is evidently its own, and its file."""
    if not hasattr(model, "vmshare_zip") or inspection.was_normalised(model) is False:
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
        if inspection.were_saved_together(model, normalizer) or (is_of_best and _has_seen_training(model, normalizer)):
            return normalizer, file
    with suppress(ValueError):  # nothing says that these files concern this model
        for normalizer, file in _normalizers_in(by_id, False):
            if inspection.were_saved_together(model, normalizer):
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
