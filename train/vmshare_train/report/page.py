"""Self-contained HTML pages, and the plotting style that all figures share."""

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jinja2
import matplotlib
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PINK = "#CC79A7"
SKY = "#56B4E9"
GREY = "#777777"
COLOURS = (BLUE, ORANGE, GREEN, RED, PINK, SKY, GREY)
MARKERS = "osD^vPX"

_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # a station may be called $x_1
    "axes.formatter.useoffset": False,  # close scores are written out
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": cycler(color=COLOURS),
    "figure.constrained_layout.use": True,
    "legend.frameon": False,
    "font.size": 9,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "svg.fonttype": "none",
    "svg.hashsalt": "vmshare",
}

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("vmshare_train.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)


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


def embedded(figure: Figure) -> str:
    """The figure as an SVG data URL, for the `src` of an image."""
    svg = image(figure, "svg")
    return "data:image/svg+xml;base64," + base64.b64encode(svg).decode()


def render(template: str, **values: Any) -> str:
    """Fill in an HTML template of `templates/`. All values are escaped."""
    return _TEMPLATES.get_template(template).render(**values)
