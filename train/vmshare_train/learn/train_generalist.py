"""`train_generalist`. Importing this needs no torch."""

from pathlib import Path

from vmshare_env.checks import MAX_SEED, needs_extra, whole
from vmshare_train.learn.generalist.agent import SETTINGS, WEIGHTS
from vmshare_train.learn.generalist.settings import Settings
from vmshare_train.store.files import claimed
from vmshare_train.store.terminal import progress, recorded_call

_MOST_MARKETS = 5000  # all are held in memory at once


def train_generalist(
    out: str | Path,
    *,
    markets: int = Settings.markets,
    updates: int = Settings.updates,
    seed: int = 0,
    parallel: bool = True,
    overwrite: bool = False,
    quiet: bool = False,
) -> Path:
    """Train one policy on many random markets, and store it. The defaults are those of the generalist that ships.

    Args:
        out: the folder to store it in, with a checkpoint every 1,000 updates.
        markets: how many markets of the family it trains on, from 4 to 5,000.
        updates: the optimizer's steps.
        seed: of the first weights and the training episodes. Equal seeds give equal weights on one machine.
        parallel: play the markets in four processes. The weights are the same either way.
        overwrite: replace the generalist that `out` holds already.
        quiet: show no progress bar.

    Returns:
        The folder, which `load_policy` and `compare` take.

    Raises:
        ValueError: an argument is out of range, or the training diverges. The last checkpoint is then kept.
        FileExistsError: `out` holds a generalist, and `overwrite` is false.
    """
    settings = Settings(
        seed=whole("seed", seed, 0, MAX_SEED),
        markets=whole("markets", markets, Settings.markets_per_update, _MOST_MARKETS),
        updates=whole("updates", updates, 1),
    )
    with needs_extra("train"):
        from vmshare_train.learn.generalist.training import fit_generalist

    command = recorded_call("train_generalist", markets=markets, updates=updates, seed=seed)
    folder = Path(out)
    with claimed(folder, [SETTINGS, WEIGHTS], overwrite), progress("training", settings.updates, quiet) as advance:
        fit_generalist(settings, folder, command, parallel, advance)
    return folder
