"""`vmshare benchmark`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from vmshare_env.model.scenario import Scenario
from vmshare_train.adapters.baselines import baselines_of
from vmshare_train.api.benchmark import FOLDER, run_benchmark
from vmshare_train.benchmarking.plan import LEARNERS, OPTIMUM, SEEDS, TRANSFER, Request
from vmshare_train.benchmarking.suites import SUITES, refuse_changes, suite_named
from vmshare_train.cli import options
from vmshare_train.cli.agents import Policies, Sample, learners_from, policies_from
from vmshare_train.evaluation.result_types import Sweep

# Add no id here: a benchmark that was stored with the default ids could no longer resume in its folder.
_DEFAULT_IDS = ("VMShare-v0", "VMSharePUFF-v0", "VMShareDynamic-v0", "VMShareBlind-v0", "VMShareCity-v0")


def benchmark(
    env_ids: Annotated[
        list[str] | None, Argument(metavar="[ID]...", help="By default every id but Road, or just the file.")
    ] = None,
    suite: Annotated[
        str | None, Option(metavar="NAME", help=f"Fixed markets, episodes and seed: {' or '.join(SUITES)}.")
    ] = None,
    bids: options.Bids = None,
    traffic: options.Traffic = None,
    sessions: options.Sessions = None,
    positions: options.Positions = None,
    read: options.Read = None,
    vms: Annotated[int | None, Option(metavar="N", help="The VMs for the file, or without one for every id.")] = None,
    settings: options.Settings = None,
    sweep: Annotated[str | None, Option(metavar="NAME=A,B,C", help="Run each scenario at each value.")] = None,
    agents: Annotated[
        list[str] | None,
        Option(
            "--agent",
            metavar="[NAME=]LEARNER",
            help=f"To train: {', '.join(LEARNERS)}, or your train(env, seed) as FILE.py:NAME.  "
            "ppo names the default learner, fitted value iteration and then a little PPO, which reports call fvi+ppo.  "
            "[default: ppo, unless --policy is given]",
        ),
    ] = None,
    policy: Policies = None,
    sample: Sample = False,
    transfer_from: Annotated[
        list[str] | None,
        Option(
            metavar="ID",
            help="Also train on this scenario, and test on the others. "
            "Repeat it, or give FILE.py:NAME of a list, to train your learner on several at once.",
        ),
    ] = None,
    seeds: Annotated[int | None, Option(min=1, metavar="N", help=f"Training seeds.  [default: {SEEDS}]")] = None,
    steps: options.Steps = None,
    hyper: options.Hyper = None,
    episodes: options.Episodes = None,
    seed: options.Seed = 0,
    workers: Annotated[int | None, Option(min=1, metavar="N", help="Local processes.  [default: one per core]")] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Use this Dask cluster instead.")] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help=f"Where to write. The same command resumes there.  [default: {FOLDER}]")
    ] = None,
    no_cache: options.NoCache = False,
) -> None:
    """Score scenarios × agents × training seeds."""
    swept = None if sweep is None else _parse_sweep(sweep)
    trains_by_default = not policy
    if suite is None:
        scenarios = _scenarios(env_ids, bids, traffic, sessions, positions, read, vms, settings or [], swept)
    else:
        fixed = suite_named(suite)
        files = {"--bids": bids, "--traffic": traffic, "--sessions": sessions, "--positions": positions, "--read": read}
        markets = {"the ids": env_ids, **files, "--vms": vms, "--set": settings, "--sweep": sweep}
        refuse_changes(suite, markets | {"--episodes": episodes, "--seed": None if seed == fixed.seed else seed})
        scenarios = fixed.markets()
        if fixed.is_held_out and not transfer_from:
            trains_by_default = False
    taken = {OPTIMUM, TRANSFER, *baselines_of(*scenarios.values()), *LEARNERS}
    learners = learners_from(agents or (["ppo"] if trains_by_default else []), taken)
    hyperparameters = options.hyperparameters(hyper, steps)
    if steps == 0:
        options.warn_of_unused("with --steps 0, which trains nothing", agent=agents, hyper=hyper)
        learners = {}
        hyperparameters = {}
    if sample and not policy and set(learners.values()) <= set(LEARNERS):
        raise ValueError("--sample is for your own agents, and none is given")
    policies = policies_from(policy, {*taken, *learners}, sample)
    request = Request(
        scenarios, learners, policies, seeds, hyperparameters, episodes, seed, transfer_from, sample, suite=suite
    )
    run_benchmark(request, out, options.command_line(), workers, scheduler, swept)


def _parse_sweep(text: str) -> Sweep:
    setting, _, listed = text.partition("=")
    if not (setting and listed):
        raise ValueError(f"--sweep takes NAME=A,B,C, not {text!r}")
    distinct_values = list(dict.fromkeys(listed.split(",")))
    return {"setting": setting, "values": distinct_values}


def _scenarios(
    env_ids: list[str] | None,
    bids: list[Path] | None,
    traffic: list[Path] | None,
    sessions: list[Path] | None,
    positions: list[Path] | None,
    read: list[str] | None,
    vms: int | None,
    settings: list[str],
    sweep: Sweep | None,
) -> dict[str, Scenario]:
    """Build the scenarios by name: each id and then the file, at each value of the sweep."""
    # A point is the settings that it adds. With no sweep there is one, which adds none.
    points: list[list[str]] = [[]]
    if sweep:
        points = [[f"{sweep['setting']}={value}"] for value in sweep["values"]]
    file = bids or traffic or sessions
    if not env_ids:
        env_ids = [] if file else list(_DEFAULT_IDS)
    # Where there is a file, --positions, --read and --vms are for it alone.
    positions_for_ids = None if file else positions
    read_for_ids = None if file else read
    vms_for_ids = None if file else vms

    scenarios = {}
    for env_id in env_ids:
        for point in points:
            name = ", ".join([env_id, *point])
            scenarios[name] = options.scenario_from(
                env_id,
                bids=None,
                traffic=None,
                positions=positions_for_ids,
                read=read_for_ids,
                vms=vms_for_ids,
                settings=settings + point,
            )
    if file:
        for point in points:
            scenario = options.scenario_from(
                "VMShare-v0", bids, traffic, positions, read, vms, settings + point, sessions
            )
            scenarios[", ".join([scenario.demand.source, *point])] = scenario
    return scenarios
