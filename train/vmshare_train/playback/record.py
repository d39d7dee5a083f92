"""Write an agent's episodes as a local Minari dataset."""

import re
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from vmshare_baselines.protocol.seeds import Purpose
from vmshare_env import Scenario
from vmshare_env.arrays import Ints
from vmshare_env.checks import MAX_SEED, needs_extra, whole
from vmshare_env.model.given_env import plain_scenario
from vmshare_env.model.registry import preset_spec
from vmshare_train.adapters.naming import name_of
from vmshare_train.io.command import recorded_command
from vmshare_train.io.interrupts import uninterrupted
from vmshare_train.io.locks import locked_beside
from vmshare_train.io.progress import progress
from vmshare_train.io.sharing import is_private, shareable
from vmshare_train.io.storage import FORMAT, writing
from vmshare_train.io.variables import environment_variable
from vmshare_train.playback.player import HINDSIGHT, actions_of

_ROOT = "MINARI_DATASETS_PATH"  # the only way to tell Minari where to write


def record(
    env: Any = "VMShare-v0",
    agent: Any = HINDSIGHT,
    *,
    episodes: int = 100,
    dataset: str | None = None,
    embed_files: bool = False,
    seed: int = 0,
    out: str | Path | None = None,
    overwrite: bool = False,
    quiet: bool = False,
    **settings: Any,
) -> Path:
    """Write an agent's training episodes as a local Minari dataset, with the environment's own observations.

    Args:
        env: an id, a `Scenario` or an environment.
        agent: "hindsight", which plays each episode's optimum, or an agent in any form that `score` takes.
        episodes: how many to record.
        dataset: its id. The default is `vmshare/SCENARIO-AGENT-v0`.
        embed_files: store your files' data in the dataset: of a file of days, the training days.
        seed: picks the episodes, and fixes a baseline's tuning and sampled actions.
        out: the folder of datasets. The default is Minari's.
        overwrite: replace an existing dataset of that id.
        quiet: show no progress, and print nothing.
        **settings: any setting of the environment.

    Returns:
        The dataset's folder.

    Raises:
        ValueError: an argument is invalid, the agent cannot play this market, or the auction is a function.
        FileExistsError: the dataset exists.
        ModuleNotFoundError: the `record` extra is not installed.
    """
    with needs_extra("record"):
        import minari

    scenario = plain_scenario(env, **settings)
    if scenario.own_auction:
        raise ValueError(
            f"a dataset stores its environment as JSON, which cannot hold the function {scenario.own_auction.name}: "
            "record with a built-in auction"
        )
    first = Purpose.TRAIN.seed(whole("seed", seed, 0, MAX_SEED))
    seeds = range(first, first + whole("episodes", episodes, 1))
    name = name_of(agent)
    source = Path(scenario.demand.source).stem if scenario.demand.source else scenario.preset.removesuffix("-v0")
    dataset = dataset or f"vmshare/{re.sub(r'[^a-z0-9-]+', '_', f'{source}-{name}'.lower())}-v0"
    try:
        namespace = minari.dataset.minari_dataset.parse_dataset_id(dataset)[0]
    except (TypeError, ValueError):
        raise ValueError(f"a dataset id looks like vmshare/planner-v0, not {dataset!r}") from None
    # Absolute, because Minari mishandles a relative folder when it writes.
    root = Path(out or minari.storage.get_dataset_path()).absolute()
    folder = root / dataset
    with locked_beside(folder):
        if folder.exists() and not (overwrite and (folder / "data" / "metadata.json").exists()):
            raise FileExistsError(f"{folder} exists: choose another --dataset, or replace a dataset with --overwrite")
        stored_env, how_to_rebuild = _stored_env(scenario, embed_files)
        command = recorded_command(f"record({scenario.preset!r}, {name!r}, episodes={episodes}, seed={seed})")
        about = " ".join(filter(None, [f"{scenario}.", scenario.demand.caveat, how_to_rebuild, f"Made by: {command}"]))
        with progress("Episodes", episodes, quiet) as advance:
            played = actions_of(agent, scenario, seed, _counted(seeds, advance), scenario.steps)
        buffers = (_episode(scenario, *episode) for episode in zip(seeds, played, strict=True))
        _write(folder, dataset, stored_env, buffers, *shareable([name, about]))
        with environment_variable(_ROOT, str(root)), writing(folder):
            if namespace and namespace not in minari.namespace.list_local_namespaces():
                minari.namespace.create_namespace(namespace)
    if not quiet:
        where = f" with {_ROOT}={out}" if out else ""
        print(f'Stored in {folder}. Open it{where}: minari.load_dataset("{dataset}")')
    return folder


def _counted(seeds: range, advance: Callable[[], None]) -> Iterator[int]:
    for seed in seeds:
        yield seed
        advance()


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


def _episode(scenario: Scenario, seed: int, actions: Ints) -> Any:
    from minari.data_collector import EpisodeBuffer

    env = scenario.make()
    first, first_info = env.reset(seed=seed)
    observations, rewards, terminations, truncations, infos = map(list, zip(*map(env.step, actions), strict=True))
    return EpisodeBuffer(
        seed=seed,
        observations=[first, *observations],
        actions=list(np.array(actions, np.int64)),
        rewards=rewards,
        terminations=terminations,
        truncations=truncations,
        infos={key: np.array([info[key] for info in (first_info, *infos)]) for key in first_info},
    )


def _write(folder: Path, dataset_id: str, env: Any, buffers: Iterable[Any], agent: str, about: str) -> None:
    """Build the dataset beside `folder`, and move it there when it is complete. A failure leaves what was there."""
    import minari

    with tempfile.TemporaryDirectory(prefix=".draft-", dir=folder.parent) as draft, writing(folder):
        with environment_variable(_ROOT, draft), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* is set to None")  # Minari asks for an author and a link
            dataset = minari.create_dataset_from_buffers(dataset_id, [], env, algorithm_name=agent, description=about)
            dataset.storage.update_metadata({"vmshare_format": FORMAT})
            for buffer in buffers:
                dataset.update_dataset_from_buffer([buffer])
        with uninterrupted(), ExitStack() as undo:
            if folder.exists():
                replaced = folder.rename(Path(draft, "replaced"))
                undo.callback(replaced.rename, folder)
            Path(draft, dataset_id).rename(folder)
            undo.pop_all()
