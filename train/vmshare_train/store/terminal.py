"""Text for a terminal or a record: what an encoding cannot hold, warnings, progress bars, and the command given."""

import io
import re
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import IO, Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn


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


def plain_console(file: IO[str], **options: Any) -> Console:
    """Left to itself, Rich takes a notebook for a terminal, or asks it for widgets."""
    return Console(file=file, force_jupyter=False, force_terminal=file.isatty(), **options)


@contextmanager
def progress(title: str, total: int | None, quiet: bool = False) -> Iterator[Callable[..., None]]:
    """Yield a function that counts one more as done, or as many in all as it is given."""
    columns = TextColumn("{task.description}"), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    console = plain_console(sys.stderr, quiet=quiet)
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


def recorded_call(function: str, *arguments: Any, settings: Mapping[str, Any] | None = None, **keywords: Any) -> str:
    """`recorded_command` for this call of a public function. The market's `settings` come last."""
    texts = [*map(_argument_text, arguments), *(f"{name}={_argument_text(value)}" for name, value in keywords.items())]
    texts += [f"{name}={short_repr(value)}" for name, value in (settings or {}).items() if name != "split"]
    return recorded_command(f"{function}({', '.join(texts)})")


def _argument_text(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{short_repr(name)}: {_argument_text(part)}" for name, part in value.items()) + "}"
    return "..." if value is ... else short_repr(value.tolist() if hasattr(value, "tolist") else value)


@contextmanager
def running(command_line: str) -> Iterator[None]:
    """Results that are made in the block record this command line."""
    token = _command_line.set(command_line)
    try:
        yield
    finally:
        _command_line.reset(token)
