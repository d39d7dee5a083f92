"""`vmshare train-generalist`."""

import os
from typing import Annotated

from typer import Option

from vmshare_env.checks import MAX_SEED, needs_extra
from vmshare_train.cli import options
from vmshare_train.io.locks import refuse_overwrite
from vmshare_train.io.progress import progress
from vmshare_train.learning.generalist.settings import Settings
from vmshare_train.learning.generalist.storage import SETTINGS, WEIGHTS

_MOST_MARKETS = 5000  # all are held in memory at once


def train_generalist(
    markets: Annotated[
        int, Option(min=Settings.markets_per_update, max=_MOST_MARKETS, metavar="N", help="Random markets to train on.")
    ] = Settings.markets,
    updates: Annotated[int, Option(min=1, metavar="N", help="Steps of the optimizer.")] = Settings.updates,
    seed: Annotated[int, Option(min=0, max=MAX_SEED, metavar="N", help="Equal seeds give equal results.")] = 0,
    parallel: Annotated[bool, Option(help="Play the markets in four processes. The result is the same.")] = True,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Train one policy on many random markets, and store it.

    The defaults train the generalist that ships with the package.
    """
    with needs_extra("train"):
        from vmshare_train.learning.generalist.training import train

    with options.folder_for(out, "generalist", overwrite) as out:
        refuse_overwrite(out, [SETTINGS, WEIGHTS], overwrite)
        with progress("training", updates) as advance:
            train(Settings(seed, markets, updates), out, options.command_line(), parallel, advance)
    print(f"Stored in {out}. Add it to a comparison with --policy {os.path.join('.', out)}")
