"""Tick labels that do not collide. Lengths are in points."""

import math
from collections.abc import Sequence
from functools import lru_cache

from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import Locator, MaxNLocator

_FONT_SIZE = 9
_GAP = 8
_ROTATED_WIDTH = 13


@lru_cache(maxsize=4096)
def text_width(text: str) -> float:
    width, _, _ = text_to_path.get_text_width_height_descent(text, FontProperties(size=_FONT_SIZE), ismath=False)
    return float(width)


def shortened(name: str, max_width: float = 150) -> str:
    """Fit a name on one line of `max_width`. It is cut in the middle, since names tend to differ at their ends."""
    name = " ".join(name.split())
    label = name
    kept = min(len(name) // 2, 30)
    while text_width(label) > max_width and kept:
        label = f"{name[:kept]}…{name[-kept:]}"
        kept -= 1
    return label


def name_ticks(axes: Axes, names: Sequence[str], length: float) -> None:
    """Put names at 0, 1, ... on an x axis of at least `length`. Crowded names are rotated, and then some left out."""
    stride = math.ceil(len(names) * _ROTATED_WIDTH / length)
    ticks = range(0, len(names), stride)
    labels = [shortened(names[tick], 80) for tick in ticks]
    is_crowded = max(map(text_width, labels)) + _GAP > stride * length / len(names)
    axes.set_xticks(ticks, labels, rotation=90 if is_crowded else 0)


class SpacedTicks(Locator):
    """As many round numbers on an x axis as their labels leave room for. Matplotlib assumes short labels."""

    def __init__(self, axes: Axes, integer: bool = False) -> None:
        self._axes = axes
        self._integer = integer

    def __call__(self) -> Sequence[float]:
        low, high = self._axes.get_xlim()
        length = 72 * self._axes.bbox.width / self._axes.figure.dpi
        for bins in range(8, 0, -1):
            locator = MaxNLocator(bins, steps=[1, 2, 5, 10], integer=self._integer, min_n_ticks=1)
            ticks = [tick for tick in locator.tick_values(low, high) if low <= tick <= high]
            labels = self._axes.xaxis.get_major_formatter().format_ticks(ticks)
            if len(ticks) < 2 or max(map(text_width, labels)) + _GAP <= length * (ticks[1] - ticks[0]) / (high - low):
                return ticks
        return ticks[:1]
