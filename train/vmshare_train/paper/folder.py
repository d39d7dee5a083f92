from typing import Any

from vmshare_train.api.paper import PAGE, paper  # noqa: F401
from vmshare_train.report.document import Table


def write_paper(out: Any, seed: int, markets: int, command: str, overwrite: bool) -> Table:
    paper(markets=markets, seed=seed, out=out, overwrite=overwrite)
    return Table("", [], [])
