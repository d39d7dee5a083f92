"""A report of tables, charts and notes, its style, and its forms: terminal, HTML, Markdown, LaTeX and CSV."""

import csv
import io
import re
import warnings
from base64 import b64encode
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache
from html import escape
from itertools import chain
from typing import Any, Literal, NamedTuple, TypeAlias

import jinja2
import matplotlib
import rich.box
import rich.table
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import MaxNLocator

from vmshare_train.report import latex
from vmshare_train.store.files import json_text
from vmshare_train.store.plain_data import legible
from vmshare_train.store.terminal import plain_console

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PINK = "#CC79A7"
SKY = "#56B4E9"
GREY = "#777777"
MARKERS = "osD^vPX"

# Of a two-column paper, in inches.
COLUMN_WIDTH = 3.5
PAGE_WIDTH = 7.16
PAGE_HEIGHT = 8.5  # which leaves room for a caption

TERMINAL_WIDTH = 100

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


Block: TypeAlias = "Table | Chart | Note | Section"

DOCUMENTS = ("report.html", "results.md", "results.tex")

_FORMULA_STARTS = tuple("=+-@\t\r")
_MARKDOWN = re.compile(
    r"""
    (?P<address> [\w.+-]* (?: :// | www\. | @ ) [\w.+/:@%?=\#-]* )
    | [\\|<>*_`$&~] | ^\#
    | \[ (?! 95%\] | [-+\d.]+,\ [-+\d.]+\] )  # an interval's bracket stays readable
    | (?<=\]) [(:]                            # so it must get no target
    """,
    re.VERBOSE | re.IGNORECASE,
)


class Table(NamedTuple):
    """Rows of text under a header."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    keys: int = 1  # how many columns name a row
    wraps: bool = False  # whether a narrow page wraps its cells, where it would otherwise scroll

    def plain(self) -> str:
        """The table under its title, in at most `TERMINAL_WIDTH` columns."""
        columns = [rich.table.Column(heading, overflow="fold") for heading in self.header]  # never cut a number short
        table = rich.table.Table(*columns, box=rich.box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
        for row in self.rows:
            table.add_row(*row)
        text = io.StringIO()
        plain_console(text, markup=False, highlight=False, emoji=False, width=TERMINAL_WIDTH).print(self.title, table)
        return text.getvalue()

    def print(self) -> None:
        print(self.plain(), end="")

    def html(self, notes: Iterable[str]) -> str:
        """For a notebook, which must not take the dollar signs of a name for mathematics."""
        from tabulate import tabulate  # slow to import

        table = tabulate(self.rows, self.header, "html", disable_numparse=True)
        title, *paragraphs = (f"<p>{escape(text)}</p>" for text in (self.title, *notes))
        return f'<div class="tex2jax_ignore mathjax_ignore">{title}{table}{"".join(paragraphs)}</div>'

    def markdown(self) -> str:
        from tabulate import tabulate  # slow to import

        header, *rows = [list(map(markdown_text, row)) for row in (self.header, *self.rows)]
        return f"## {markdown_text(self.title)}\n\n{tabulate(rows, header, 'github', disable_numparse=True)}\n"


class Csv(NamedTuple):
    """The content of a .csv file. Its `rows` are read once."""

    header: Sequence[str]
    rows: Iterable[Iterable[Any]]

    @classmethod
    def of(cls, records: Sequence[Mapping[str, Any]]) -> "Csv":
        """A row for each record, and a column for each key of the first."""
        return cls(list(records[0]), [record.values() for record in records])

    def text(self) -> str:
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows(map(_csv_cell, row) for row in chain([self.header], self.rows))
        return text.getvalue()


class Chart(NamedTuple):
    """A figure, which is drawn only when the report's files are made."""

    title: str
    draw: Callable[[], Figure]
    caption: str = ""
    stem: str = ""  # if given, it is also written as STEM.png and STEM.pdf
    links: Sequence[str] = ()  # to files beside the page


class Note(NamedTuple):
    """A paragraph. Its `kind` says how a page sets it."""

    text: str
    kind: Literal["plain", "small", "caveat"] = "small"


class Detail(IntEnum):
    """How much a form of the report shows. Each shows all that those before it do."""

    TERMINAL = 0
    TEXT = 1  # Markdown and LaTeX
    PAGE = 2


