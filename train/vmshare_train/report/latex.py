"""LaTeX that needs only pdflatex and booktabs, and fits a page whatever the names."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import cache
from itertools import product

from pylatexenc.latexencode import unicode_to_latex

# The characters that need no font package. Greek letters that look like Latin ones are left out, so names stay apart.
_TYPESET = re.compile(r"(?![ÐðÞþĄąĐđĘęĮįĲĳŉŊŋŲų])[ -~À-žΓΔΘΛΞΠΣΦΨΩα-ξπ-ω±∞↔≤≥≈≠…−–—’]")
# For these, pylatexenc's choice would print another sign, or take a bitmap font, which publishers refuse.
_OWN_SIGNS = {"|": r"{\textbar}", "`": r"\`{}"}
_OWN_SIGNS |= {"µ": r"$\mu$", "×": r"$\times$", "÷": r"$\div$", "·": r"$\cdot$", "→": r"$\to$", "←": r"$\gets$"}

# In points, at \footnotesize. The article class has the narrowest page in common use.
_PAGE_WIDTH = 345
_WIDEST_NAME = 90
_WIDEST_CELL = 135
_WIDEST_WORD = 60  # a wider one may break anywhere
_COLUMN_GAP = 6
_CHARACTER_WIDTHS = {" .,:;[]il": 2.7, "frst()-": 3.4, "0123456789": 4.3, "abcdeghjknopquvxyz": 4.6, "MW": 8.8}

MOST_COLUMNS = 5  # of scores with their intervals, across a page
_FIRST_SHARES = {1: 0.5, 2: 0.32, 3: 0.25, 4: 0.2, 5: 0.17}  # of a table's width, by the number of other columns
_NARROWEST_NAME = 68  # in points, with those shares
_WIDEST_FITTED_WORD = 76

_PAGE_LINES = 42
_MOST_PENDING_FLOATS = 16  # LaTeX gives up when too many wait for a page


def document(comment: str, tables: Iterable[str]) -> str:
    """Floats and nothing else, so that a paper can input the file anywhere."""
    parts = [f"% Needs the booktabs package.\n% {text(comment)}\n"]
    for place, table in enumerate(tables):
        parts += ["\\clearpage\n", table] if place and place % _MOST_PENDING_FLOATS == 0 else [table]
    return "\n".join(parts)


def floats(title: str, header: Sequence[str], rows: Sequence[Sequence[str]], keys: int) -> list[str]:
    """Typeset a table as floats of at most a page each.

    Columns that do not fit continue in the next float, which repeats the first `keys` columns.
    """
    widths = [_column_width(header, rows, column, keys) for column in range(len(header))]
    heights = [
        max(math.ceil(_width(cell) / max(width, 1)) for cell, width in zip(row, widths, strict=True)) for row in rows
    ]
    typeset: list[str] = []
    for columns in _column_sets(widths, keys):
        for page in _pages(rows, heights):
            head, *body = [" & ".join(_cell(row[at], widths[at]) for at in columns) + r" \\" for row in (header, *page)]
            caption = text(f"{title} (continued)" if typeset else title, _WIDEST_WORD)
            lines = [
                rf"\begin{{table*}}\caption{{{caption}}}\smallskip",
                r"\centering\footnotesize\setlength{\tabcolsep}{3pt}",
                rf"\begin{{tabular}}{{{'l' * len(columns)}}}\toprule",
                rf"{head} \midrule",
                *body,
                r"\bottomrule\end{tabular}\end{table*}",
            ]
            typeset.append("\n".join(lines) + "\n")
    return typeset


def fitted_table(
    caption: str, corner: str, rows: Sequence[str], columns: Sequence[str], cells: Sequence[Sequence[str]]
) -> str:
    r"""A float as wide as a paper's column or page, whose `cells` are LaTeX. What it cannot hold continues in more.

    Its widths are shares of the line's, so it fits any document class. A cell may set an interval with `\ci`.
    """
    count = min(len(columns), MOST_COLUMNS)
    kind = "table" if count <= 2 else "table*"
    first = _FIRST_SHARES[count]
    shares = first, *[(1 - first) / count] * count
    by_row = [(name, *own) for name, own in zip(rows, cells, strict=True)]
    heights = [math.ceil(_width(name) / _NARROWEST_NAME) for name in rows]
    typeset: list[str] = []
    for start, page in product(range(0, len(columns), count), _pages(by_row, heights)):
        names = columns[start : start + count]
        head = [text(name, _WIDEST_FITTED_WORD) for name in (corner, *names)]
        body = [[text(name, _WIDEST_FITTED_WORD), *own[start : start + count]] for name, *own in page]
        top, *lines = [
            " & ".join(rf"\raggedright{{}}{cell}" for cell in row) + r" \tabularnewline" for row in (head, *body)
        ]
        widths = "".join(rf"p{{\dimexpr{share - 0.001:.3f}\linewidth-2\tabcolsep}}" for share in shares[: len(head)])
        label = f"tab:vmshare-{len(typeset) + 1}" if typeset else "tab:vmshare"
        title = r"Table~\ref{tab:vmshare}, continued." if typeset else text(caption)
        lines = [
            rf"\begin{{{kind}}}\caption{{{title}}}\label{{{label}}}\smallskip",
            r"\centering\fontsize{8}{9.5}\selectfont\setlength{\tabcolsep}{2pt}",
            r"\def\ci#1{\mbox{\fontsize{7}{8}\selectfont[#1]}}",
            rf"\begin{{tabular}}{{{widths}}}\toprule",
            rf"{top} \midrule",
            *lines,
            rf"\bottomrule\end{{tabular}}\end{{{kind}}}",
        ]
        typeset.append("\n".join(lines) + "\n")
    return document("Its label is tab:vmshare.", typeset)


def text(plain: str, widest_word: float = math.inf) -> str:
    """Escape text for LaTeX. A word that is wider between its hyphens than `widest_word` may be broken anywhere."""
    words = []
    for word in unicodedata.normalize("NFC", plain).split():
        signs = map(_sign, re.sub(r"^(\[?)-(?=\d)", r"\1−", word))
        is_wide = max(map(_width, word.split("-"))) > widest_word
        words.append((r"\allowbreak{}" if is_wide else "").join(signs))
    return " ".join(words)


@cache
def _sign(character: str) -> str:
    """The LaTeX for one character, or its code point if pdflatex's own fonts lack it."""
    if character in _OWN_SIGNS:
        return _OWN_SIGNS[character]
    if not _TYPESET.match(character):
        return f"[U+{ord(character):04X}]"
    return unicode_to_latex(character, replacement_latex_protection="braces")


