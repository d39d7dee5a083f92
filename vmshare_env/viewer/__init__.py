"""Frames of a market, as text, as pictures or in a window. Nothing is imported or drawn until one is asked for."""

import importlib.util
import sys
import time
from typing import Any

from vmshare_env.arrays import Array
from vmshare_env.checks import choice, needs_extra
from vmshare_env.engine.markets import Markets
from vmshare_env.viewer.scene import as_text, scene_of

METADATA: dict[str, Any] = {"render_modes": ["human", "rgb_array", "ansi"], "render_fps": 4}


class Viewer:
    """Renders markets. It holds no window or picture itself, so an environment can be copied after rendering."""

    def __init__(self, markets: Markets, mode: str | None) -> None:
        self._markets = markets
        self._shown_at = 0.0
        self.mode = None if mode is None else choice("render_mode", mode, METADATA["render_modes"])

    def frame(self, n: int) -> Array | str | None:
        if self.mode == "ansi":
            return as_text(scene_of(self._markets, n))
        return self.picture(n) if self.mode == "rgb_array" else None

    def picture(self, n: int) -> Array:
        with needs_extra("render"):
            from vmshare_env.viewer.picture import as_picture
        return as_picture(scene_of(self._markets, n))

    def show(self) -> None:
        """Show the first market to a human: in a window, or without pygame in the terminal."""
        time.sleep(max(self._shown_at + 1 / METADATA["render_fps"] - time.monotonic(), 0))
        if importlib.util.find_spec("pygame"):
            self._show_in_window(self.picture(0))
        else:
            if not self._shown_at:
                print('For a window: pip install ".[render]" in the VMShare folder', file=sys.stderr)
            encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
            print(as_text(scene_of(self._markets, 0)).encode(encoding, "replace").decode(encoding))
        self._shown_at = time.monotonic()

    def close(self) -> None:
        if self._shown_at and (pygame := sys.modules.get("pygame")):
            pygame.display.quit()

    def _show_in_window(self, picture: Array) -> None:
        import pygame

        pygame.display.init()
        surface = pygame.surfarray.make_surface(picture.swapaxes(0, 1))
        window = pygame.display.get_surface()
        if window is None or window.get_size() != surface.get_size():
            window = pygame.display.set_mode(surface.get_size())
            pygame.display.set_caption("VMShare")
        window.blit(surface, (0, 0))
        pygame.event.pump()
        pygame.display.flip()
