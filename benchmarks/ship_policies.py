"""Copy each id's best run into the package, judged on tuning episodes. The runs must be of fvi with its defaults."""

import argparse
from dataclasses import replace
from pathlib import Path

from vmshare_env import Scenario
from vmshare_train import score
from vmshare_train.learn.recipe import Recipe
from vmshare_train.learn.run import SETTINGS, WEIGHTS, Run
from vmshare_train.learn.shipped import PRETRAINED
from vmshare_train.store.files import write, write_json
from vmshare_train.store.migration import is_same_market


def ship(env_id: str, runs: dict[Path, Run]) -> None:
    scenario = Scenario(env_id)
    for folder, run in runs.items():
        if run.recipe != Recipe.build(scenario, seed=run.recipe.seed) or not is_same_market(run.scenario, scenario):
            raise SystemExit(f"{folder} was not trained with the default settings")
    best = max(runs, key=lambda folder: score(scenario, folder, split="tune").value)
    run = replace(runs[best], command=f"vmshare train {env_id} --seed {runs[best].recipe.seed}")
    write(PRETRAINED / env_id / WEIGHTS, (best / WEIGHTS).read_bytes())
    write_json(PRETRAINED / env_id / SETTINGS, run)
    print(run.command)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+", type=Path, help="their folders, such as runs/main/jobs/*/fvi-[0-9]")
    by_id: dict[str, dict[Path, Run]] = {}
    for folder in parser.parse_args().runs:
        run = Run.read(folder)
        by_id.setdefault(run.scenario["id"], {})[folder] = run
    for env_id, runs in by_id.items():
        ship(env_id, runs)
