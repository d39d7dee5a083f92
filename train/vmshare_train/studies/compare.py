"""Compare agents on the same episodes."""

import shutil
import sys
import tempfile
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Any

from vmshare_env import Scenario
from vmshare_env.checks import known
from vmshare_env.model.given_env import wrappers_of
from vmshare_train.evaluate.evaluation_set import EvaluationSet
from vmshare_train.evaluate.folder import pack
from vmshare_train.evaluate.own_metrics import own_metrics
from vmshare_train.evaluate.pipeline import Agents, Market, built_in, by_name, chosen, evaluate, ready, run_here
from vmshare_train.evaluate.replay import replayed
from vmshare_train.evaluate.result_types import Comparison
from vmshare_train.evaluate.results import summarise
from vmshare_train.learn.recipe import LEARNERS, Recipe, hyperparameter_names
from vmshare_train.learn.run import RESUMED, SETTINGS, WEIGHTS, Run
from vmshare_train.play.loading import BUILT_IN, baselines_of
from vmshare_train.play.tested_scenario import scenario_to_test
from vmshare_train.report.results import COMPARISON_FILES, comparison_report
from vmshare_train.report.returned import Results
from vmshare_train.store.files import LOCK, claimed, locked, refuse_overwrite, versions, write_all_or_none
from vmshare_train.store.migration import is_same_market
from vmshare_train.store.terminal import progress, recorded_call, recorded_command, tolerant_output

REPORT = "report.html"


def compare(
    env: Any = "VMShare-v0",
    agents: Mapping[str, Any] | None = None,
    *,
    baselines: str | Sequence[str] | None = None,
    metrics: Mapping[str, Any] | None = None,
    show: str | Sequence[str] | None = None,
    train: Sequence[str] = (),
    hyper: Mapping[str, Any] | None = None,
    episodes: int | None = None,
    seed: int = 0,
    out: str | Path | None = None,
    overwrite: bool = False,
    quiet: bool = False,
    **settings: Any,
) -> Results:
    """Score your agents and the tuned baselines on the same test episodes, and print the table.

    A score is an agent's total return as a share of the hindsight optimum's.

    Args:
        env: an environment id, a `Scenario`, or an environment. Its time limit applies, and our observation
            wrappers go to your agents. A wrapper or subclass that may change the market is refused.
        agents: by name, each a model with `predict`, a function from observation to action, a stored run's
            folder, an SB3 zip, "pretrained", a `Wrapped` agent, or a list of these as the seeds of one agent.
        baselines: the built-in agents to play, such as `["stay", "cmap-tuned"]`. By default all that are quick.
        metrics: by name, functions `f(sales, info)` that give a number for one auction, from `last_sales()` and
            the step's `info`. An episode's value is their mean. Each is measured for every agent.
        show: the agents of table.tex, by default all.
        train: built-in learners to train first, such as `["fvi", "ppo"]`. Each run is stored in `out` under its name.
            One that is there already, of the same market and recipe, is resumed.
        hyper: their hyperparameters, such as `steps`. Each goes to the learners that know it.
        episodes: from 2 to 10,000. By default 200, or 50 where the optimum is replaced by a bound.
        seed: picks the tuning and test episodes. No seed makes them overlap with those of `vmshare train`.
        out: a folder for the report, its tables and its figures. By default none is written.
        overwrite: replace the results that `out` holds already.
        quiet: print nothing.
        **settings: any setting of the environment but `split`.

    Returns:
        `Results`, the content of results.json. Its `agents` has a dict for each agent and baseline: the `name`,
        the `score` with its 95% interval from `low` to `high`, and means per episode such as `return`, `revenue`,
        `cost` and `migrations`. `differences` compares your agents in pairs. `optimum` is the mean optimal return,
        and `exact` is false if a bound stands in for it. `caveats` lists what a reader of the scores must know.

    Raises:
        ValueError: an argument is invalid, an agent cannot play this scenario, or a metric fails.
        FileExistsError: `out` holds results, and `overwrite` is false.

    Warns:
        UserWarning: the episodes are too few or the bids too heavy-tailed for a verdict, or a score lies above the
            ceiling. The results repeat it among their `caveats`.
    """
    scenario = scenario_to_test(env, settings)
    eval_set = EvaluationSet(scenario, episodes, seed, baselines=chosen("baseline", baselines, BUILT_IN))
    markets = {"": Market(eval_set, wrappers_of(env, settings))}
    recipes, left_out = _recipes([train] if isinstance(train, str) else train, hyper or {}, scenario, seed)
    agents = by_name("agents", agents, [*baselines_of(scenario), *eval_set.baselines])
    if clashes := agents.keys() & recipes.keys():
        raise ValueError(f"{min(clashes)} names a policy that is trained here: give your agent another name")
    shown = chosen("agent to show", show, [*eval_set.baselines, *agents, *recipes])
    own = own_metrics(metrics, [eval_set])
    options = {"baselines": baselines, "metrics": metrics, "show": show, "train": train, "hyper": hyper}
    given: dict[str, Any] = {"episodes": eval_set.episodes, "seed": eval_set.seed}
    given |= {name: value for name, value in options.items() if value}
    command = recorded_call("compare", scenario.preset, dict.fromkeys(agents, ...), **given, settings=scenario.settings)

    with ExitStack() as stack, tolerant_output():
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()) if out is None else out)
        stack.enter_context(claimed(folder, COMPARISON_FILES, overwrite))
        # An earlier report keeps its policies until all are replaced together.
        is_replacing = _has_report(folder)
        runs = {name: folder / (f"{name}-unfinished" if is_replacing else name) for name in recipes}
        for path in {*runs.values(), *(folder / name for name in runs)}:
            stack.enter_context(locked(path))
        done = {name: _steps_done(runs[name], scenario, recipe, overwrite) for name, recipe in recipes.items()}
        if recipes:
            for job in ready(agents, markets):  # one that cannot play should say so before the training
                job.play(episodes=1)
        try:
            for name, recipe in recipes.items():
                _train(name, scenario, recipe, runs[name], done[name], command, quiet)
            everyone: list[Agents] = [built_in, partial(ready, agents | runs)]
            evaluation = evaluate(markets, everyone, partial(run_here, quiet=quiet))[""]
            measured = replayed(evaluation, own, quiet)
            results: Comparison = {**summarise(measured), "command": command, "versions": versions()}
        except KeyboardInterrupt:
            if out is not None and any((path / SETTINGS).exists() for path in runs.values()):
                print(f"Interrupted. The training so far is in {out}. To go on, run the same command.", file=sys.stderr)
            raise
        results["caveats"] += left_out
        if out is not None:
            staged = {name: pack(path) for name, path in runs.items() if is_replacing}
            files = {f"{name}/{file}": data for name in staged for file, data in staged[name].items() if file != LOCK}
            write_all_or_none(folder, comparison_report(results, measured, shown).files() | files)
            for name in staged:
                shutil.rmtree(runs[name], ignore_errors=True)
        if not quiet:
            comparison_report(results, measured).print()
    return Results(results)


