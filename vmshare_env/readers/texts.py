"""Columns of a million texts, most of which repeat."""

from collections.abc import Collection, Iterable
from unicodedata import normalize

import numpy as np

from vmshare_env.arrays import Ints


def distinct(cells: Iterable[str]) -> tuple[list[str], Ints]:
    """The distinct texts in the order of their coming, and each cell's index among them."""
    index: dict[str, int] = {}
    text_of_cell = np.array([index.setdefault(cell, len(index)) for cell in cells], np.int64)
    return list(index), text_of_cell


def has_spelling_twins(names: Collection[str]) -> bool:
    """Whether two of these distinct names differ only in case, in the form of a letter, or by a final point."""
    plainly_spelt = {normalize("NFKC", name).casefold().rstrip(".") for name in names}
    return len(plainly_spelt) < len(names)
