"""Write an agent's episodes as a local Minari dataset."""

import tempfile
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import gymnasium as gym
import minari
import numpy as np
from minari.data_collector import EpisodeBuffer
from minari.dataset.minari_dataset import parse_dataset_id
from minari.namespace import create_namespace, list_local_namespaces
from minari.storage.datasets_root_dir import get_dataset_path

from vmshare_env.model.registry import preset_spec
from vmshare_env.model.rules import SupportedRules
from vmshare_env.model.scenario import Scenario
from vmshare_train.io.interrupts import uninterrupted
from vmshare_train.io.locks import locked_beside
from vmshare_train.io.sharing import is_private, shareable
from vmshare_train.io.storage import FORMAT, writing
from vmshare_train.io.variables import environment_variable
from vmshare_train.playback.player import Player

_ROOT = "MINARI_DATASETS_PATH"  # the only way to tell Minari where to write
_RULES = SupportedRules("a dataset", "capacity", "missing_links", "moves_per_auction", "migration_time", "move_budget")


@contextmanager
def dataset_folder(dataset_id: str, root: Path | None, overwrite: bool) -> Iterator[Path]:
    """Lock and yield the dataset's folder. Refuse one that exists, unless it is a dataset and `overwrite` is set."""
    try:
        parse_dataset_id(dataset_id)
    except (TypeError, ValueError):
        raise ValueError(f"a dataset id looks like vmshare/planner-v0, not {dataset_id!r}") from None
    # Absolute, because Minari mishandles a relative folder when it writes.
    folder = (root / dataset_id if root else get_dataset_path(dataset_id)).absolute()
    with locked_beside(folder):
        if folder.exists() and not (overwrite and (folder / "data" / "metadata.json").exists()):
            raise FileExistsError(f"{folder} exists: choose another --dataset, or replace a dataset with --overwrite")
        yield folder


def record(
    player: Player,
    env_seeds: Iterable[int],
    dataset_id: str,
    folder: Path,
    agent: str,
    command: str,
    embed_files: bool = False,
) -> None:
    """Record one episode for each seed. The dataset is built beside `folder`, and moved there when complete."""
    scenario: Scenario = player.env.scenario
    if scenario.own_auction:
        raise ValueError(
            f"a dataset stores its environment as JSON, which cannot hold the function {scenario.own_auction.name}: "
            "record with a built-in auction"
        )
    _RULES.check(scenario.rules)
    env, how_to_rebuild = _stored_env(scenario, embed_files)
    about = " ".join(filter(None, [f"{scenario}.", scenario.demand.caveat, how_to_rebuild, f"Made by: {command}"]))
    agent, about = shareable([agent, about])
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".draft-", dir=folder.parent) as draft, environment_variable(_ROOT, draft):
        with warnings.catch_warnings(), writing(folder):
            warnings.filterwarnings("ignore", ".* is set to None")  # Minari asks for an author and a link
            dataset = minari.create_dataset_from_buffers(dataset_id, [], env, algorithm_name=agent, description=about)
            dataset.storage.update_metadata({"vmshare_format": FORMAT})
        for seed in env_seeds:
            episode = _episode(player, seed)
            with writing(folder):
                dataset.update_dataset_from_buffer([episode])
        with uninterrupted(), writing(folder):
            _replace(folder, Path(draft, dataset_id), Path(draft, "replaced"))
    namespace = parse_dataset_id(dataset_id)[0]
    with environment_variable(_ROOT, str(folder.parents[dataset_id.count("/")])), writing(folder):
        if namespace and namespace not in list_local_namespaces():
            create_namespace(namespace)


def _stored_env(scenario: Scenario, embed_files: bool) -> tuple[gym.Env[Any, Any], str]:
    """An environment whose spec may be shared, and a sentence on what must be given to rebuild it."""
    if embed_files and scenario.demand.recorded_days:
        scenario = scenario.replace(demand=scenario.demand.training_only())
    env: Any = gym.make(preset_spec(scenario.preset), **scenario.json_settings())
    from_files = {
        "demand": is_private(scenario.demand),
        "positions": isinstance(scenario.settings.get("positions"), dict),
    }
    left_out = [name for name, is_from_file in from_files.items() if is_from_file and not embed_files]
    if not left_out:
        return env, ""
    call = f"recover_environment({', '.join(f'{name}=...' for name in left_out)})"
    # Without the keys, Minari would rebuild the id's own market. This text is refused, and shown in the refusal.
    env.spec.kwargs.update(dict.fromkeys(left_out, f"left out: call {call}"))
    return env, f"It embeds no file: to rebuild the environment, call {call} with the data that the command read."


def _replace(folder: Path, new: Path, aside: Path) -> None:
    """Move `new` to `folder`, and what was there to `aside`. A failure puts that back."""
    if folder.exists():
        folder.rename(aside)
    try:
        new.rename(folder)
    except OSError:
        if aside.exists():
            aside.rename(folder)
        raise


def _episode(player: Player, seed: int) -> EpisodeBuffer:
    actions, observations, rewards, terminations, truncations, infos = zip(*player.play(seed), strict=True)
    columns = {key: np.array([info[key] for info in infos]) for key in infos[0]}
    return EpisodeBuffer(
        seed=seed,
        observations=list(observations),
        actions=list(np.array(actions[1:], np.int64)),
        rewards=list(rewards[1:]),
        terminations=list(terminations[1:]),
        truncations=list(truncations[1:]),
        infos=columns,
    )