def _width(plain: str) -> float:
    """Estimate the width of a text in points, erring on the wide side."""
    return sum(map(_character_width, plain))


@cache
def _character_width(character: str) -> float:
    otherwise = 7.1 if character.isascii() else 48 if _sign(character).startswith("[U+") else 8.8
    return next((width for characters, width in _CHARACTER_WIDTHS.items() if character in characters), otherwise)


def _column_width(header: Sequence[str], rows: Sequence[Sequence[str]], column: int, keys: int) -> float:
    if len(header) == 1:
        return _PAGE_WIDTH - _COLUMN_GAP
    heading = min(_width(header[column]), _WIDEST_NAME)
    widest = max([heading, *(_width(row[column]) for row in rows)])
    return min(widest, _WIDEST_NAME if column < keys else _WIDEST_CELL)


def _column_sets(widths: Sequence[float], keys: int) -> list[list[int]]:
    """Split the columns into sets that fit the page's width. Each set starts with the first `keys` columns."""
    sets = [list(range(keys))]
    for column in range(keys, len(widths)):
        if sum(widths[place] + _COLUMN_GAP for place in (*sets[-1], column)) > _PAGE_WIDTH:
            sets.append(list(range(keys)))
        sets[-1].append(column)
    return sets


def _pages(rows: Sequence[Sequence[str]], heights: Sequence[int]) -> list[list[Sequence[str]]]:
    """Split the rows, whose `heights` count lines, into groups that fit a page."""
    pages: list[list[Sequence[str]]] = [[]]
    used = 0
    for row, lines in zip(rows, heights, strict=True):
        if used and used + lines > _PAGE_LINES:
            pages.append([])
            used = 0
        pages[-1].append(row)
        used += lines
    return pages


def _cell(plain: str, width: float) -> str:
    if _width(plain) <= width:
        return "{" + text(plain) + "}"
    return rf"\parbox[t]{{{width:.0f}pt}}{{\raggedright {text(plain, _WIDEST_WORD)}\strut}}"
