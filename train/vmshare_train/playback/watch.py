"""Agents side by side on one episode."""

import io
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from vmshare_baselines.protocol.seeds import Purpose
from vmshare_env import Scenario
from vmshare_env.arrays import Ints
from vmshare_env.checks import MAX_SEED, fits, whole
from vmshare_env.model.given_env import plain_scenario
from vmshare_env.viewer.picture import as_picture
from vmshare_env.viewer.scene import Scene, scene_of
from vmshare_env.viewer.text import as_text
from vmshare_train.adapters.naming import name_of, unused_name
from vmshare_train.io.encoding import legible
from vmshare_train.io.locks import claimed_file
from vmshare_train.io.storage import write
from vmshare_train.playback.player import actions_of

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
