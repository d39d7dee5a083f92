"""Copy an id's best policy from a finished `vmshare benchmark` into the package, judged on tuning episodes."""

import argparse
from dataclasses import asdict, replace
from pathlib import Path

from vmshare_baselines.protocol.seeds import Purpose
from vmshare_env.model.presets import PRESETS
from vmshare_env.model.scenario import Scenario
from vmshare_train.evaluation.evaluation_set import EvaluationSet
from vmshare_train.io.storage import write, write_json
from vmshare_train.learning.recipe import Recipe
from vmshare_train.learning.run import SETTINGS, WEIGHTS, Run
from vmshare_train.learning.shipped import PRETRAINED, load_policy


def ship(env_id: str, benchmark: Path) -> None:
    eval_set = EvaluationSet(Scenario(env_id), None, 0, Purpose.TUNE)

    def mean_return(folder: Path) -> float:
        policy = load_policy(folder, eval_set.scenario)
        return eval_set.evaluate(policy).record.returns.mean()

    best = max(benchmark.glob(f"jobs/*-{env_id}/ppo-[0-9]*"), key=mean_return)
    run = Run.read(best)
    default_recipe = Recipe.build(eval_set.scenario, seed=run.recipe.seed)
    changed_settings = run.scenario["settings"].keys() - {"split"}
    if run.recipe != default_recipe or changed_settings:
        raise SystemExit(f"{best} was not trained with the default settings")
    run = replace(run, command=f"vmshare train {env_id} --seed {run.recipe.seed}")
    write(PRETRAINED / env_id / WEIGHTS, (best / WEIGHTS).read_bytes())
    write_json(PRETRAINED / env_id / SETTINGS, asdict(run))
    print(run.command)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("benchmark", type=Path, help="the benchmark's folder")
    parser.add_argument("ids", nargs="+", choices=PRESETS, help="a released id's policy should stay as it is")
    options = parser.parse_args()
    for env_id in options.ids:
        ship(env_id, options.benchmark)
