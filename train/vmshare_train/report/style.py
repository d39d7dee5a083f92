"""The style that all charts share, and their labels. Lengths are in points."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import matplotlib
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import MaxNLocator

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PINK = "#CC79A7"
SKY = "#56B4E9"
GREY = "#777777"
MARKERS = "osD^vPX"

_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # a station may be called $x_1
    "axes.formatter.useoffset": False,  # close scores are written out
    "axes.spines.top": False,
    "axes.spines.right": False,
    "figure.constrained_layout.use": True,
    "legend.frameon": False,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "svg.fonttype": "none",
    "svg.hashsalt": "vmshare",
}


@contextmanager
def plot_style(font_size: float = 9) -> Iterator[None]:
    """Apply the shared Matplotlib style within the block."""
    with matplotlib.rc_context(_STYLE | {"font.size": font_size}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # in a page, the browser's fonts draw the text
        yield


def image(figure: Figure, kind: str) -> bytes:
    """The figure as "png", "pdf" or "svg", with no date in it, so that equal figures are equal files."""
    data = io.BytesIO()
    undated = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}.get(kind)
    dpi = 300 if kind == "png" else 150
    figure.savefig(data, format=kind, dpi=dpi, metadata=undated)
    figure.set_layout_engine("none")  # laying it out takes most of the time, and once is enough
    return data.getvalue()


def round_ticks(most_gaps: int, integer: bool = False) -> MaxNLocator:
    """Ticks at multiples of 1, 2 or 5. Matplotlib's default assumes short labels, and crowds long ones."""
    return MaxNLocator(most_gaps, steps=[1, 2, 5, 10], integer=integer, min_n_ticks=1 if integer else 3)


@lru_cache(maxsize=4096)
def text_width(text: str) -> float:
    width, _, _ = text_to_path.get_text_width_height_descent(text, FontProperties(size=9), ismath=False)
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
