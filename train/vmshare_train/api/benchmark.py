"""Benchmark learners over scenarios and training seeds."""

import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from vmshare_env.checks import known, whole
from vmshare_env.model.given_env import wrappers_of
from vmshare_env.model.scenario import Scenario
from vmshare_train.benchmarking.executors import executor_for
from vmshare_train.benchmarking.folder import is_done, keep_earlier_report, pending_jobs, stored_settings
from vmshare_train.benchmarking.plan import OPTIMUM, BenchmarkPlan, Request
from vmshare_train.benchmarking.runner import run_jobs
from vmshare_train.benchmarking.suites import refuse_changes, suite_named
from vmshare_train.benchmarking.summary import gather
from vmshare_train.benchmarking.sweeps import Point, points_of
from vmshare_train.benchmarking.swept_settings import settings_at, sweeps_from
from vmshare_train.evaluation.result_types import Benchmark
from vmshare_train.evaluation.tested_scenario import scenario_to_test
from vmshare_train.io.encoding import short_repr, tolerant_output
from vmshare_train.io.locks import LOCK, locked, own_folder
from vmshare_train.io.progress import progress
from vmshare_train.learning.memory import check_training_fits
from vmshare_train.report.benchmark import write_benchmark
from vmshare_train.report.sweep_figure import PLOTTABLE, SweepView

FOLDER = Path("runs/benchmark")


def benchmark(
    envs: Any = None,
    agents: Mapping[str, Any] | Sequence[str] | None = None,
    *,
    suite: str | None = None,
    policies: Mapping[str, Any] | None = None,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    plot: str | Sequence[str] | None = None,
    show: str | Sequence[str] | None = None,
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
        sweep: the values at which to run each scenario, such as `{"vms": [10, 20], "demand.stay": [5, 40]}`.
            Values are numbers, names or None. Two settings cross, and the first is the x axis of sweep.png and
            sweep.pdf. To sweep a reader's option, give `demand=functools.partial(read_traffic, FILE)`.
        plot: the metrics of the sweep's figure, by default "return", "served" and "migrations". The others are
            "score", "revenue", "cost", "utilisation", "surplus" and "fairness".
        show: the agents of the sweep's figure, by default yours and the main baselines. Like `plot`, it changes no job.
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
        estimates has a `value`, and a 95% interval from `low` to `high`. In a sweep, each scenario's `point` has the
        value of each swept setting.

    Raises:
        ValueError: an argument is invalid, some jobs failed, or `out` holds a benchmark with other settings, or one
            whose demand or auction function gave other results.
        FileExistsError: `out` holds files but no benchmark.
    """
    if suite is not None:
        fixed = suite_named(suite)
        changed_seed = None if seed == fixed.seed else seed
        refuse_changes(
            suite,
            {"envs": envs, "episodes": episodes, "seed": changed_seed, "sweep": sweep} | dict.fromkeys(settings, True),
        )
        envs = fixed.markets()
    elif envs is None:
        raise ValueError("give envs, or a suite")
    sweeps = sweeps_from(sweep, settings)
    scenarios: dict[str, Scenario] = {}
    points: dict[str, Point] = {}
    wrappers = {}
    for market, env in _listed(envs):
        for point in points_of(sweeps):
            here = settings_at(point, env, settings)
            scenario = scenario_to_test(env, here)
            if market is None:
                taken = {earlier.market for earlier in points.values()}
                market = unused_name(env if isinstance(env, str) else scenario.preset, taken)
            point = replace(point, market=market)
            scenarios[point.name] = scenario
            points[point.name] = point
            wrappers[point.name] = wrappers_of(env, here)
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
        wrappers=wrappers,
        suite=suite,
        sweeps=sweeps,
        points=points,
    )
    folder = None if out is None else Path(out)
    call = _call_text(request, settings, plot, show)
    return dict(run_benchmark(request, folder, call, workers, scheduler, plot, show, quiet))


def run_benchmark(
    request: Request,
    out: Path | None,
    command: str,
    workers: int | None,
    scheduler: str | None,
    plot: str | Sequence[str] | None = None,
    show: str | Sequence[str] | None = None,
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
        view = _sweep_view(plan, plot, show)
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
        results, rows = gather(plan, folder, command)
        if kept := keep_earlier_report(plan, folder):
            say(f"The last report shows agents that have since changed or left. It is kept in {kept}")
        tables = write_benchmark(folder, results, rows, view)
        if not quiet:
            for table in tables:
                table.print()
        if request.sweeps:
            say(f"Figure: {folder / 'sweep.pdf'}, and as a PNG beside it")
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


def _sweep_view(plan: BenchmarkPlan, plot: Any, show: Any) -> SweepView:
    """What the sweep's figure is to show. An unknown metric or agent is refused."""
    for argument, given in ("plot", plot), ("show", show):
        if given is not None and not plan.request.sweeps:
            warnings.warn(f"{argument} (--{argument}) has no effect without a sweep", stacklevel=4)
    view = SweepView()
    if plot is not None:
        view = view._replace(metrics=_chosen("metric to plot", plot, PLOTTABLE))
    if show is not None:
        agents = dict.fromkeys(job.agent for job in plan.jobs if job.agent != OPTIMUM)
        view = view._replace(agents=_chosen("agent to show", show, agents))
    return view


def _chosen(what: str, given: Any, options: Collection[str]) -> list[str]:
    """The distinct names of a list, or of a text with commas."""
    if isinstance(given, str):
        given = [given] if given in options else [name.strip() for name in given.split(",")]
    names = list(map(str, given)) if isinstance(given, Iterable) else []
    if not names:
        raise ValueError(f"name at least one {what}, not {given!r:.80}")
    known(what, names, options)
    return list(dict.fromkeys(names))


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


def _call_text(request: Request, settings: Mapping[str, Any], plot: Any, show: Any) -> str:
    """The call of `benchmark`, with "..." for what cannot be written out."""

    def named(values: Mapping[str, Any]) -> str:
        return "{" + ", ".join(f"{name!r}: {short_repr(value)}" for name, value in values.items()) + "}"

    given = {*settings, *(sweep.name.partition(".")[0] for sweep in request.sweeps)}
    envs = {}
    for name, scenario in request.scenarios.items():
        envs[request.points[name].market] = scenario.preset if scenario.settings.keys() <= given else scenario
    arguments = [named(envs), named(request.learners)]
    if request.suite:
        arguments = [f"suite={request.suite!r}", f"agents={named(request.learners)}"]
    if request.policies:
        arguments.append(f"policies={named(request.policies)}")
    if request.sweeps:
        swept = {sweep.name: list(sweep.values.values()) for sweep in request.sweeps}
        arguments.append(f"sweep={swept!r}")
    arguments += [f"{name}={value!r}" for name, value in (("plot", plot), ("show", show)) if value is not None]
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
