"""A scene as a picture: one card per station, with its bids above its VMs."""

import itertools
import math
from functools import cache
from pathlib import Path

import matplotlib
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from vmshare_env.arrays import Array
from vmshare_env.viewer.scene import Scene, StationScene, money

_MOST_STATIONS = 1024
_ZOOM = 2  # drawn large and then shrunk, which smooths the edges
_HEADER, _FOOTER, _MARGIN = 56, 24, 8
_INK, _CARD, _RENTED, _BID, _LOW_BID, _PRICE, _MOVE = (
    "#222222", "#f2f4f6", "#0072B2", "#8ecbf0", "#c9cdd1", "#222222", "#D55E00",
)  # fmt: skip

Box = tuple[float, float, float, float]


class _Canvas:
    """Draws in the final picture's pixels."""

    def __init__(self, width: int, height: int) -> None:
        self.image = Image.new("RGB", (width * _ZOOM, height * _ZOOM), "white")
        self._pen = ImageDraw.Draw(self.image)

    def box(self, box: Box, fill: str | None, outline: str | None = None) -> None:
        self._pen.rectangle([_ZOOM * value for value in box], fill, outline, _ZOOM)

    def line(self, points: Array, colour: str, width: float) -> None:
        self._pen.line((_ZOOM * points).ravel().tolist(), colour, round(_ZOOM * width), "curve")

    def polygon(self, points: Array, colour: str) -> None:
        self._pen.polygon((_ZOOM * points).ravel().tolist(), colour)

    def text(self, x: float, y: float, text: str, size: int = 11, anchor: str = "lm", room: float = math.inf) -> float:
        """Write `text`, cut to fit `room`, and return its width."""
        font, text = _font(_ZOOM * size), text[:80]
        while font.getlength(text) > _ZOOM * room and len(text) > 1:
            text = text[:-2] + "…"
        self._pen.text((_ZOOM * x, _ZOOM * y), text, _INK, font, anchor)
        return font.getlength(text) / _ZOOM


def as_picture(scene: Scene, title: str = "") -> Array:
    count = len(scene.stations)
    if count > _MOST_STATIONS:
        raise ValueError(f'pictures serve up to {_MOST_STATIONS} stations, not {count}: use render_mode="ansi"')
    columns = count if count <= 6 else math.ceil(math.sqrt(count))
    width, height = max(96, 480 // columns), 144 if count <= 6 else 88
    size = columns * width + 2 * _MARGIN, math.ceil(count / columns) * height + _HEADER + _FOOTER
    # Video codecs want sides that are multiples of 16.
    canvas = _Canvas(*(-(-side // 16) * 16 for side in size))
    canvas.text(_MARGIN + 3, 14, "   ".join(filter(None, [title[:16], scene.headline])), 13)
    slots = math.ceil(2.5 * sum(station.held for station in scene.stations) / count)
    cards = []
    for k, station in enumerate(scene.stations):
        left, top = _MARGIN + k % columns * width, _HEADER + k // columns * height
        cards.append((left + 3.0, top + 3.0, left + width - 3.0, top + height - 3.0))
        canvas.box(cards[k], _CARD, _MOVE if k in (scene.move or ()) else None)
        _draw_station(canvas, cards[k], station, slots, scene.max_bid)
    if scene.move:
        _draw_arrow(canvas, *(np.array([(cards[k][0] + cards[k][2]) / 2, cards[k][1]]) for k in scene.move))
    _draw_legend(canvas, size[1] - _FOOTER / 2)
    return np.array(canvas.image.reduce(_ZOOM))


def _draw_station(canvas: _Canvas, card: Box, station: StationScene, slots: int, max_bid: float) -> None:
    left, top, right, bottom = np.add(card, (4, 18, -4, -4))
    price_width = canvas.text(right, top - 9, f"@{money(station.price)}" if station.rented else "", anchor="rm")
    canvas.text(left, top - 9, station.label, room=right - left - price_width - 2)
    slot = (right - left) / max(slots, station.held, station.requests.sum())
    floor, x, gap = bottom - 14, left, min(slot / 4, 1.5)
    winners = station.winners
    for rank, (bid, vms) in enumerate(zip(station.bids, station.requests, strict=True)):
        bar = x, floor - (floor - top) * bid / max_bid, x + vms * slot - gap, floor
        canvas.box(bar, _BID if rank < winners else _LOW_BID)
        x += vms * slot
    if station.rented:
        y = floor - (floor - top) * station.price / max_bid
        canvas.line(np.array([(left, y), (right, y)]), _PRICE, 1)
    # VMs too narrow to tell apart are drawn as one rented and one idle stretch.
    edges = range(station.held + 1) if slot >= 3 else sorted({0, station.rented, station.held})
    for first, last in itertools.pairwise(edges):
        box = left + first * slot, floor + 3, left + last * slot - gap, bottom
        canvas.box(box, _RENTED if first < station.rented else "white", _RENTED)


def _draw_arrow(canvas: _Canvas, start: Array, end: Array) -> None:
    across = np.array([end[1] - start[1], start[0] - end[0]]) / np.linalg.norm(end - start)
    bend = (start + end) / 2 + 46 * (across if across[1] <= 0 else -across)
    t = np.linspace(0, 1, 40)[:, None]
    path = (1 - t) ** 2 * start + 2 * t * (1 - t) * bend + t**2 * end
    ahead = (end - bend) / np.linalg.norm(end - bend)
    base, side = end - 13 * ahead, 5.5 * ahead[::-1] * (1, -1)
    canvas.line(np.vstack([path[np.linalg.norm(path - end, axis=1) > 13], base]), _MOVE, 2.5)
    canvas.polygon(np.array([end, base + side, base - side]), _MOVE)


def _draw_legend(canvas: _Canvas, y: float) -> None:
    x = _MARGIN + 3.0
    keys = ("rented VM", _RENTED), ("idle VM", "white"), ("bid ≥ price", _BID), ("lower bid", _LOW_BID)
    for name, fill in *keys, ("price", _PRICE), ("migration", _MOVE):
        half = 0.6 if name in ("price", "migration") else 5
        canvas.box((x, y - half, x + 10, y + half), fill, _RENTED if fill == "white" else None)
        x += 23 + canvas.text(x + 13, y, name, 10)


@cache
def _font(size: int) -> ImageFont.FreeTypeFont:
    return ImageFont.truetype(Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf"), size)
