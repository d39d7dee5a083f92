"""`vmshare ceiling`."""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

from typer import Option

import vmshare_train
from vmshare_train.ceilings.estimate import market_witness
from vmshare_train.ceilings.limits import EPISODES
from vmshare_train.cli import options
from vmshare_train.io.locks import claimed_file
from vmshare_train.io.scenario_record import describe
from vmshare_train.io.storage import versions, write_json
from vmshare_train.report.tables import ResultTable, interval


def ceiling(
    env_id: options.Id = "VMShare-v0",
    vms: options.Vms = None,
    settings: options.Settings = None,
    episodes: Annotated[int, Option(metavar="N", help="Episodes that are solved with the penalty.")] = EPISODES,
    seed: options.Seed = 0,
    out: Annotated[Path | None, Option(metavar="FILE", help="Also write the figures, as JSON.")] = None,
    overwrite: options.Overwrite = False,
    bids: Annotated[list[Path] | None, Option(hidden=True)] = None,
    traffic: Annotated[list[Path] | None, Option(hidden=True)] = None,
    sessions: Annotated[list[Path] | None, Option(hidden=True)] = None,
) -> None:
    """Bound the score that any agent can expect without knowing the future."""
    if bids or traffic or sessions:
        raise ValueError("a ceiling needs a built-in demand: a file has no law from which to redraw its next step")
    if not out:
        options.warn_of_unused("without --out", overwrite=overwrite)
    scenario = options.scenario_from(env_id, None, None, None, None, vms, settings)
    with claimed_file(out, overwrite) if out else nullcontext():
        found = vmshare_train.ceiling(scenario, episodes=episodes, seed=seed)
        rows = [
            ["ceiling: no agent can expect more", interval(found.value, found.low, found.high)],
            ["reached by a policy that sees every bid", interval(*found.greedy)],
        ]
        ResultTable("Shares of the hindsight optimum", ["", "score [95%]"], rows).print()
        print("The best score without knowledge of the future lies between the two.")
        if out:
            figures = {"value": found.value, "low": found.low, "high": found.high, "greedy": found.greedy.value}
            origin = {"scenario": describe(scenario), "command": options.command_line(), "versions": versions()}
            write_json(out, figures | origin | {"witness": market_witness(scenario)})
