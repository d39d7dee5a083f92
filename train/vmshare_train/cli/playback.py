"""`vmshare watch` and `record`."""

import re
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

from rich.console import Console
from typer import Option

from vmshare_baselines.protocol.seeds import Purpose
from vmshare_env.checks import needs_extra
from vmshare_train.cli import options
from vmshare_train.cli.agents import Trust, short_names
from vmshare_train.io.encoding import legible
from vmshare_train.io.locks import claimed_file
from vmshare_train.io.progress import progress
from vmshare_train.playback.player import Player
from vmshare_train.playback.watch import frames_of, save_gif, show_in_terminal

_AGENTS = "a built-in agent, hindsight, or anything that --policy takes"
_FPS = 4


def watch(
    env_id: options.Id = "VMShare-v0",
    bids: options.Bids = None,
    traffic: options.Traffic = None,
    sessions: options.Sessions = None,
    positions: options.Positions = None,
    read: options.Read = None,
    vms: options.Vms = None,
    settings: options.Settings = None,
    agents: Annotated[
        list[str] | None, Option("--agent", metavar="NAME", help=f"Each is {_AGENTS}.  [default: cmap-tuned, planner]")
    ] = None,
    gif: Annotated[Path | None, Option(metavar="FILE", help="Write a GIF instead of playing in the terminal.")] = None,
    steps: Annotated[int, Option(min=1, metavar="N", help="Stop after this many steps.")] = 200,
    fps: Annotated[
        float | None, Option(min=0.1, max=50, metavar="N", help=f"Steps per second.  [default: {_FPS}]")
    ] = None,
    trust: Trust = False,
    seed: options.Seed = 0,
    overwrite: options.Overwrite = False,
    no_cache: options.NoCache = False,
) -> None:
    """Play agents side by side on one test episode."""
    if not gif:
        options.warn_of_unused("without --gif", overwrite=overwrite)
        if not Console().is_terminal:
            options.warn_of_unused("in a pipe, which gets only the last frame: add --gif FILE", fps=fps)
    fps = fps or _FPS
    scenario = options.scenario_from(env_id, bids, traffic, positions, read, vms, settings, sessions)
    scenario = Purpose.TEST.scenario(scenario)
    named = short_names(agents or ["cmap-tuned", "planner"], taken=())
    with claimed_file(gif, overwrite) if gif else nullcontext():
        players = {legible(name): Player(agent, scenario, seed, trust) for name, agent in named.items()}
        frames = frames_of(players, Purpose.TEST.seed(seed), steps)
        if gif:
            save_gif(frames, gif, fps, min(steps, scenario.steps))
            print(f"GIF: {gif}")
        else:
            show_in_terminal(frames, fps)


def record(
    env_id: options.Id = "VMShare-v0",
    bids: options.Bids = None,
    traffic: options.Traffic = None,
    sessions: options.Sessions = None,
    positions: options.Positions = None,
    read: options.Read = None,
    vms: options.Vms = None,
    settings: options.Settings = None,
    agent: Annotated[str, Option(metavar="NAME", help=f"The player: {_AGENTS}.")] = "hindsight",
    episodes: Annotated[int, Option(min=1, metavar="N", help="Training episodes to record.")] = 100,
    dataset: Annotated[str | None, Option(metavar="ID", help="[default: vmshare/SCENARIO-AGENT-v0]")] = None,
    embed_files: Annotated[
        bool,
        Option("--embed-files", help="Store your files' data in the dataset: of a file of days, the training days."),
    ] = False,
    trust: Trust = False,
    seed: options.Seed = 0,
    out: Annotated[Path | None, Option(metavar="DIR", help="The folder of datasets.  [default: Minari's]")] = None,
    overwrite: options.Overwrite = False,
    no_cache: options.NoCache = False,
) -> None:
    """Write an agent's episodes as a local Minari dataset."""
    with needs_extra("record"):
        from vmshare_train.playback.record import dataset_folder
        from vmshare_train.playback.record import record as record_episodes

    scenario = options.scenario_from(env_id, bids, traffic, positions, read, vms, settings, sessions)
    (name,) = short_names([agent], taken=())
    dataset = dataset or _dataset_id(scenario.preset, scenario.demand.source, name)
    with dataset_folder(dataset, out, overwrite) as folder:
        player = Player(agent, scenario, seed, trust)
        with progress("Episodes", episodes) as advance:

            def env_seeds() -> Iterator[int]:
                for episode in range(episodes):
                    yield Purpose.TRAIN.seed(seed) + episode
                    advance()

            record_episodes(player, env_seeds(), dataset, folder, name, options.command_line(), embed_files)
    where = f" with MINARI_DATASETS_PATH={out}" if out else ""
    print(f'Stored in {folder}. Open it{where}: minari.load_dataset("{dataset}")')


def _dataset_id(env_id: str, file: str, agent: str) -> str:
    source = Path(file).stem if file else env_id.removesuffix("-v0")
    safe_name = re.sub(r"[^a-z0-9-]+", "_", f"{source}-{agent}".lower())
    return f"vmshare/{safe_name}-v0"
