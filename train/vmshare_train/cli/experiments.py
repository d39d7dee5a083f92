"""`vmshare compare`, `train` and `list`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from vmshare_env.checks import needs_extra
from vmshare_env.model.presets import PRESETS
from vmshare_env.model.scenario import Scenario
from vmshare_train.cli import options
from vmshare_train.cli.agents import Policies, Sample, policies_from
from vmshare_train.comparison import FILES, REPORT, admit, run_comparison
from vmshare_train.evaluation.baselines import BASELINES
from vmshare_train.evaluation.exam import Exam
from vmshare_train.learning.recipe import Recipe
from vmshare_train.learning.run import SETTINGS, WEIGHTS, Run
from vmshare_train.learning.shipped import load_policy
from vmshare_train.progress import progress
from vmshare_train.report.tables import Table
from vmshare_train.storage import claim

_RUN_FILES = (SETTINGS, WEIGHTS)


def compare(
    env_id: options.Id = "VMShare-v0",
    bids: options.Bids = None,
    traffic: options.Traffic = None,
    positions: options.Positions = None,
    read: options.Read = None,
    vms: options.Vms = None,
    settings: options.Settings = None,
    policy: Policies = None,
    sample: Sample = False,
    steps: options.Steps = None,
    hyper: options.Hyper = None,
    episodes: options.Episodes = None,
    seed: options.Seed = 0,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
    no_cache: options.NoCache = False,
) -> None:
    """Train a policy and compare it with cMAP, the other baselines and the optimum."""
    scenario = options.scenario_from(env_id, bids, traffic, positions, read, vms, settings)
    exam = Exam(scenario, episodes, seed)
    out = options.folder_for(out, "compare")
    recipe = None if steps == 0 else _recipe(scenario, "ppo", None, seed, steps, hyper)
    if sample and not policy:
        raise ValueError("--sample is for the agents of --policy, and none is given")
    named = policies_from(policy, {*BASELINES, "ppo"}, sample)
    if recipe and "ppo" in named:
        raise ValueError("ppo names the policy that is trained here: choose another NAME, or add --steps 0")
    entrants = admit(named, exam.scenario, seed)
    run_files = [f"ppo/{name}" for name in _RUN_FILES] if recipe else []
    claim(out, [*FILES, *run_files], overwrite)
    if recipe:
        # An agent that cannot play should say so before the training, not after it.
        for seeds in admit(named, exam.scenario, seed).values():
            for agent in seeds:
                exam.sit(agent, episodes=1)
        _train(scenario, recipe, out / "ppo", resume=False)
        entrants["ppo"] = [load_policy(out / "ppo", exam.scenario)]
    run_comparison(exam, entrants, options.command_line(), out)
    print(f"Report: {out / REPORT}")


def train(
    env_id: options.Id = "VMShare-v0",
    bids: options.Bids = None,
    traffic: options.Traffic = None,
    positions: options.Positions = None,
    read: options.Read = None,
    vms: options.Vms = None,
    settings: options.Settings = None,
    algorithm: Annotated[str | None, Option(help="ppo, a2c or dqn.  [default: ppo]")] = None,
    network: Annotated[str | None, Option(help="station or mlp.  [default: station for ppo]")] = None,
    steps: Annotated[int | None, Option(min=1, metavar="N", help="Training steps in all.")] = None,
    hyper: options.Hyper = None,
    seed: Annotated[
        int | None, Option(min=0, metavar="N", help="Equal seeds give equal results.  [default: 0]")
    ] = None,
    out: options.Out = None,
    resume: Annotated[bool, Option("--resume", help="Go on from the checkpoint in --out, by its recipe.")] = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Train a policy and store it."""
    if resume and out is None:
        raise ValueError("--resume needs the run's folder as --out")
    scenario = options.scenario_from(env_id, bids, traffic, positions, read, vms, settings)
    if resume and out:
        recipe = Run.read(out).recipe.with_options(algorithm, network, seed, options.hyperparameters(hyper, steps))
        recipe.check()
    else:
        recipe = _recipe(scenario, algorithm or "ppo", network, seed or 0, steps, hyper)
    out = options.folder_for(out, "train")
    claim(out, _RUN_FILES, overwrite or resume)
    _train(scenario, recipe, out, resume)
    print(f"Stored in {out}. Add it to a comparison with --policy {out}")


def list_all() -> None:
    """List the environments and the built-in agents."""
    rows = [[env_id, str(Scenario(env_id))] for env_id in PRESETS]
    Table("Environments", ["id", "scenario"], rows).print()
    print("Agents:", ", ".join([*BASELINES, "pretrained"]))


def _recipe(
    scenario: Scenario, algorithm: str, network: str | None, seed: int, steps: int | None, hyper: list[str] | None
) -> Recipe:
    recipe = Recipe.build(scenario, algorithm, network, seed, options.hyperparameters(hyper, steps))
    recipe.check()
    return recipe


def _train(scenario: Scenario, recipe: Recipe, folder: Path, resume: bool) -> None:
    with needs_extra("train"):
        from vmshare_train.learning.training import train as train_policy

    try:
        with progress("Training", recipe.hyper["steps"]) as advance:
            train_policy(scenario, recipe, folder, options.command_line(), resume, advance)
    except KeyboardInterrupt:
        if (folder / SETTINGS).exists():
            again = f"`vmshare train --resume --out {folder}` with the same id and settings"
            print(f"Interrupted. The policy so far is in {folder}. To go on, run {again}.", file=sys.stderr)
        raise
