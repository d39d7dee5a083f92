"""Text that an encoding cannot hold: file names that are not UTF-8, and our signs under cp1252 or ASCII."""

import codecs
import io
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_HANDLER = "vmshare.plain"
_PLAIN = {"→": "->", "←": "<-", "×": "x", "÷": "/", "−": "-", "±": "+/-", "µ": "u", "…": "...", "·": "."}
_PLAIN |= {"■": "#", "□": "."}
_SURROGATE = re.compile("[\ud800-\udfff]")


def legible(value: Any) -> Any:
    r"""A text, or plain data that holds texts, with each byte that was not UTF-8 written out, such as \xe9."""
    if isinstance(value, str):
        return _SURROGATE.sub(lambda found: _escaped(found[0]), value)
    if isinstance(value, dict):
        return {legible(key): legible(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [legible(item) for item in value]
    return value


def short_repr(value: Any) -> str:
    """The value as a call would give it, or "..." where that cannot be written out or would name a folder."""
    text = repr(value)
    return "..." if len(text) > 60 or re.search(r"[</\\]", text) else text


@contextmanager
def tolerant_output() -> Iterator[None]:
    """In the block, standard output spells out what its encoding lacks."""
    stream = sys.stdout
    if not isinstance(stream, io.TextIOWrapper):
        yield
        return
    previous = stream.errors
    stream.reconfigure(errors=_HANDLER)
    try:
        yield
    finally:
        stream.reconfigure(errors=previous)


def _escaped(character: str) -> str:
    if "\udc80" <= character <= "\udcff":  # how Python holds a byte that it could not decode
        return f"\\x{ord(character) - 0xDC00:02x}"
    return character.encode("ascii", "backslashreplace").decode()


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    lacking = error.object[error.start : error.end]
    return "".join(_PLAIN.get(character) or _escaped(character) for character in lacking), error.end


codecs.register_error(_HANDLER, _spell_out)
