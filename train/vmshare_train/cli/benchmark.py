"""`vmshare benchmark`."""

import inspect
import json
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from vmshare_env import read_bids, read_positions, read_sessions, read_traffic
from vmshare_env.model.scenario import Scenario
from vmshare_train.adapters.baselines import baselines_of
from vmshare_train.api.benchmark import FOLDER, run_benchmark
from vmshare_train.benchmarking.plan import LEARNERS, OPTIMUM, SEEDS, TRANSFER, Request
from vmshare_train.benchmarking.suites import SUITES, refuse_changes, suite_named
from vmshare_train.benchmarking.sweeps import (
    READ,
    Point,
    SweptSetting,
    check_sweeps,
    names_in,
    points_of,
    reader_option,
)
from vmshare_train.cli import options
from vmshare_train.cli.agents import Policies, Sample, Trust, learners_from, policies_from
from vmshare_train.report.sweep_figure import PLOTTABLE, SweepView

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
    sweep: Annotated[
        list[str] | None,
        Option(metavar="NAME=A,B,C", help="Run at each value of a setting or a reader's option. Two sweeps cross."),
    ] = None,
    plot: Annotated[
        str | None,
        Option(
            metavar="METRIC,...",
            help=f"The panels of the sweep's figure: {', '.join(PLOTTABLE)}.  "
            f"[default: {','.join(SweepView().metrics)}]",
        ),
    ] = None,
    show: Annotated[
        str | None,
        Option(metavar="AGENT,...", help="The lines of the sweep's figure.  [default: yours and the main baselines]"),
    ] = None,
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
    trust: Trust = False,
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
    sweeps = [_parse_sweep(text) for text in sweep or ()]
    points: dict[str, Point] = {}
    trains_by_default = not policy
    if suite is None:
        scenarios, points = _scenarios(env_ids, bids, traffic, sessions, positions, read, vms, settings or [], sweeps)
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
    policies = policies_from(policy, {*taken, *learners}, sample, trust)
    request = Request(
        scenarios,
        learners,
        policies,
        seeds,
        hyperparameters,
        episodes,
        seed,
        transfer_from,
        sample,
        suite=suite,
        sweeps=sweeps,
        points=points,
    )
    run_benchmark(request, out, options.command_line(), workers, scheduler, plot, show)


def _parse_sweep(text: str) -> SweptSetting:
    setting, _, listed = text.partition("=")
    if not (setting and listed):
        raise ValueError(f"--sweep takes NAME=A,B,C, not {text!r}")
    return SweptSetting.named(setting, {text: options.parsed_value(text) for text in listed.split(",")})


def _scenarios(
    env_ids: list[str] | None,
    bids: list[Path] | None,
    traffic: list[Path] | None,
    sessions: list[Path] | None,
    positions: list[Path] | None,
    read: list[str] | None,
    vms: int | None,
    settings: list[str],
    sweeps: list[SweptSetting],
) -> tuple[dict[str, Scenario], dict[str, Point]]:
    """Build the scenarios, and give their points, both by name: each id and then the file, at each point."""
    file = bids or traffic or sessions
    if not env_ids:
        env_ids = [] if file else list(_DEFAULT_IDS)
    readers = (read_bids, bids), (read_traffic, traffic), (read_sessions, sessions), (read_positions, positions)
    reader_options = [name for reader, paths in readers if paths for name in _option_names(reader)]
    fixed = names_in(options.pairs("--set", settings)) + [
        READ + name for name in names_in(options.pairs("--read", read))
    ]
    check_sweeps(sweeps, fixed if vms is None else [*fixed, "vms"], reader_options)
    for sweep in sweeps:
        if file and env_ids and reader_option(sweep.name, reader_options):
            raise ValueError(f"{sweep.name} is an option of the file's reader, so {env_ids[0]} cannot join its sweep")

    scenarios = {}
    points = {}
    for env_id in [*env_ids, None] if file else env_ids:  # None stands for the file
        for point in points_of(sweeps):
            read_here = list(read or ())
            settings_here = list(settings)
            for name, value in point.values.items():
                text = json.dumps(value)
                if option := reader_option(name, reader_options):
                    read_here.append(f"{option}={text}")
                else:
                    settings_here.append(f"{name}={text}")
            if env_id and file:  # --positions, --read and --vms are for the file alone
                scenario = options.scenario_from(env_id, None, None, None, None, None, settings_here)
            else:
                scenario = options.scenario_from(
                    env_id or "VMShare-v0", bids, traffic, positions, read_here, vms, settings_here, sessions
                )
            point = replace(point, market=env_id or scenario.demand.source)
            scenarios[point.name] = scenario
            points[point.name] = point
    return scenarios, points


def _option_names(reader: Callable[..., Any]) -> list[str]:
    _path, *names = inspect.signature(reader).parameters
    return names
