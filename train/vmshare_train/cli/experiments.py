"""`vmshare compare`, `train`, `paper` and `list`."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

from typer import Option

from vmshare_env.model.presets import PRESETS
from vmshare_env.model.scenario import Scenario
from vmshare_train.adapters.baselines import BASELINES, ON_REQUEST
from vmshare_train.adapters.loading import SHIPPED, errors_naming_agent
from vmshare_train.api.compare import FILES, REPORT, load_agents, run_comparison
from vmshare_train.cli import options
from vmshare_train.cli.agents import Policies, Sample, Trust, policies_from
from vmshare_train.cli.training import RUN_FILES, TrainingJob, resume_hint
from vmshare_train.evaluation.evaluation_set import EvaluationSet
from vmshare_train.evaluation.labels import DEFAULT_LEARNER
from vmshare_train.io.locks import refuse_overwrite
from vmshare_train.learning.recipe import Recipe
from vmshare_train.learning.run import Run
from vmshare_train.learning.shipped import load_policy
from vmshare_train.paper.folder import PAGE, write_paper
from vmshare_train.report.tables import ResultTable


def compare(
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
    steps: options.Steps = None,
    hyper: options.Hyper = None,
    episodes: options.Episodes = None,
    seed: options.Seed = 0,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
    no_cache: options.NoCache = False,
) -> None:
    """Train a policy and compare it with cMAP, the other baselines and the optimum.

    The policy trains by fitted value iteration and then a little PPO. Reports call it fvi+ppo, and its folder is ppo/.
    """
    scenario = options.scenario_from(env_id, bids, traffic, positions, read, vms, settings, sessions)
    eval_set = EvaluationSet(scenario, episodes, seed)
    command = options.command_line()
    training = None
    if steps == 0:
        options.warn_of_unused("with --steps 0, which trains nothing", hyper=hyper)
    else:
        recipe = Recipe.build(scenario, seed=seed, hyper=options.hyperparameters(hyper, steps))
        training = TrainingJob(scenario, recipe, command)
    if sample and not policy:
        raise ValueError("--sample is for the agents of --policy, and none is given")
    named = policies_from(policy, {*eval_set.baselines, DEFAULT_LEARNER}, sample, trust)
    if training and DEFAULT_LEARNER in named:
        raise ValueError("ppo names the policy that is trained here: choose another NAME, or add --steps 0")
    loaded_agents = load_agents(named, eval_set.scenario, seed)

    def report(run: Path, beside: Mapping[str, bytes]) -> None:
        loaded_agents[DEFAULT_LEARNER] = [load_policy(run, eval_set.scenario)]
        run_comparison(eval_set, loaded_agents, command, out, beside=beside)

    def can_go_on(folder: Path) -> bool:
        return training is not None and training.was_interrupted_in(folder)

    with options.folder_for(out, "compare", overwrite, can_go_on) as out:
        refuse_overwrite(out, FILES, overwrite)
        if training:
            # An agent that cannot play should say so before the training, not after it.
            for name, seeds in load_agents(named, eval_set.scenario, seed).items():
                with errors_naming_agent(name):
                    for agent in seeds:
                        eval_set.evaluate(agent, episodes=1)
            training.for_comparison(out, overwrite, report)
        else:
            run_comparison(eval_set, loaded_agents, command, out)
    print(f"Report: {out / REPORT}")


def train(
    env_id: options.Id = "VMShare-v0",
    bids: options.Bids = None,
    traffic: options.Traffic = None,
    sessions: options.Sessions = None,
    positions: options.Positions = None,
    read: options.Read = None,
    vms: options.Vms = None,
    settings: options.Settings = None,
    algorithm: Annotated[str | None, Option(help="ppo, a2c or dqn.  [default: ppo]")] = None,
    network: Annotated[str | None, Option(help="fvi (or worth), station or mlp.  [default: fvi for ppo]")] = None,
    steps: Annotated[int | None, Option(min=1, metavar="N", help="Training steps in all.")] = None,
    hyper: options.Hyper = None,
    seed: Annotated[
        int | None, Option(min=0, metavar="N", help="Equal seeds give equal results.  [default: 0]")
    ] = None,
    out: options.Out = None,
    resume: Annotated[bool, Option("--resume", help="Go on from the checkpoint in --out, by its recipe.")] = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Train a policy and store it.

    By default it trains by fitted value iteration and then a little PPO (fvi+ppo).
    """
    if resume and out is None:
        raise ValueError("--resume needs the run's folder as --out")
    scenario = options.scenario_from(env_id, bids, traffic, positions, read, vms, settings, sessions)
    chosen = options.hyperparameters(hyper, steps)
    if resume and out:
        options.warn_of_unused("with --resume, which goes on from the stored run", overwrite=overwrite)
        recipe = Run.read(out).recipe.with_options(algorithm, network, seed, chosen)
    else:
        recipe = Recipe.build(scenario, algorithm or "ppo", network, seed or 0, chosen)
    training = TrainingJob(scenario, recipe, options.command_line())
    with options.folder_for(out, "train", overwrite) as out:
        refuse_overwrite(out, RUN_FILES, overwrite or resume)
        with resume_hint(out, f"`vmshare train --resume --out {out}` with the same id and settings"):
            training.run(out, resume)
    print(f"Stored in {out}. Add it to a comparison with --policy {os.path.join('.', out)}")


def paper(
    markets: Annotated[int, Option(min=2, max=10_000, metavar="N", help="Markets behind each mean.")] = 500,
    seed: options.Seed = 0,
    out: options.Out = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Redraw the paper's figures, each as PNG, PDF and CSV."""
    with options.folder_for(out, "paper", overwrite) as out:
        table = write_paper(out, seed, markets, options.command_line(), overwrite)
    table.print()
    print(f"Figures: {out / PAGE}")


def list_all() -> None:
    """List the environments and the built-in agents."""
    rows = [[env_id, str(Scenario(env_id))] for env_id in PRESETS]
    ResultTable("Environments", ["id", "scenario"], rows).print()
    print("Agents:", ", ".join([*BASELINES, *ON_REQUEST, *SHIPPED]))
