"""LaTeX that needs only pdflatex and booktabs, and fits a page whatever the names."""

import math
import re
import unicodedata
from collections.abc import Sequence

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi - pi rho varsigma sigma tau upsilon "
    "phi chi psi omega"
)
_MATHS = {
    **{chr(ord("α") + place): name for place, name in enumerate(_GREEK.split()) if name != "-"},
    **{"Γ": "Gamma", "Δ": "Delta", "Θ": "Theta", "Λ": "Lambda", "Ξ": "Xi", "Π": "Pi", "Σ": "Sigma", "Φ": "Phi"},
    **{"Ψ": "Psi", "Ω": "Omega", "µ": "mu", "×": "times", "÷": "div", "±": "pm", "·": "cdot", "∞": "infty"},
    **{"→": "rightarrow", "←": "leftarrow", "↔": "leftrightarrow", "≤": "leq", "≥": "geq", "≈": "approx", "≠": "neq"},
}
_LETTERS = {"ß": "ss", "æ": "ae", "Æ": "AE", "œ": "oe", "Œ": "OE", "ø": "o", "Ø": "O", "ł": "l", "Ł": "L", "ı": "i"}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc", strict=True)
)
_ESCAPES = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\`{}",
    "…": r"\dots{}",
    "−": "$-$",
    "–": "--",
    "—": "---",
    "’": "'",
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{sign: f"$\\{name}$" for sign, name in _MATHS.items()},
    **{letter: f"\\{name}{{}}" for letter, name in _LETTERS.items()},
}

# In points, at \footnotesize. The article class has the narrowest page in common use.
_PAGE_WIDTH = 345
_WIDEST_NAME = 90
_WIDEST_CELL = 135
_COLUMN_GAP = 6
_PAGE_LINES = 42
_LONGEST_WORD = 10  # in characters: a longer one may break anywhere


def text(plain: str, may_break: bool = False) -> str:
    """Escape text for LaTeX.

    A character that pdflatex's own fonts lack is written as its code point, so that different names stay different.
    With `may_break`, a long word may be broken anywhere.
    """
    words = []
    for word in unicodedata.normalize("NFC", plain).split():
        signs = [_sign(character) for character in re.sub(r"^(\[?)-(?=\d)", r"\1−", word)]
        is_long = may_break and _width(word) > 6 * _LONGEST_WORD
        words.append((r"\allowbreak{}" if is_long else "").join(signs))
    return " ".join(words)


def tables(title: str, header: Sequence[str], rows: Sequence[Sequence[str]], keys: int) -> list[str]:
    """Typeset a table as floats of at most a page each.

    Columns that do not fit continue in the next float, which repeats the first `keys` columns.
    """
    widths = [_column_width(header, rows, column, keys) for column in range(len(header))]
    floats: list[str] = []
    for columns in _column_sets(widths, keys):
        for page in _pages(rows, widths):
            lines = [
                r"\begin{table*}",
                r"\caption{" + text(f"{title} (continued)" if floats else title, may_break=True) + r"}\smallskip",
                r"\centering\footnotesize\setlength{\tabcolsep}{3pt}",
                r"\begin{tabular}{" + "l" * len(columns) + "}",
                r"\toprule",
                _row(header, columns, widths),
                r"\midrule",
                *(_row(row, columns, widths) for row in page),
                r"\bottomrule",
                r"\end{tabular}",
                r"\end{table*}",
            ]
            floats.append("\n".join(lines) + "\n")
    return floats


def _sign(character: str) -> str:
    """The LaTeX for one character."""
    if character in _ESCAPES:
        return _ESCAPES[character]
    if " " <= character <= "~":
        return character
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and letter.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
    return f"[U+{ord(character):04X}]"


def _width(plain: str) -> float:
    """Estimate the width of a text in points, erring on the wide side."""
    return sum(map(_character_width, plain))


def _character_width(character: str) -> float:
    if character in " .,:;[]il":
        return 2.7
    if character in "frst()-":
        return 3.4
    if character.isascii() and character.isdigit():
        return 4.3
    if character.isascii() and character.islower() and character not in "mw":
        return 4.6
    if _sign(character).startswith("[U+"):
        return 48
    return 8.8 if character in "MW" or not character.isascii() else 7.1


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


def _pages(rows: Sequence[Sequence[str]], widths: Sequence[float]) -> list[list[Sequence[str]]]:
    """Split the rows into groups that fit the page's height."""
    pages: list[list[Sequence[str]]] = [[]]
    used = 0
    for row in rows:
        lines = max(math.ceil(_width(cell) / max(width, 1)) for cell, width in zip(row, widths, strict=True))
        if used and used + lines > _PAGE_LINES:
            pages.append([])
            used = 0
        pages[-1].append(row)
        used += lines
    return pages


def _row(cells: Sequence[str], columns: Sequence[int], widths: Sequence[float]) -> str:
    return " & ".join(_cell(cells[column], widths[column]) for column in columns) + r" \\"


def _cell(plain: str, width: float) -> str:
    if _width(plain) <= width:
        return "{" + text(plain) + "}"
    return rf"\parbox[t]{{{width:.0f}pt}}{{\raggedright {text(plain, may_break=True)}\strut}}"