def was_interrupted(folder: Path) -> bool:
    """Whether the command line that is running has left a policy in `folder`, and no report."""
    for name, learner in () if _has_report(folder) else LEARNERS.items():
        if (run := _run_in(folder / name)) and (run.recipe.algorithm, run.recipe.network) == learner:
            return run.command.partition(RESUMED)[0] == recorded_command("")
    return False


def _recipes(
    learners: Sequence[str], hyper: Mapping[str, Any], scenario: Scenario, seed: int
) -> tuple[dict[str, Recipe], list[str]]:
    """Each learner's checked recipe, and a caveat for each that this market is beyond, as long as another is left."""
    known("learner", learners, LEARNERS)
    if hyper and not learners:
        raise ValueError(f"only built-in learners take {', '.join(hyper)}, and none is asked for")
    taken = {learner: hyperparameter_names(learner) for learner in learners}
    known("hyperparameter", hyper, dict.fromkeys(name for names in taken.values() for name in names))
    recipes, caveats = {}, []
    for learner, names in taken.items():
        own = {name: value for name, value in hyper.items() if name in names}
        try:
            recipe = Recipe.build(scenario, *LEARNERS[learner], seed, own)
            recipe.check(scenario)
            recipes[learner] = recipe
        except ValueError as error:
            caveats.append(f"{learner} was not trained: {error}")
            if len(caveats) == len(taken) or _suits(learner, scenario):  # then `hyper` is at fault
                raise
    return recipes, caveats


def _suits(learner: str, scenario: Scenario) -> bool:
    with suppress(ValueError):
        Recipe.build(scenario, *LEARNERS[learner]).check(scenario)
        return True
    return False


def _steps_done(folder: Path, scenario: Scenario, recipe: Recipe, overwrite: bool) -> int | None:
    """How far this very training has come in `folder`, or None if it starts anew. Another run there is refused."""
    run = _run_in(folder)
    if run and run.recipe == recipe and is_same_market(run.scenario, run.as_made(scenario)):
        return run.steps
    refuse_overwrite(folder, (SETTINGS, WEIGHTS), overwrite)
    return None


def _train(
    name: str, scenario: Scenario, recipe: Recipe, folder: Path, done: int | None, command: str, quiet: bool
) -> None:
    from vmshare_train.learn.training import train  # needs torch

    if done is not None and not quiet:
        print(f"Going on from the policy in {folder}, which has trained for {done:,} steps.", flush=True)
    if done is None or done < recipe.hyper["steps"]:
        with progress(f"Training {name}", recipe.hyper["steps"], quiet) as advance:
            train(scenario, recipe, folder, command, done is not None, advance)


def _run_in(folder: Path) -> Run | None:
    with suppress(OSError, ValueError):
        return Run.read(folder)
    return None


def _has_report(folder: Path) -> bool:
    return any((folder / name).exists() for name in COMPARISON_FILES)