class Section(NamedTuple):
    """Blocks under a heading, which only a page shows. Forms of less `detail` leave the blocks out."""

    title: str
    blocks: Sequence[Block]
    detail: Detail = Detail.TERMINAL
    is_folded: bool = False


@dataclass(frozen=True)
class Report:
    """What a job found. Every text in it is plain, and each form escapes it.

    Attributes:
        title: its heading.
        answer: the finding in a sentence or a few. Files open with it, and the terminal ends with it.
        blocks: its content, in the order of the page.
        command: what repeats the job.
        versions: of the libraries, by name.
        data: by file name, a `Csv` for each .csv, plain data for each .json, and the text of any other.
        documents: the files that show it to people, each a .html, .md or .tex.
        font_size: of its charts, in points.
        summary: if given, the one table that the terminal shows, with the caveats and the answer.
    """

    title: str
    answer: str
    blocks: Sequence[Block]
    command: str
    versions: Mapping[str, str]
    data: Mapping[str, Any]
    documents: Sequence[str] = DOCUMENTS
    font_size: float = 9
    summary: Table | None = None

    def tables(self, detail: Detail = Detail.PAGE) -> list[Table]:
        return [block for block in _leaves(self.blocks, detail) if isinstance(block, Table) and block.rows]

    def notes(self, detail: Detail = Detail.PAGE) -> list[str]:
        return list(dict.fromkeys(block.text for block in _leaves(self.blocks, detail) if isinstance(block, Note)))

    def charts(self) -> list[Chart]:
        return [block for block in _leaves(self.blocks, Detail.PAGE) if isinstance(block, Chart)]

    def print(self) -> None:
        for table in [self.summary] if self.summary else self.tables(Detail.TERMINAL):
            table.print()
        for line in filter(None, [*self.notes(Detail.TERMINAL), self.answer]):
            print(line)

    def files(self) -> dict[str, bytes]:
        """The content of each file, by its name."""
        pictures: dict[str, bytes] = {}
        embedded = {}
        with plot_style(self.font_size):
            for chart in self.charts():
                figure = chart.draw()
                if chart.stem:
                    pictures |= {f"{chart.stem}.{kind}": image(figure, kind) for kind in ("png", "pdf")}
                embedded[chart.draw] = b64encode(image(figure, "svg")).decode(), figure.get_figwidth()
        texts = {name: self._document(name, embedded) for name in self.documents}
        for name, data in self.data.items():
            texts[name] = data.text() if isinstance(data, Csv) else data if isinstance(data, str) else json_text(data)
        return {name: legible(text).encode() for name, text in texts.items()} | pictures

    def _document(self, name: str, embedded: Mapping[Any, tuple[str, float]]) -> str:
        if name.endswith(".html"):
            loader = jinja2.PackageLoader(__package__)
            templates = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
            return templates.get_template("report.html").render(report=self, embedded=embedded)
        tables = [*self.tables(Detail.TEXT), Table("Notes", ["note"], [[note] for note in self.notes(Detail.TEXT)])]
        if name.endswith(".md"):
            opening = f"# {markdown_text(self.title)}\n\n{markdown_text(self.answer)}\n"
            return "\n".join([opening, *(table.markdown() for table in tables)])
        floats = [latex.floats(table.title, table.header, table.rows, table.keys) for table in tables]
        return latex.document(self.answer, chain.from_iterable(floats))


def interval(value: float, low: float, high: float, style: str = ".4f") -> str:
    """Format an estimate as "value [low, high]"."""
    return f"{value:{style}} [{low:{style}}, {high:{style}}]"


def caveats(texts: Iterable[str]) -> list[Note]:
    return [Note(text, "caveat") for text in dict.fromkeys(texts)]


def page_only(title: str, *blocks: Block) -> Section:
    return Section(title, blocks, Detail.PAGE)


def markdown_text(text: str) -> str:
    """Escape text for Markdown. An address is set as code, since GitHub links one even through backslashes."""
    one_line = " ".join(text.split())
    return _MARKDOWN.sub(lambda found: f"`{found[0]}`" if found["address"] else f"\\{found[0]}", one_line)


def _csv_cell(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return "'" + cell if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell


def _leaves(blocks: Sequence[Block], detail: Detail) -> Iterator[Block]:
    """The tables, charts and notes that a form of this detail shows."""
    for block in blocks:
        if not isinstance(block, Section):
            yield block
        elif block.detail <= detail:
            yield from _leaves(block.blocks, detail)
