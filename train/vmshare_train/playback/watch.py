"""Agents side by side on one episode."""

import io
import itertools
import time
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
from PIL import Image
from rich.console import Console
from rich.live import Live
from rich.table import Table
from rich.text import Text

from vmshare_env.checks import fits
from vmshare_env.viewer.picture import as_picture
from vmshare_env.viewer.scene import Scene, scene_of
from vmshare_env.viewer.text import as_text
from vmshare_train.io.storage import write
from vmshare_train.playback.player import Player

Frames = Iterator[dict[str, Scene]]


def frames_of(players: Mapping[str, Player], env_seed: int, steps: int) -> Frames:
    """Yield each player's scene by name, at the reset and after each of at most `steps` steps."""
    for _ in itertools.islice(zip(*(player.play(env_seed) for player in players.values()), strict=True), steps + 1):
        yield {name: scene_of(player.env.markets, 0) for name, player in players.items()}


def show_in_terminal(frames: Frames, fps: float) -> None:
    """Animate in a terminal; into a pipe, print the last frame."""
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


def save_gif(frames: Frames, path: Path, fps: float, steps: int) -> None:
    images: list[Image.Image] = []
    for frame in frames:
        picture = np.hstack([as_picture(scene, name) for name, scene in frame.items()])
        fits("the GIF's frames", picture.size * steps, "lower --steps")
        images.append(Image.fromarray(picture).quantize(64, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE))
    data = io.BytesIO()
    durations = [1000 / fps] * (len(images) - 1) + [3000]
    images[0].save(data, "GIF", save_all=True, append_images=images[1:], duration=durations, loop=0)
    write(path, data.getvalue())
