"""Benchmark learners over scenarios and training seeds."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from vmshare_env.checks import whole
from vmshare_env.model.scenario import Scenario
from vmshare_train.benchmarking.executors import executor_for
from vmshare_train.benchmarking.folder import is_done, keep_earlier_report, pending_jobs, stored_settings
from vmshare_train.benchmarking.plan import BenchmarkPlan, Request
from vmshare_train.benchmarking.runner import run_jobs
from vmshare_train.benchmarking.suites import refuse_changes, suite_named
from vmshare_train.benchmarking.summary import gather
from vmshare_train.evaluation.result_types import Benchmark, Sweep
from vmshare_train.evaluation.tested_scenario import market_to_test
from vmshare_train.io.encoding import short_repr, tolerant_output
from vmshare_train.io.locks import LOCK, locked, own_folder
from vmshare_train.io.progress import progress
from vmshare_train.learning.memory import check_training_fits
from vmshare_train.report.benchmark import write_benchmark

FOLDER = Path("runs/benchmark")


def benchmark(
    envs: Any = None,
    agents: Mapping[str, Any] | Sequence[str] | None = None,
    *,
    suite: str | None = None,
    policies: Mapping[str, Any] | None = None,
    seeds: int | None = None,
    episodes: int | None = None,
    seed: int = 0,
    hyper: Mapping[str, Any] | None = None,
    transfer_from: Any = None,
    out: str | Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    quiet: bool = False,
    **settings: Any,
) -> dict[str, Any]:
    """Train each learner with several seeds on each scenario, score it against the baselines, and write a report.

    Each job's result is stored as it comes, so the same call resumes a benchmark that was interrupted.

    Args:
        envs: ids, environments or scenarios: one, a list, or a mapping by name.
        agents: the learners, by name. Each is a function `train(env, seed)` that returns any agent that `compare`
            takes, "FILE.py:NAME" of one, or a built-in: "ppo", "ppo-station", "ppo-mlp", "a2c" or "dqn".
            Built-ins may be a list.
        suite: in place of `envs`, "core-v1" or "transfer-v1". It fixes the markets, `episodes` and `seed`.
        policies: agents that are scored without training, by name, as `compare` takes them.
        seeds: how many times each learner trains, by default 5. Its seeds count up from `seed`.
        episodes: test episodes for each scenario. By default 200, or 50 where the optimum is replaced by a bound.
        seed: the first training seed. It also picks the tuning and test episodes.
        hyper: hyperparameters of the built-in learners, such as `steps`.
        transfer_from: markets on which learners also train, to play the benchmark's as "NAME-transfer": one or a list
            of the benchmark's names, other ids, environments or scenarios, or "FILE.py:NAME" of those. With several,
            your learner gets a `MixedMarkets`. Of the built-ins, "ppo" transfers, from one market.
        out: the folder, by default runs/benchmark. Jobs that it holds already are not done again.
        workers: local processes, by default one per core.
        scheduler: the address of a Dask cluster to use instead. While it has no worker, the jobs wait, with a warning.
        quiet: print nothing.
        **settings: any setting of the environment but `split`, for every scenario.

    Returns:
        The content of results.json. Its `scenarios` is a list with a dict for each scenario: its `name`, and the
        results as `compare` gives them. `overall` is a list of the agents' results over all scenarios: the `name`,
        the `interquartile_mean` of the scores, and the `probability_of_improvement` by rival. Each of these
        estimates has a `value`, and a 95% interval from `low` to `high`.

    Raises:
        ValueError: an argument is invalid, some jobs failed, or `out` holds a benchmark with other settings, or one
            whose demand or auction function gave other results.
        FileExistsError: `out` holds files but no benchmark.
    """
    if suite is not None:
        fixed = suite_named(suite)
        changed_seed = None if seed == fixed.seed else seed
        refuse_changes(
            suite, {"envs": envs, "episodes": episodes, "seed": changed_seed} | dict.fromkeys(settings, True)
        )
        envs = fixed.markets()
    elif envs is None:
        raise ValueError("give envs, or a suite")
    scenarios: dict[str, Scenario] = {}
    caveats = {}
    for name, env in _listed(envs):
        scenario, notes = market_to_test(env, settings)
        if name is None:
            name = unused_name(env if isinstance(env, str) else scenario.preset, scenarios)
        scenarios[name] = scenario
        caveats[name] = notes
    if isinstance(agents, list | tuple) and all(isinstance(agent, str) for agent in agents):
        agents = {agent: agent for agent in agents}
    request = Request(
        scenarios,
        learners=_by_name("agents", agents),
        policies=_by_name("policies", policies),
        seeds=seeds,
        hyper=hyper or {},
        episodes=episodes,
        seed=seed,
        transfer_from=transfer_from,
        caveats=caveats,
        suite=suite,
    )
    folder = None if out is None else Path(out)
    return dict(run_benchmark(request, folder, _call_text(request, settings), workers, scheduler, quiet=quiet))


def run_benchmark(
    request: Request,
    out: Path | None,
    command: str,
    workers: int | None,
    scheduler: str | None,
    sweep: Sweep | None = None,
    quiet: bool = False,
) -> Benchmark:
    """Run the jobs that are not yet done, and write the report.

    With no `out` it uses `FOLDER`, or a new folder beside it while another command is using that.
    """

    def say(text: str) -> None:
        if not quiet:
            print(text, flush=True)

    lock = own_folder(FOLDER, lambda folder: folder == FOLDER) if out is None else locked(out)
    with lock as folder, tolerant_output():
        if out is None and folder != FOLDER:
            say(f"{FOLDER} is in use. This benchmark goes to {folder}: give that as --out to resume it.")
            say(f"If the other command was killed, on a disk that has no locks, delete {FOLDER / LOCK}")
        workers = None if workers is None else whole("workers", workers, 1)
        if workers and scheduler is not None:
            warnings.warn("workers (--workers) has no effect with a scheduler: size the cluster instead", stacklevel=3)
        plan = BenchmarkPlan(request, stored_settings(folder))
        for job in plan.jobs:
            if job.recipe:
                job.recipe.check()
                if scheduler is None and not is_done(folder, job):  # a cluster's machines may be larger
                    check_training_fits(job.recipe, job.trains_on[0])
        pending = pending_jobs(plan, folder)
        say(f"{len(plan.jobs) - len(pending)} of {len(plan.jobs)} jobs are done already.")
        if pending:
            with executor_for(scheduler, workers) as executor, progress("Jobs", len(pending), quiet) as advance:
                run_jobs(pending, folder, executor, command, advance)
        results, rows = gather(plan, folder, sweep, command)
        if kept := keep_earlier_report(plan, folder):
            say(f"The last report shows agents that have since changed or left. It is kept in {kept}")
        tables = write_benchmark(folder, results, rows)
        if not quiet:
            for table in tables:
                table.print()
        say(f"Report: {folder / 'report.html'}")
        return results


def unused_name(stem: str, taken: Collection[str]) -> str:
    """The first of STEM, STEM-2, … that is free."""
    name = stem
    copies = 1
    while name in taken:
        copies += 1
        name = f"{stem}-{copies}"
    return name


def _listed(envs: Any) -> list[tuple[str | None, Any]]:
    """A pair of name and environment for each one given. The name is None unless `envs` is a mapping."""
    if isinstance(envs, Mapping | list | tuple) and not envs:
        raise ValueError("envs is empty: give at least one id, environment or scenario")
    if isinstance(envs, Mapping):
        return [(str(name), env) for name, env in envs.items()]
    return [(None, env) for env in (envs if isinstance(envs, list | tuple) else [envs])]


def _by_name(argument: str, given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise ValueError(f'{argument} must be given by name, such as {{"mine": ...}}, not as {given!r:.80}')
    return {str(name): value for name, value in (given or {}).items()}


def _call_text(request: Request, settings: Mapping[str, Any]) -> str:
    """The call of `benchmark`, with "..." for what cannot be written out."""

    def named(values: Mapping[str, Any]) -> str:
        return "{" + ", ".join(f"{name!r}: {short_repr(value)}" for name, value in values.items()) + "}"

    envs = {}
    for name, scenario in request.scenarios.items():
        envs[name] = scenario.preset if scenario.settings.keys() <= settings.keys() else scenario
    arguments = [named(envs), named(request.learners)]
    if request.suite:
        arguments = [f"suite={request.suite!r}", f"agents={named(request.learners)}"]
    if request.policies:
        arguments.append(f"policies={named(request.policies)}")
    options = {
        "seeds": request.seeds,
        "episodes": request.episodes,
        "seed": request.seed,
        "hyper": request.hyper or None,
        "transfer_from": request.transfer_from,
    }
    arguments += [f"{name}={short_repr(value)}" for name, value in options.items() if value is not None]
    arguments += [f"{name}={short_repr(value)}" for name, value in settings.items()]
    return f"benchmark({', '.join(arguments)})"
