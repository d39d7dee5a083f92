"""Fill the folder e0fda6c with the code of that commit, the third release. From the folder tests:

    git worktree add ../../release e0fda6c
    export PYTHONPATH=../../release:../../release/baselines:../../release/train
    ../.venv/bin/python -m released.make_third_fixtures

Run it only to add a case. A test of this folder that fails means that the code must change, not these files.
"""

import contextlib
import itertools
import sys
import tempfile
from pathlib import Path

import safetensors.torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

from vmshare_env import random_scenario
from vmshare_train import StationPolicy, make_vec_env
from vmshare_train.learn.generalist.settings import Settings
from vmshare_train.learn.generalist.training import train

from . import probes, third_probes
from .make_fixtures import drop_report, pack, save_zip, scramble, write_files, write_json
from .make_second_fixtures import LEARNER, ROOT
from .third_probes import MARKETS, RELEASE, score_of

TINY = {"n_steps": 4, "batch_size": 8, "seed": 0}


def write_more_files():
    rows = [
        f"{e},s{u % 3},{1 + u % 2},{0.5 + (u + e) % 5 + 40 * (e == 4)},{u},{10 + 20 * (e == 4)}"
        for e in range(5)
        for u in range(6)
    ]
    Path("late.csv").write_text("\n".join(["episode,station,vms,bid,start,end", *rows]))
    stays = [(day, user, 4 * stay + user % 3) for day in range(1, 4) for user in range(6) for stay in range(5)]
    rows = [
        f"u{u},{'ABC'[(u + h) % 3]},2024-03-0{d} {h:02}:00,2024-03-0{d} {h + 3:02}:30,{1 + u + 20 * (d == 3)}"
        for d, u, h in stays
    ]
    Path("late-sessions.csv").write_text("\n".join(["user,station,start,end,bid", *rows]))
    Path("two-days.csv").write_text("\n".join(Path("traffic.csv").read_text().splitlines()[:49]))
    Path("mine.py").write_text(LEARNER)


def envs_of(market, **aids):
    return make_vec_env(n_envs=2, seed=0, **MARKETS[market](), **aids)


def store_zip(name, market, model):
    scramble(model.learn(8).policy.state_dict())
    save_zip(model, name)
    return {"market": market, "score": score_of(f"{name}.zip", market)}


def store_zips():
    zips = {}
    for market in "budget", "late", "sessions":
        envs = envs_of(market)
        model = MaskablePPO(StationPolicy, envs, policy_kwargs={"env": envs, "hidden": 4}, **TINY)
        zips[f"station-{market}"] = store_zip(f"station-{market}", market, model)
    mix = [random_scenario(n, like="VMShareDynamic-v0") for n in range(2)]
    plain = {
        "mlp-late": ("late", envs_of("late")),
        "scaled-traffic": ("traffic", envs_of("traffic", scaled=True)),
        "context": ("dynamic", make_vec_env(mix, 2, seed=0, scaled=True, context=True)),
    }
    for name, (market, envs) in plain.items():
        zips[name] = store_zip(name, market, PPO("MlpPolicy", envs, policy_kwargs={"net_arch": [4]}, **TINY))
    envs = VecNormalize(envs_of("dynamic"))
    model = PPO("MlpPolicy", envs, policy_kwargs={"net_arch": [4]}, **TINY).learn(8)
    scramble(model.policy.state_dict())
    Path("normalised").mkdir()
    save_zip(model, "normalised/model")
    envs.save("normalised/vecnormalize.pkl")
    zips["normalised/model"] = {"market": "dynamic", "score": score_of("normalised/model.zip", "dynamic")}
    return zips


def store_moving(folder, weights_file, market):
    """Scramble the stored weights until the policy does more than stay, and give its score."""
    path = Path(folder, weights_file)
    weights = safetensors.torch.load(path.read_bytes())
    for seed in itertools.count():
        scramble(weights, seed)
        path.write_bytes(safetensors.torch.save(weights))
        if (score := score_of(folder, market)) != score_of("stay", market):
            return score


def store_run(name):
    probes.vmshare(f"{third_probes.TRAIN[name]} --steps 100")
    return store_moving(f"run-{name}", "policy.safetensors", name)


def store_generalist():
    train(Settings(markets=4, updates=1, hidden=4), Path("any"), "vmshare train-generalist", False, lambda *done: None)
    return store_moving("any", "generalist.safetensors", "dynamic")


def store_benchmark(name):
    third_probes.BENCHMARKS[name]()
    scores = third_probes.benchmark_scores(name)
    drop_report(name)
    return scores


def store_dataset(name, options):
    probes.vmshare(f"record {options} --agent greedy --episodes 2 --dataset {name} --out datasets")
    return third_probes.dataset_of(name)


def main():
    if probes.HERE.is_relative_to(ROOT):
        raise SystemExit(f"{ROOT} is not the release: set PYTHONPATH as this script's docstring says")
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        write_files()
        write_more_files()
        answers = {
            "python": list(sys.version_info[:2]),
            "zips": store_zips(),
            "runs": {name: store_run(name) for name in third_probes.TRAIN},
            "generalist": store_generalist(),
            "benchmarks": {name: store_benchmark(name) for name in third_probes.BENCHMARKS},
            "datasets": {name: store_dataset(name, options) for name, options in third_probes.DATASETS.items()},
        }
        pack(RELEASE)
    write_json(RELEASE, "answers", answers)


if __name__ == "__main__":
    main()
