"""`vmshare size`."""

from typing import Annotated

from typer import Option

from vmshare_train.api.size import run_sizing
from vmshare_train.cli import options
from vmshare_train.cli.agents import Sample, Trust, policies_from
from vmshare_train.io.locks import refuse_overwrite
from vmshare_train.report.sizing import SIZING_FILES, SIZING_PAGE
from vmshare_train.sizing.study import Study

_POLICY_HELP = (
    "The agent that shares: a baseline's name, generalist, a run's folder, an SB3 zip or FILE.py:NAME.  "
    "[default: planner]"
)


def size(
    vm_cost: Annotated[float, Option(metavar="X", help="The cost of one VM for one auction, in the bids' money.")],
    env_id: options.Id = "VMShare-v0",
    bids: options.Bids = None,
    traffic: options.Traffic = None,
    sessions: options.Sessions = None,
    positions: options.Positions = None,
    read: options.Read = None,
    vms: Annotated[int | None, Option(metavar="N", help="Today's pool, which is reported beside the best.")] = None,
    settings: options.Settings = None,
    max_vms: Annotated[
        int | None, Option(metavar="N", help="The largest pool to try.  [default: as large as pays]")
    ] = None,
    policy: Annotated[list[str] | None, Option(metavar="PATH", help=_POLICY_HELP)] = None,
    sample: Sample = False,
    trust: Trust = False,
    episodes: Annotated[
        int | None, Option(metavar="N", help="Tuning episodes, and as many to test.  [default: 50 to 200]")
    ] = None,
    seed: options.Seed = 0,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
    no_cache: options.NoCache = False,
) -> None:
    """Find how many VMs to buy, where they go, and how many sharing saves."""
    if sample and not policy:
        raise ValueError("--sample is for the agent of --policy, and none is given")
    agents = policies_from(policy or ["planner"], (), sample, trust)
    if len(agents) > 1:
        raise ValueError(f"size takes one agent, but --policy gives {len(agents)}: run it once for each")
    (seeds,) = agents.values()
    scenario = options.scenario_from(env_id, bids, traffic, positions, read, vms, settings, sessions)
    study = Study(scenario, vm_cost, max_vms, episodes, seed)
    with options.folder_for(out, "size", overwrite) as out:
        refuse_overwrite(out, SIZING_FILES, overwrite)
        run_sizing(study, seeds if len(seeds) > 1 else seeds[0], options.command_line(), out)
    print(f"Report: {out / SIZING_PAGE}")
