"""The names of stations, users and episodes, and the spellings that may be one name."""

import re
import unicodedata
from collections import defaultdict

import numpy as np

from vmshare_env.arrays import Ints
from vmshare_env.readers.cells import SCIENTIFIC, natural_order, plain_id
from vmshare_env.readers.table import Table

NO_LABEL = -1
_SYLLABLE = re.compile(r"[A-Z]?[a-z]+|[A-Z]+|\d+")


def read_labels(table: Table, *columns: int, what: str = "") -> tuple[list[str], Ints]:
    """The columns' labels in natural order, and each cell's index among them, of shape (columns, rows).

    A blank is `NO_LABEL`, or is refused if `what` says what it should have named.
    """
    texts = table.texts(*columns)
    if what:
        texts.require([bool(text) for text in texts.values], f"is no name for {what}")
    counts = np.bincount(texts.codes.ravel(), minlength=len(texts.values))
    labels, label = spelt_alike(table, texts.values[1:], counts[1:], " and ".join(map(table.title, columns)))
    return labels, texts.by_cell([NO_LABEL, *label])


def spelt_alike(table: Table, names: list[str], counts: Ints, where: str) -> tuple[list[str], Ints]:
    """The labels of these distinct names, which occur `counts` times, and each name's index among them."""
    if not all(re.fullmatch(r"-?\d+[.,]\d+", name) for name in names):
        names = list(map(plain_id, names))
    spellings = table.options.get("spellings")
    if spellings is None and (rounded := next(filter(SCIENTIFIC.fullmatch, names), None)):
        table.fail(f"ids such as {rounded!r} in {where} have lost digits: save them as text, or set spellings='keep'")
    if spellings != "keep" and not _are_hashes(names):
        alike: dict[str, dict[str, int]] = defaultdict(lambda: defaultdict(int))
        keys = list(map(plain_spelling, names))
        if len(table.sheets) > 1:  # one file may have been through a spreadsheet, which drops leading zeros
            keys = [re.sub(r"^0+(?=\d+$)", "", key) for key in keys]
        for key, name, count in zip(keys, names, counts.tolist(), strict=True):
            alike[key][name] += count
        if spellings is None and (twins := next((list(one) for one in alike.values() if len(one) > 1), None)):
            fix = "set spellings='merge' if they are one, or spellings='keep' if they are two"
            table.fail(f"{twins[0]!r} and {twins[1]!r} in {where} differ only in spelling: {fix}")
        names = [max(sorted(alike[key]), key=alike[key].__getitem__) for key in keys]
    labels = sorted(set(names), key=natural_order)
    index = {label: k for k, label in enumerate(labels)}
    return labels, np.array([index[name] for name in names], np.int64)


def plain_spelling(name: str) -> str:
    """The name without its case, its Unicode form, double spaces and a final point."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().removesuffix(".").split())


def _are_hashes(names: list[str]) -> bool:
    """Whether most are like "aB3xK9pQ", in which case carries information."""
    some = names[:200]
    hashes = [name for name in some if re.fullmatch(r"(?=.*[a-z])(?=.*[A-Z])[!-~]{5,}", name)]
    syllables = sum(len(_SYLLABLE.findall(name)) for name in hashes)
    return 2 * len(hashes) >= len(some) and syllables > max(sum(map(len, hashes)) / 2.7, 3 * len(hashes))
