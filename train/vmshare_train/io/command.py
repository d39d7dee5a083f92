"""The command or call that a result records as its origin."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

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
