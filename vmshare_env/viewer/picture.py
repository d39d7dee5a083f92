"""A scene as a picture: one card per station, with its bids above its VMs."""

import math
from functools import cache
from pathlib import Path

import matplotlib
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from vmshare_env.arrays import Array, Floats
from vmshare_env.viewer.scene import Scene, StationScene, money

_MOST_STATIONS = 1024
_ZOOM = 2  # drawn large and then shrunk, which smooths the edges
_HEADER = 56
_FOOTER = 24
_MARGIN = 8

_INK = "#222222"
_CARD = "#f2f4f6"
_RENTED = "#0072B2"
_BID = "#8ecbf0"
_LOW_BID = "#c9cdd1"
_MOVE = "#D55E00"
_IN_TRANSIT = "#f5c9a8"
_CAPACITY = "#009E73"
_BORROWED = "#A23B8C"
_LENT = "#f0d5ea"
_OUTLINES = {"white": _RENTED, _IN_TRANSIT: _MOVE, _LENT: _BORROWED}  # by the fill of a VM

Box = tuple[float, float, float, float]  # left, top, right, bottom


class _Canvas:
    """Draws in the final picture's pixels."""

    def __init__(self, width: int, height: int) -> None:
        self.image = Image.new("RGB", (width * _ZOOM, height * _ZOOM), "white")
        self._pen = ImageDraw.Draw(self.image)

    def box(self, box: Box, fill: str | None, outline: str | None = None) -> None:
        self._pen.rectangle([_ZOOM * value for value in box], fill, outline, _ZOOM)

    def line(self, points: Floats, colour: str, width: float) -> None:
        self._pen.line((_ZOOM * points).ravel().tolist(), colour, round(_ZOOM * width), "curve")

    def polygon(self, points: Floats, colour: str) -> None:
        self._pen.polygon((_ZOOM * points).ravel().tolist(), colour)

    def text(self, x: float, y: float, text: str, size: int = 11, anchor: str = "lm", room: float = math.inf) -> float:
        """Write `text`, cut to fit `room`, and return its width."""
        font = _font(_ZOOM * size)
        text = text[:100]
        while font.getlength(text) > _ZOOM * room and len(text) > 1:
            text = text[:-2] + "…"
        self._pen.text((_ZOOM * x, _ZOOM * y), text, _INK, font, anchor)
        return font.getlength(text) / _ZOOM


