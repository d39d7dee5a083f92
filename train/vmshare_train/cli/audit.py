"""`vmshare audit`."""

from typing import Annotated, Any

from typer import Option

from vmshare_train.adapters.loading import load_name
from vmshare_train.api.audit import BIDDERS, DRAWS, AuditPlan
from vmshare_train.cli import options
from vmshare_train.cli.agents import Policies, Sample, Trust, policies_from
from vmshare_train.io.locks import refuse_overwrite
from vmshare_train.report.audit import AUDIT_FILES

_DEFAULT_AGENTS = ("cmap-paper", "cmap-tuned")

Auctions = Annotated[
    list[str] | None,
    Option(metavar="NAME", help="opa, puff or FILE.py:NAME. Repeat it to audit several.  [default: the market's]"),
]


def audit(
    env_id: options.Id = "VMShare-v0",
    bids: options.Bids = None,
    traffic: options.Traffic = None,
    sessions: options.Sessions = None,
    positions: options.Positions = None,
    read: options.Read = None,
    vms: options.Vms = None,
    settings: options.Settings = None,
    policy: Policies = None,
    sample: Sample = False,
    trust: Trust = False,
    auction: Auctions = None,
    bidders: Annotated[int, Option(metavar="N", help="Bidders to sample, each from a test episode.")] = BIDDERS,
    draws: Annotated[int, Option(metavar="N", help="Draws that a lie is chosen on, where play is random.")] = DRAWS,
    seed: options.Seed = 0,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
    no_cache: options.NoCache = False,
) -> None:
    """Measure what a bidder gains by a false bid or a false request.

    --policy also takes a baseline's name. Without it, cmap-paper and cmap-tuned are audited. by-requests always is.
    """
    if sample and not policy:
        raise ValueError("--sample is for the agents of --policy, and none is given")
    scenario = options.scenario_from(env_id, bids, traffic, positions, read, vms, settings, sessions)
    agents: dict[str, Any] = policies_from(policy or _DEFAULT_AGENTS, (), sample, trust)
    auctions = [load_name(name) if ":" in name else name for name in auction] if auction else None
    plan = AuditPlan.of(scenario, agents, auctions, bidders, draws, seed)
    with options.folder_for(out, "audit", overwrite) as out:
        refuse_overwrite(out, AUDIT_FILES, overwrite)
        plan.run(options.command_line(), out)
    print(f"Report: {out / 'report.html'}")
