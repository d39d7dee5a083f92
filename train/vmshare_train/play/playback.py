"""Episodes played one at a time: to watch agents side by side, or to record a local Minari dataset."""

import io
import re
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, nullcontext
from itertools import islice
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from vmshare_baselines import hindsight
from vmshare_baselines.optimum.hindsight import is_solvable
from vmshare_baselines.protocol import Purpose, rollout
from vmshare_env import Scenario
from vmshare_env.arrays import Ints
from vmshare_env.checks import MAX_SEED, fits, needs_extra, whole
from vmshare_env.model.given_env import plain_scenario
from vmshare_env.model.presets import preset_spec
from vmshare_env.viewer.picture import as_picture
from vmshare_env.viewer.scene import Scene, as_text, scene_of
from vmshare_train.play.loading import errors_naming_agent, load_agent
from vmshare_train.play.player import Player
from vmshare_train.play.wrapped import as_wrapped, name_of, unused_name
from vmshare_train.store.files import FORMAT, claimed_file, is_private, locked_beside, shareable, write, writing
from vmshare_train.store.plain_data import legible
from vmshare_train.store.process import environment_variable, uninterrupted
from vmshare_train.store.terminal import progress, recorded_call

HINDSIGHT = "hindsight"


def actions_of(agent: Any, scenario: Scenario, seed: int, episodes: Iterable[int], steps: int) -> list[Ints]:
    """The environment's actions in the first `steps` steps of each of `episodes`, which are the environment's seeds."""
    given = as_wrapped(agent).agent
    if isinstance(given, str) and given == HINDSIGHT:
        if not is_solvable(scenario):
            raise ValueError(f"there is no exact hindsight plan for {scenario}")
        return [_planned(scenario, episode)[:steps] for episode in episodes]
    with errors_naming_agent(name_of(agent)):
        player = Player(load_agent(agent, scenario, seed), scenario)
        with player.seeded(seed):
            return [_played(player, episode, steps) for episode in episodes]


def _planned(scenario: Scenario, episode: int) -> Ints:
    env = scenario.make()
    env.reset(seed=episode)
    return np.asarray(hindsight(env).actions)


def _played(player: Player, episode: int, steps: int) -> Ints:
    batch = player.batch(1)
    market = batch.markets[0]
    moves = [market.last_moves[0].copy() for _ in islice(rollout(batch, player.act, episode), 1, steps + 1)]
    if market.steps_taken()[0] != len(moves):
        raise ValueError("its wrappers repeat or skip steps, so it can only be scored")
    return player.scenario.actions.encode(np.array(moves))


_Frames = Iterator[dict[str, Scene]]


def watch(
    env: Any = "VMShare-v0",
    agents: Mapping[str, Any] | Sequence[Any] | None = None,
    *,
    gif: str | Path | None = None,
    steps: int = 200,
    fps: float = 4,
    seed: int = 0,
    overwrite: bool = False,
    **settings: Any,
) -> None:
    """Play agents side by side on one test episode: in the terminal, or into a GIF.

    Args:
        env: an id, a `Scenario` or an environment.
        agents: a list, or a mapping by name. Each is "hindsight", or an agent in any form that `score` takes.
            By default they are "cmap-tuned" and "planner".
        gif: the file to write. Without it a terminal shows each step, and a pipe or a notebook gets the last.
        steps: stop after this many steps.
        fps: steps per second.
        seed: picks the episode, and fixes a baseline's tuning and sampled actions.
        overwrite: replace an existing GIF.
        **settings: any setting of the environment.

    Raises:
        ValueError: an argument is invalid, or an agent cannot play this market.
        FileExistsError: the GIF exists.
    """
    scenario = Purpose.TEST.scenario(plain_scenario(env, **settings))
    steps = min(whole("steps", steps, 1), scenario.steps)
    episode = Purpose.TEST.seed(whole("seed", seed, 0, MAX_SEED))
    if not fps > 0:
        raise ValueError(f"fps must be above 0, not {fps!r}")
    with claimed_file(Path(gif), overwrite) if gif else nullcontext():
        scenes = {}
        for name, agent in _named(agents or ["cmap-tuned", "planner"]).items():
            (actions,) = actions_of(agent, scenario, seed, [episode], steps)
            scenes[legible(name)] = _scenes(scenario, episode, actions)
        frames = (dict(zip(scenes, frame, strict=True)) for frame in zip(*scenes.values(), strict=True))
        if gif:
            write(Path(gif), _as_gif(frames, fps, steps))
            print(f"GIF: {gif}")
        else:
            _show(frames, fps)


def _named(agents: Any) -> Mapping[str, Any]:
    if isinstance(agents, Mapping):
        return agents
    named: dict[str, Any] = {}
    for agent in agents if isinstance(agents, list | tuple) else [agents]:
        named[unused_name(name_of(agent), named)] = agent
    return named


def _scenes(scenario: Scenario, episode: int, actions: Ints) -> Iterator[Scene]:
    """At the reset, and after each action."""
    env = scenario.make()
    env.reset(seed=episode)
    yield scene_of(env.markets, 0)
    for action in actions:
        env.step(action)
        yield scene_of(env.markets, 0)


def _show(frames: _Frames, fps: float) -> None:
    from rich.console import Console
    from rich.live import Live
    from rich.table import Table
    from rich.text import Text

    console = Console()
    if not console.is_terminal:
        console.width = 200
    with Live(console=console, auto_refresh=False) as live:
        for frame in frames:
            table = Table.grid(padding=(0, 3))
            table.add_row(*(Text(name, "bold") for name in frame))
            table.add_row(*(Text(as_text(scene), no_wrap=True, overflow="ellipsis") for scene in frame.values()))
            live.update(table, refresh=True)
            time.sleep(console.is_terminal / fps)
    if not console.is_terminal:
        console.line()


def _as_gif(frames: _Frames, fps: float, steps: int) -> bytes:
    from PIL import Image

    images = []
    for frame in frames:
        picture = np.hstack([as_picture(scene, name) for name, scene in frame.items()])
        fits("the GIF's frames", picture.size * steps, "lower --steps")
        images.append(Image.fromarray(picture).quantize(64, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE))
    data = io.BytesIO()
    durations = [1000 / fps] * (len(images) - 1) + [3000]
    images[0].save(data, "GIF", save_all=True, append_images=images[1:], duration=durations, loop=0)
    return data.getvalue()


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
        command = recorded_call("record", scenario.preset, name, episodes=episodes, seed=seed)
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
