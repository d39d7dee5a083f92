"""The `vmshare` command. It turns flags into calls of the public functions."""

import atexit
import gc
import inspect
import shlex
import sys
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any

import typer
from typer.core import TyperCommand

from vmshare_train.cli import commands
from vmshare_train.evaluate.runner import JobsFailed, is_bad_input
from vmshare_train.store.files import shareable
from vmshare_train.store.process import sigterm_as_interrupt
from vmshare_train.store.terminal import running, show_plainly, tolerant_output


class _StrictCommand(TyperCommand):
    """Refuses a flag that takes one value and is given twice, of which Typer would keep only the last."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        _, _, given = self.make_parser(ctx).parse_args(list(args))
        for flag, times in Counter(given).items():
            if times > 1 and not (flag.multiple or getattr(flag, "is_flag", False)):
                raise ValueError(f"{flag.opts[0]} is given {times} times, but takes one value: give it once")
        return super().parse_args(ctx, args)


def _with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """The command as Typer needs it: a parameter that is a dataclass becomes a flag for each of its fields."""
    groups: dict[str, Any] = {}
    flags: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command).parameters.items():
        if isinstance(parameter.annotation, type) and is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            flags += inspect.signature(parameter.annotation).parameters.values()
        else:
            flags.append(parameter)

    def run(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group(**{field.name: given.pop(field.name) for field in fields(group)})
        command(**given)

    signature = inspect.Signature([flag.replace(kind=flag.KEYWORD_ONLY) for flag in flags])
    run.__signature__ = signature  # type: ignore[attr-defined]
    return run


app = typer.Typer(
    help="Share VMs between base stations: train policies and compare them with cMAP.",
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _name, _command in commands.COMMANDS.items():
    app.command(_name, cls=_StrictCommand, help=_command.__doc__)(_with_groups(_command))


def main() -> None:
    """Run the command. Bad input ends it with one line and status 2; the user's own code keeps its traceback."""
    with sigterm_as_interrupt():
        status = _run(sys.argv[1:])
    atexit.register(gc.freeze)  # collecting all that Numba has made would add half a second to every command
    sys.exit(status)


def _run(arguments: list[str]) -> int:
    try:
        with tolerant_output(), warnings.catch_warnings(), running(_command_line(arguments)):
            warnings.showwarning = show_plainly
            return app(arguments or ["--help"], prog_name="vmshare", standalone_mode=False)
    except (KeyboardInterrupt, typer.Abort) as stop:
        if isinstance(stop.__cause__, EOFError):  # Typer takes it for Ctrl-D, but we prompt for nothing
            raise stop.__cause__ from None
        return 130
    except JobsFailed as error:
        print("vmshare:", error, file=sys.stderr)
    except Exception as error:
        if hasattr(error, "format_message"):  # a mistake in the usage
            message = error.format_message()
        elif is_bad_input(error):
            message = str(error) or "out of memory"
        else:
            raise
        print("vmshare:", *message.split(), file=sys.stderr)
    return 2


def _command_line(arguments: list[str]) -> str:
    """This command, less the options about its output, and with its files' names but not their folders."""
    words = ["vmshare"]
    rest = iter(arguments)
    for word in rest:
        if word == "--out":
            next(rest, None)
        elif word not in ("--overwrite", "--resume") and not word.startswith("--out="):
            words.append(word)
    return shlex.join(shareable(words, arguments=True))