def as_picture(scene: Scene, title: str = "") -> Array:
    """Draw a scene as a uint8 array of shape (height, width, 3)."""
    scenario = scene.scenario
    count = scenario.stations
    if count > _MOST_STATIONS:
        raise ValueError(f'pictures serve up to {_MOST_STATIONS} stations, not {count}: use render_mode="ansi"')
    in_one_row = count <= 6
    columns = count if in_one_row else math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    least_width = 608 if scenario.migration_time or scenario.move_budget is not None else 480  # for headline and legend
    least_width += 0 if scenario.lending_cost is None else 128
    cell_width = max(96, least_width // columns)
    cell_height = 144 if in_one_row else 88
    width = columns * cell_width + 2 * _MARGIN
    height = rows * cell_height + _HEADER + _FOOTER
    canvas = _Canvas(_for_video(width), _for_video(height))
    heading = [part for part in (title[:16], scene.headline) if part]
    canvas.text(_MARGIN + 3, 14, "   ".join(heading), 13)
    slots = math.ceil(2.5 * scenario.vms / count)
    # The cards make way for capacities, but not for one so large that the bids would vanish.
    largest = max(station.capacity or 0 for station in scene.stations)
    slots = min(max(slots, largest), 2 * slots)
    top_centres = []
    for k, station in enumerate(scene.stations):
        row, column = divmod(k, columns)
        left = _MARGIN + column * cell_width
        top = _HEADER + row * cell_height
        card = (left + 3.0, top + 3.0, left + cell_width - 3.0, top + cell_height - 3.0)
        canvas.box(card, _CARD, _MOVE if scene.move and k in scene.move else None)
        _draw_station(canvas, card, station, slots, scenario.demand.highest_bid)
        top_centres.append(np.array([left + cell_width / 2, top + 3]))
    if scene.move:
        source, destination = scene.move
        _draw_arrow(canvas, top_centres[source], top_centres[destination])
    _draw_legend(canvas, scene, height - _FOOTER / 2)
    return np.array(canvas.image.reduce(_ZOOM))


def _for_video(side: int) -> int:
    """Video codecs want sides that are multiples of 16."""
    return 16 * math.ceil(side / 16)


def _draw_station(canvas: _Canvas, card: Box, station: StationScene, slots: int, max_bid: float) -> None:
    left, top, right, bottom = np.add(card, (4, 18, -4, -4))
    price = f"@{money(station.price)}" if station.rented else ""
    price_width = canvas.text(right, top - 9, price, anchor="rm")
    canvas.text(left, top - 9, station.label, room=right - left - price_width - 2)
    fills = _vm_fills(station)
    slot = (right - left) / max(slots, sum(fills.values()), station.book["vms"].sum())
    gap = min(slot / 4, 1.5)
    floor = bottom - 14

    def level_of(amount: float) -> float:
        return floor - (floor - top) * amount / max_bid

    x = left
    for rank, (bid, vms) in enumerate(station.book[["bid", "vms"]]):
        canvas.box((x, level_of(bid), x + vms * slot - gap, floor), _BID if rank < station.winners else _LOW_BID)
        x += vms * slot
    if station.rented:
        y = level_of(min(max(station.price, 0), max_bid))  # a user's auction may name any price
        canvas.line(np.array([(left, y), (right, y)]), _INK, 1)
    # VMs too narrow to tell apart are drawn as one stretch of each kind.
    first = 0
    for fill, count in fills.items():
        for vms in [1] * count if slot >= 3 or not count else [count]:
            box = (left + first * slot, floor + 3, left + (first + vms) * slot - gap, bottom)
            canvas.box(box, fill, _OUTLINES.get(fill, fill))
            first += vms
    if station.capacity is not None:
        # A line under the places that the station has, and a wall after the last if that is on the card.
        end = left + station.capacity * slot
        canvas.line(np.array([(left, bottom + 1.5), (min(end, right), bottom + 1.5)]), _CAPACITY, 1.5)
        if end < right + 1:
            canvas.line(np.array([(end, floor + 1), (end, bottom + 2)]), _CAPACITY, 2)


def _vm_fills(station: StationScene) -> dict[str, int]:
    """How many VMs have each colour, from the left. A station rents out its own VMs before those that it borrows."""
    own = min(station.rented, station.held - station.incoming)
    supply = {_RENTED: own, _BORROWED: station.rented - own, "white": station.supply - station.rented}
    return supply | {_LENT: max(-station.borrowed, 0), _IN_TRANSIT: station.incoming}


def _draw_arrow(canvas: _Canvas, start: Floats, end: Floats) -> None:
    """A quadratic Bézier curve that bends upwards, with a head."""
    across = np.array([end[1] - start[1], start[0] - end[0]]) / np.linalg.norm(end - start)
    upwards = across if across[1] <= 0 else -across
    bend = (start + end) / 2 + 46 * upwards
    t = np.linspace(0, 1, 40)[:, None]
    path = (1 - t) ** 2 * start + 2 * t * (1 - t) * bend + t**2 * end
    ahead = (end - bend) / np.linalg.norm(end - bend)
    head_length = 13
    base = end - head_length * ahead
    side = 5.5 * np.array([ahead[1], -ahead[0]])
    shaft = path[np.linalg.norm(path - end, axis=1) > head_length]
    canvas.line(np.vstack([shaft, base]), _MOVE, 2.5)
    canvas.polygon(np.array([end, base + side, base - side]), _MOVE)


def _draw_legend(canvas: _Canvas, scene: Scene, y: float) -> None:
    winner, loser = ("served", "not served") if scene.scenario.own_auction else ("bid ≥ price", "lower bid")
    boxes = {"rented VM": _RENTED, "idle VM": "white"}
    if scene.scenario.lending_cost is not None:
        boxes |= {"borrowed": _BORROWED, "lent": _LENT}
    if scene.scenario.migration_time:
        boxes["in transit"] = _IN_TRANSIT
    boxes |= {winner: _BID, loser: _LOW_BID}
    lines = {"price": _INK, "migration": _MOVE}
    if scene.has_capacities:
        lines["capacity"] = _CAPACITY
    x = _MARGIN + 3.0
    for name, fill in (boxes | lines).items():
        half_height = 0.6 if name in lines else 5
        canvas.box((x, y - half_height, x + 10, y + half_height), fill, _OUTLINES.get(fill))
        x += 23 + canvas.text(x + 13, y, name, 10)


@cache
def _font(size: int) -> ImageFont.FreeTypeFont:
    return ImageFont.truetype(Path(matplotlib.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf"), size)
