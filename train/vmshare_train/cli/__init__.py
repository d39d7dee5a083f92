"""The `vmshare` command."""

import atexit
import gc
import sys
import warnings

import typer

from vmshare_train.benchmarking.runner import JobsFailed
from vmshare_train.benchmarking.user_code import is_bad_input
from vmshare_train.cli import advise, audit, benchmark, ceiling, experiments, generalist, playback, size
from vmshare_train.cli.command import StrictCommand
from vmshare_train.io.encoding import tolerant_output
from vmshare_train.io.interrupts import sigterm_as_interrupt
from vmshare_train.io.plain_warnings import show_plainly

app = typer.Typer(
    help="Share VMs between base stations: train policies and compare them with cMAP.",
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command(cls=StrictCommand)(experiments.compare)
app.command(cls=StrictCommand)(experiments.train)
app.command(cls=StrictCommand)(generalist.train_generalist)
app.command(cls=StrictCommand)(experiments.paper)
app.command(cls=StrictCommand)(benchmark.benchmark)
app.command(cls=StrictCommand)(ceiling.ceiling)
app.command(cls=StrictCommand)(audit.audit)
app.command(cls=StrictCommand)(advise.advise)
app.command(cls=StrictCommand)(size.size)
app.command(cls=StrictCommand)(playback.watch)
app.command(cls=StrictCommand)(playback.record)
app.command("list", cls=StrictCommand)(experiments.list_all)


def main() -> None:
    """Run the command. Bad input ends it with one line and status 2; the user's own code keeps its traceback."""
    with sigterm_as_interrupt():
        status = _run()
    atexit.register(gc.freeze)  # collecting all that Numba has made would add half a second to every command
    sys.exit(status)


def _run() -> int:
    try:
        with tolerant_output(), warnings.catch_warnings():
            warnings.showwarning = show_plainly
            return app(sys.argv[1:] or ["--help"], prog_name="vmshare", standalone_mode=False)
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
