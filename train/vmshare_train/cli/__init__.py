"""The `vmshare` command."""

import atexit
import gc
import sys

import typer

from vmshare_train.benchmarking.runner import JobsFailed
from vmshare_train.cli import experiments, playback, studies

app = typer.Typer(
    help="Share VMs between base stations: train policies and compare them with cMAP.",
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(experiments.compare)
app.command()(experiments.train)
app.command()(studies.paper)
app.command()(studies.benchmark)
app.command()(playback.watch)
app.command()(playback.record)
app.command("list")(experiments.list_all)


def main() -> None:
    """Run the command. Bad input ends it with one line and a non-zero status."""
    try:
        status = app(sys.argv[1:] or ["--help"], prog_name="vmshare", standalone_mode=False)
    except (KeyboardInterrupt, typer.Abort):
        status = 130
    except JobsFailed as error:
        print("vmshare:", error, file=sys.stderr)
        status = 2
    except Exception as error:
        if hasattr(error, "format_message"):  # a mistake in the usage
            message = error.format_message()
        elif isinstance(error, ValueError | OSError | ModuleNotFoundError):
            message = str(error)
        else:
            raise
        print("vmshare:", *message.split(), file=sys.stderr)
        status = 2
    atexit.register(gc.freeze)  # collecting all that Numba has made would add half a second to every command
    sys.exit(status)
