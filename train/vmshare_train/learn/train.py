"""Train one of the built-in learners, and store it."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from vmshare_env.checks import choice
from vmshare_env.model.given_env import plain_scenario
from vmshare_train.learn.recipe import LEARNERS, Recipe
from vmshare_train.learn.run import SETTINGS, WEIGHTS, Run
from vmshare_train.store.files import claimed
from vmshare_train.store.terminal import progress, recorded_call


def train(
    env: Any = "VMShare-v0",
    learner: str | None = None,
    *,
    out: str | Path,
    algorithm: str | None = None,
    network: str | None = None,
    steps: int | None = None,
    hyper: Mapping[str, Any] | None = None,
    seed: int | None = None,
    resume: bool = False,
    overwrite: bool = False,
    quiet: bool = False,
    **settings: Any,
) -> Path:
    """Train a policy, and store it as a run. A checkpoint is saved every 20 seconds, and on an interrupt.

    Args:
        env: an environment id, a `Scenario` or an environment, as `compare` takes it.
        learner: "fvi" (the default), or Stable-Baselines3's "ppo", "a2c" or "dqn" with an MLP, or "ppo-station".
        out: the run's folder.
        algorithm: "fvi", "ppo", "a2c" or "dqn". With `network`, another way to name the learner.
        network: "fvi", "mlp" or "station".
        steps: the environment steps to train for in all. By default, what suits the market.
        hyper: hyperparameters that replace the defaults.
        seed: of the first weights and of the training episodes; 0 by default. Equal seeds give equal weights.
        resume: whether to go on from the run in `out`, by its stored recipe. Only `steps` may differ from it.
        overwrite: whether to replace a run in `out`.
        quiet: whether to hide the progress bar.
        **settings: settings of the market, such as `vms=12`.

    Returns:
        The run's folder, which `load_policy`, `score` and `compare` take as an agent.

    Raises:
        ValueError: an argument is invalid, or the training diverged.
        FileExistsError: `out` holds a run, and neither `resume` nor `overwrite` is true.
        FileNotFoundError: `resume` is true, and `out` holds no run.
    """
    scenario = plain_scenario(env, **settings)
    folder = Path(out)
    if learner is not None:
        if algorithm or network:
            raise ValueError("give either learner, or algorithm and network")
        algorithm, network = LEARNERS[choice("learner", learner, LEARNERS)]
    hyper = dict(hyper or {})
    if steps is not None and hyper.setdefault("steps", steps) != steps:
        raise ValueError(f"steps={steps} contradicts the hyperparameter steps={hyper['steps']}: give only one")
    if resume:
        recipe = Run.read(folder).recipe.with_options(algorithm, network, seed, hyper)
    else:
        recipe = Recipe.build(scenario, algorithm, network, 0 if seed is None else seed, hyper)
    recipe.check(scenario)
    from vmshare_train.learn import training  # it imports torch

    given = {"algorithm": recipe.algorithm, "network": recipe.network, "hyper": hyper, "seed": recipe.seed}
    command = recorded_call("train", scenario.preset, **given, out=..., settings=scenario.settings)
    with claimed(folder, (SETTINGS, WEIGHTS), overwrite or resume):
        try:
            with progress("Training", recipe.hyper["steps"], quiet) as advance:
                training.train(scenario, recipe, folder, command, resume, advance)
        except KeyboardInterrupt:
            if (folder / SETTINGS).exists():
                advice = f"repeat the command with --resume --out {folder}, or the call with resume=True"
                print(f"Interrupted. The policy so far is in {folder}. To go on, {advice}.", file=sys.stderr)
            raise
    return folder
