"""Text for a terminal or a record: what an encoding cannot hold, warnings, progress bars, and the command given."""

import io
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import is_dataclass
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn


def plain(value: Any) -> Any:
    """A dataclass or an array, in types that JSON has."""
    return vars(value) if is_dataclass(value) else value.tolist()


def map_texts(change: Callable[[str], str], value: Any) -> Any:
    """Plain data with `change` applied to each of its texts."""
    if isinstance(value, dict):
        return {map_texts(change, key): map_texts(change, item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [map_texts(change, item) for item in value]
    return change(value) if isinstance(value, str) else value


def legible(value: Any) -> Any:
    r"""A text, or plain data that holds texts, with each byte that was not UTF-8 written out, such as \xe9."""
    return map_texts(lambda text: text.encode(errors="surrogateescape").decode(errors="backslashreplace"), value)


def short_repr(value: Any) -> str:
    """The value as a call would give it, or "..." where that cannot be written out or would name a folder."""
    text = repr(value)
    return "..." if len(text) > 60 or re.search(r"[</\\]", text) else text


@contextmanager
def tolerant_output() -> Iterator[None]:
    """In the block, standard output escapes what its encoding lacks."""
    with ExitStack() as undo:
        if isinstance(sys.stdout, io.TextIOWrapper):
            undo.callback(sys.stdout.reconfigure, errors=sys.stdout.errors)
            sys.stdout.reconfigure(errors="backslashreplace")
        yield


def show_plainly(message: Any, category: type, filename: str, lineno: int, file: Any = None, line: Any = None) -> None:
    """Replaces `warnings.showwarning`. A warning about code, such as a division by zero, keeps its place."""
    place = "" if issubclass(category, UserWarning) else f" ({filename}:{lineno})"
    print(f"warning: {message}{place}", file=sys.stderr)


@contextmanager
def progress(title: str, total: int | None, quiet: bool = False) -> Iterator[Callable[..., None]]:
    """Yield a function that counts one more as done, or as many in all as it is given."""
    columns = TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    console = Console(stderr=True, quiet=quiet)
    with Progress(*columns, console=console, refresh_per_second=2, disable=quiet) as bar:
        task = bar.add_task(f"{title:<10}", total=total)

        def advance(done: int | None = None) -> None:
            if done is None:
                bar.advance(task)
            else:
                bar.update(task, completed=done if total is None else min(done, total))

        yield advance


_command_line: ContextVar[str] = ContextVar("command_line")


def recorded_command(call: str) -> str:
    """The command line that is running, or else `call`, the text of the Python call."""
    return _command_line.get(call)


@contextmanager
def running(command_line: str) -> Iterator[None]:
    """Results that are made in the block record this command line."""
    token = _command_line.set(command_line)
    try:
        yield
    finally:
        _command_line.reset(token)
