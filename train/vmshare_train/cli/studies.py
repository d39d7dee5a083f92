"""`vmshare paper` and `benchmark`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from vmshare_env.model.presets import PRESETS
from vmshare_train.benchmarking.plan import LEARNERS, Plan
from vmshare_train.benchmarking.runner import executor_for, pending_jobs, run_jobs
from vmshare_train.benchmarking.summary import gather
from vmshare_train.cli import options
from vmshare_train.paper.folder import PAGE, write_paper
from vmshare_train.progress import progress
from vmshare_train.report.benchmark import write_benchmark
from vmshare_train.storage import versions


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


def benchmark(
    env_ids: Annotated[
        list[str] | None, Argument(metavar="[ID]...", help="By default every id, or just the file.")
    ] = None,
    bids: options.Bids = None,
    traffic: options.Traffic = None,
    read: options.Read = None,
    vms: Annotated[int | None, Option(metavar="N", help="The VMs for the file, or without one for every id.")] = None,
    settings: options.Settings = None,
    sweep: Annotated[str | None, Option(metavar="NAME=A,B,C", help="Run each scenario at each value.")] = None,
    agents: Annotated[
        list[str] | None, Option("--agent", metavar="NAME", help=f"To train: {', '.join(LEARNERS)}.  [default: ppo]")
    ] = None,
    transfer_from: Annotated[
        str | None, Option(metavar="ID", help="Also test this scenario's ppo on the others.")
    ] = None,
    seeds: Annotated[int, Option(min=1, metavar="N", help="Training seeds.")] = 5,
    steps: options.Steps = None,
    hyper: options.Hyper = None,
    episodes: options.Episodes = None,
    seed: options.Seed = 0,
    workers: Annotated[int | None, Option(min=1, metavar="N", help="Local processes.  [default: one per core]")] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Use this Dask cluster instead.")] = None,
    out: Annotated[Path, Option(metavar="DIR", help="Where to write. The same command resumes there.")] = Path(
        "runs/benchmark"
    ),
) -> None:
    """Score scenarios × agents × training seeds."""
    swept, _, listed = (sweep or "").partition("=")
    if sweep is not None and not (swept and listed):
        raise ValueError(f"--sweep takes NAME=A,B,C, not {sweep!r}")
    values, file, scenarios = list(dict.fromkeys(listed.split(","))), bids or traffic, {}
    for name in [*(env_ids or ([] if file else PRESETS)), *([None] if file else [])]:
        for value in values:
            point = [f"{swept}={value}"] if sweep else []
            chosen = [*(settings or []), *point]
            if name is None:
                scenario = options.scenario_from("VMShare-v0", bids, traffic, None, read, vms, chosen)
            else:
                scenario = options.scenario_from(
                    name, None, None, None, None if file else read, None if file else vms, chosen
                )
            scenarios[", ".join([name or Path(file or "").name, *point])] = scenario

    learners = [] if steps == 0 else agents or ["ppo"]
    plan = Plan(scenarios, learners, seeds, options.hyperparameters(hyper, steps), episodes, seed, transfer_from)
    for job in plan.jobs:
        if job.recipe:
            job.recipe.check()
    pending, command = pending_jobs(plan, out), options.command_line()
    print(f"{len(plan.jobs) - len(pending)} of {len(plan.jobs)} jobs are done already.", flush=True)
    with executor_for(scheduler, workers) as executor, progress("Jobs", len(pending)) as advance:
        run_jobs(pending, out, executor, command, advance)
    results, rows = gather(plan, out)
    results |= {"sweep": sweep and {"setting": swept, "values": values}, "command": command, "versions": versions()}
    for table in write_benchmark(out, results, rows):
        table.print()
    print(f"Report: {out / 'report.html'}")
