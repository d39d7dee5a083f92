"""Benchmark learners over scenarios and training seeds."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from vmshare_env.checks import whole
from vmshare_train.evaluate.evaluation_set import EvaluationSet
from vmshare_train.evaluate.folder import BenchmarkFolder
from vmshare_train.evaluate.own_metrics import own_metrics
from vmshare_train.evaluate.pipeline import OPTIMUM, Agents, Market, built_in, by_name, chosen, evaluate
from vmshare_train.evaluate.plan import Learners, Origins, keyed_policies, learner_of
from vmshare_train.evaluate.replay import Measured, replayed
from vmshare_train.evaluate.result_types import Benchmark, BenchmarkScenario, Sweep
from vmshare_train.evaluate.results import summarise
from vmshare_train.evaluate.runner import FolderRunner
from vmshare_train.evaluate.suites import Suite, suite_named
from vmshare_train.evaluate.summary import overall_rows
from vmshare_train.evaluate.sweeps import Point, Sweeps, points_of
from vmshare_train.learn.recipe import LEARNERS
from vmshare_train.play.loading import BUILT_IN, baselines_of
from vmshare_train.report.results import benchmark_report
from vmshare_train.report.returned import Results
from vmshare_train.report.sweep_figure import PLOTTABLE
from vmshare_train.store.files import locked, own_folder, versions
from vmshare_train.store.migration import as_stored
from vmshare_train.store.terminal import recorded_call, tolerant_output

FOLDER = Path("runs/benchmark")
SEEDS = 5
DEFAULT = "default"

_MADE_UP = "Its recorded days are made up: the family of random markets drew them."


def benchmark(
    envs: Any = None,
    agents: Mapping[str, Any] | Sequence[str] | None = None,
    *,
    suite: str | None = None,
    policies: Mapping[str, Any] | None = None,
    baselines: str | Sequence[str] | None = None,
    metrics: Mapping[str, Any] | None = None,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    plot: str | Sequence[str] | None = None,
    show: str | Sequence[str] | None = None,
    seeds: int | None = None,
    episodes: int | None = None,
    seed: int = 0,
    hyper: Mapping[str, Any] | None = None,
    sample: bool = False,
    transfer_from: Any = None,
    out: str | Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    quiet: bool = False,
    **settings: Any,
) -> Results:
    """Train each learner with several seeds on each scenario, score it against the baselines, and write a report.

    Each job's result is stored as it comes, so the same call resumes a benchmark that was interrupted.

    Args:
        envs: ids, environments or scenarios: one, a list, or a mapping by name. In place of one, a function may
            build it from a dict of the swept values.
        agents: the learners, by name. Each is a function `train(env, seed)` that returns any agent that `compare`
            takes, "FILE.py:NAME" of one, or a built-in: "fvi", "ppo", "ppo-station", "a2c" or "dqn". Built-ins may
            be a list. There, "default" is "fvi", or the learner that was the default when `out` was begun.
        suite: in place of `envs`, "core-v1" or "transfer-v1". It fixes the markets, `episodes` and `seed`.
        policies: agents that are scored without training, by name, as `compare` takes them.
        baselines: the built-in agents to play, as `compare` takes them.
        metrics: functions `f(sales, info)` by name, as `compare` takes them. They change no job.
        sweep: the values at which to run each scenario, such as `{"vms": [10, 20], "demand.stay": [5, 40]}`.
            Values are numbers, names or None, or any values in a dict by name. Two settings cross, and the first is
            the x axis of sweep.pdf. To sweep a reader's option, give `demand=partial(read_traffic, FILE)`.
            "AGENT.SETTING", such as "cmap-paper.beta", sweeps a keyword of an agent's class, function or learner.
        plot: the metrics of the sweep's figure, by default "return", "served", "migrations" and yours. The others are
            "score", "revenue", "cost", "lending_cost", "utilisation", "surplus", "fairness" and "remote".
        show: the agents of table.tex, by default all, and of the sweep's figure, by default yours and the main
            baselines. Like `plot`, it changes no job.
        seeds: how many times each learner trains, by default 5. Its seeds count up from `seed`.
        episodes: test episodes for each scenario. By default 200, or 50 where the optimum is replaced by a bound.
        seed: the first training seed. It also picks the tuning and test episodes.
        hyper: hyperparameters of the built-in learners, such as `steps`.
        sample: the agents that your learners return sample their actions, instead of taking the likeliest.
        transfer_from: markets on which learners also train, to play the benchmark's as "NAME-transfer": one or a list
            of the benchmark's names, other ids, environments or scenarios, or "FILE.py:NAME" of those. With several,
            your learner gets a `MixedMarkets`. Of the built-ins, "fvi" and "ppo" transfer, from one market.
        out: the folder, by default runs/benchmark. Jobs that it holds already are not done again.
        workers: local processes, by default one per core.
        scheduler: the address of a Dask cluster to use instead. While it has no worker, the jobs wait, with a warning.
        quiet: print nothing.
        **settings: any setting of the environment but `split`, for every scenario.

    Returns:
        `Results`, the content of results.json. Its `scenarios` has a dict for each scenario: its `name`, and the
        results as `compare` gives them. `overall` is a list of the agents' results over all scenarios: the `name`,
        the `interquartile_mean` of the scores, and the `probability_of_improvement` by rival. Each of these
        estimates has a `value`, and a 95% interval from `low` to `high`. In a sweep, each scenario's `point` has the
        value of each swept setting.

    Raises:
        ValueError: an argument is invalid, some jobs failed, or `out` holds a benchmark with other settings, or one
            whose demand or auction function gave other results.
        FileExistsError: `out` holds files but no benchmark.
    """
    arguments = {"envs": envs, "agents": agents, "suite": suite, "policies": policies, "sweep": sweep, "plot": plot}
    arguments |= {"show": show, "seeds": seeds, "episodes": episodes, "seed": seed, "hyper": hyper}
    arguments |= {"sample": sample or None, "transfer_from": transfer_from, "baselines": baselines, "metrics": metrics}
    given = {name: value for name, value in arguments.items() if value is not None}
    command = recorded_call("benchmark", **given, settings=settings)
    fixed = _suite(suite, arguments, settings)
    is_held_out = fixed is not None and fixed.is_held_out
    own_names = [str(name) for named in (agents, policies) if isinstance(named, Mapping) for name in named]
    sweeps = Sweeps.of(sweep, [*own_names, *BUILT_IN, *LEARNERS])
    every_point = points_of(fixed.markets() if fixed else envs, sweeps, settings)
    points = {point.key: point for point in every_point}  # one for each market that is played
    chosen_baselines = chosen("baseline", baselines, BUILT_IN)
    origins = Origins() if transfer_from is None else Origins.of(transfer_from, points)
    training_seeds = SEEDS if seeds is None else whole("seeds", seeds, 1)
    workers = None if workers is None else whole("workers", workers, 1)

    def say(text: str) -> None:
        if not quiet:
            print(text, flush=True)

    with _opened(out) as folder, tolerant_output():
        if out is None and folder.path != FOLDER:
            say(f"{FOLDER} is in use. This benchmark goes to {folder.path}: give that as --out to resume it.")
        markets = {}
        for key, point in points.items():
            record, stored_episodes = folder.stored(key)
            count = fixed.episodes_of(key) if fixed else stored_episodes if episodes is None else episodes
            eval_set = EvaluationSet(as_stored(point.scenario, record), count, seed, baselines=chosen_baselines)
            markets[key] = Market(eval_set, point.env_stack)
        own = own_metrics(metrics, [market.eval_set for market in markets.values()])
        plotted = chosen("metric to plot", plot, [*PLOTTABLE, *own])

        usual = baselines_of(*(point.scenario for point in points.values()))
        taken = [OPTIMUM, *usual, *(chosen_baselines or ())]
        default = {} if is_held_out and not origins.scenarios else {folder.default_learner: folder.default_learner}
        named = by_name("agents", _as_mapping(agents, default), taken)
        policies = by_name("policies", policies, taken)
        given = {name: learner_of(name, learner, sample, sweeps.variants(name)) for name, learner in named.items()}
        each_seed = range(seed, seed + training_seeds)
        learners = Learners(given, each_seed, hyper or {}, sample, origins, folder, command, sweeps)
        _check_learners(learners, policies, points)
        if suite and is_held_out:
            learners.check_held_out(suite, points)
        names = [*(chosen_baselines or usual), *learners.rows(is_held_out), *policies]
        shown = chosen("agent to show", show, names)
        for name, agent in sweeps.owners.items():
            if agent not in names:
                raise ValueError(f"{name} is swept, but {agent} does not play: name it among the baselines or agents")

        everyone: list[Agents] = [partial(built_in, sweeps=sweeps), *([] if is_held_out else [learners.trainings])]
        everyone += [partial(keyed_policies, policies, sweeps=sweeps), learners.transfers]
        evaluations = evaluate(markets, everyone, FolderRunner(folder, origins.labels(), scheduler, workers, quiet))
        by_key = {key: replayed(evaluation, own, quiet) for key, evaluation in evaluations.items()}
        measured = [_at(point, by_key[point.key], sweeps) for point in every_point]

        scenarios = list(map(_scenario_results, measured, every_point))
        for scenario, point in zip(scenarios, every_point, strict=True):
            made_up = [_MADE_UP] if fixed and point.scenario.demand.recorded_days else []
            scenario["caveats"] = [*learners.caveats(point.scenario), *made_up, *scenario["caveats"], *folder.caveats()]
        swept = [_sweep_record(name, sweeps) for name in sweeps.values]
        results: Benchmark = {
            "scenarios": scenarios,
            "overall": overall_rows(measured, scenarios),
            "seeds": training_seeds,
            "sweep": swept[0] if swept else None,
            "sweeps": swept,
            "suite": suite,
            "command": command,
            "versions": versions(),
        }
        report = benchmark_report(results, measured, plotted, shown)
        if kept := folder.write_report(report.files()):
            say(f"The last report has other agents, or a file of yours. It is kept in {kept}")
        if not quiet:
            report.print()
        if swept:
            say(f"Figure: {folder.path / 'sweep.pdf'}, and as a PNG beside it")
        say(f"Report: {folder.path / 'report.html'}")
    return Results(results)


@contextmanager
def _opened(out: str | Path | None) -> Iterator[BenchmarkFolder]:
    """`out`, locked. By default `FOLDER`, or a new folder beside it while another command is using that."""
    reserved = own_folder(FOLDER, lambda path: path == FOLDER) if out is None else nullcontext(Path(out))
    with reserved as path, locked(path):
        yield BenchmarkFolder(path)


def _suite(name: str | None, arguments: Mapping[str, Any], settings: Mapping[str, Any]) -> Suite | None:
    """The suite of this name, unless the arguments would change it."""
    if name is None:
        if arguments["envs"] is None:
            raise ValueError("give envs, or a suite")
        return None
    suite = suite_named(name)
    kept = {"envs": None, "episodes": None, "seed": suite.seed, "sweep": None}
    if changes := [*(argument for argument, value in kept.items() if arguments[argument] != value), *settings]:
        raise ValueError(f"the suite {name} fixes its markets, episodes and seed: leave out {', '.join(changes)}")
    return suite


def _as_mapping(agents: Any, default: Mapping[str, str]) -> Any:
    """The learners by name, even if they are a list of built-in ones, with `default` in place of "default"."""
    if isinstance(agents, list | tuple) and all(isinstance(agent, str) for agent in agents):
        agents = {agent: agent for agent in agents}
    if isinstance(agents, Mapping) and agents.get(DEFAULT) == DEFAULT:
        return {**default, **{name: agent for name, agent in agents.items() if name != DEFAULT}}
    return agents


def _check_learners(learners: Learners, policies: Collection[str], points: Mapping[str, Point]) -> None:
    names = [*learners.rows(), *policies]
    if twice := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"{twice[0]!r} names both a learner and another agent: a policy, or a learner's transfer")
    if learners.hyper and not any(isinstance(learner, str) for learner in learners.by_name.values()):
        raise ValueError(f"only built-in learners take {', '.join(learners.hyper)}, and none is asked for")
    aids = [name for point in points.values() for name in point.env_stack.learning_aids()]
    if aids and learners.by_name:
        raise ValueError(
            f"a learner is handed the market without {aids[0]}: give env.unwrapped, and wrap it in your learner"
        )


def _at(point: Point, measured: Measured, sweeps: Sweeps) -> Measured:
    """The market's outcomes, with each swept agent at the point's settings."""
    return measured._replace(outcomes=sweeps.at(point.texts, measured.outcomes))


def _scenario_results(measured: Measured, point: Point) -> BenchmarkScenario:
    results: BenchmarkScenario = {"name": point.name, **summarise(measured)}
    if point.values:
        results["market"] = point.market
        results["point"] = point.values
    return results


def _sweep_record(name: str, sweeps: Sweeps) -> Sweep:
    record: Sweep = {"setting": name, "values": list(sweeps.values[name])}
    if name in sweeps.owners:
        record["agent"] = sweeps.owners[name]
    return record
