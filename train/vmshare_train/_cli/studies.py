"""`vmshare paper` and `benchmark`."""

from typing import Annotated

from typer import Option

from vmshare_train._cli import options
from vmshare_train._paper.folder import PAGE, write_paper


def paper(
    markets: Annotated[int, Option(min=2, max=10_000, metavar="N", help="Markets behind each mean.")] = 500,
    seed: options.Seed = 0,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Redraw the paper's figures, each as PNG, PDF and CSV."""
    out = options.folder_for(out, "paper")
    write_paper(out, seed, markets, options.command_line(), overwrite).print()
    print(f"Figures: {out / PAGE}")
