"""Fill the folder afb3fd9 with the code of that commit, the first release. From the folder tests:

    git worktree add ../../release afb3fd9
    export PYTHONPATH=../../release:../../release/baselines:../../release/train
    ../.venv/bin/python -m released.make_fixtures

Run it only to add a case. A test of this folder that fails means that the code must change, not these files.
"""

import contextlib
import itertools
import json
import operator
import tarfile
import tempfile
import zipfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import safetensors.torch
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import vmshare_env
from vmshare_env import Demand, read_bids, read_traffic
from vmshare_env.multiagent import parallel_env
from vmshare_train import StationPolicy, make_vec_env

from . import probes

# A pickled function would hold bytecode, which only one version of Python reads, and its file's path.
DRAW = operator.methodcaller("choice", [[(0, 2, 3), (1, 1, 4), (2, 3, 1)], [(2, 2, 2), (2, 1, 5), (0, 3, 2)]])


def write_files():
    hours = [f"2024-03-{1 + h // 24:02} {h % 24:02}:00,{1 + h % 7}.5,{9 - h % 5},{h % 24}" for h in range(72)]
    Path("traffic.csv").write_text("\n".join(["time,A,B,C", *hours]))
    users = [
        f"{episode},s{user % 3},{1 + user % 2},{(7 * user + 3 * episode) % 10 + 0.5},{user},{20 if user % 4 else ''}"
        for episode in range(5)
        for user in range(9)
    ]
    Path("bids.csv").write_text("\n".join(["episode,station,vms,bid,start,end", *users]))


def policy_envs():
    """By the name of its zip, each form of `policy_kwargs["env"]`. Between them they hold every kind of demand."""
    own = Demand(DRAW, ["x", "y", "z"], max_bid=5, period=4, horizon=9)
    traffic = read_traffic("traffic.csv", users_per_station=2, stay=5, requests=(1, 2), bids=(1, 3))
    places = {"s2": (0, 0), "s0": (0.3, 0.4), "s1": (1, 0)}
    costs = np.arange(25).reshape(5, 5) / 99
    town = {"positions": [(x, x % 3) for x in range(6)], "vms": 18, "horizon": 20, "migration_cost": 0.1}
    city = gym.make("VMShareCity-v0", demand={"period": 8, "stay": 3}, **town).unwrapped.scenario.demand
    ring = {"stations": 4, "period": 6, "stay": 3}
    return {
        "id": "VMShare-v0",
        "make_vec_env": make_vec_env("VMShare-v0", 2, seed=0, demand={"users": (1, 3, 2), "bids": (1, 2)}),
        "gym_make": gym.make("VMShare-v0", demand=read_bids("bids.csv"), positions=places, migration_cost=0.5),
        "gym_make_vec": gym.make_vec("VMShareDynamic-v0", 2, demand=ring, horizon=20, actions="pair"),
        "dummy_vec_env": DummyVecEnv([lambda: gym.make("VMSharePUFF-v0", migration_cost=costs)]),
        "parallel_env": parallel_env("VMShare-v0", demand=own),
        "scenario": gym.make("VMShare-v0", demand=traffic, horizon=30).unwrapped.scenario,
        "under_vec_normalize": make_vec_env("VMShare-v0", 2, seed=0, demand=city, **town),
    }


def scramble(weights, seed=3):
    """A policy that is hardly trained hardly moves, and so would hide a change. One with random weights does move."""
    torch.manual_seed(seed)
    with torch.no_grad():
        for name, tensor in weights.items():
            if "cost" not in name:
                tensor.normal_(std=0.1 if "bias" in name else 1)


def store_zip(name, env):
    envs = make_vec_env(env, 2, seed=0)
    if name == "under_vec_normalize":
        envs = VecNormalize(env, norm_obs=False)
    model = MaskablePPO(StationPolicy, envs, n_steps=4, batch_size=8, policy_kwargs={"env": env, "hidden": 4}, seed=0)
    model.learn(8)
    scramble(model.policy.state_dict())
    save_zip(model, name)
    return probes.play_of_zip(MaskablePPO.load(f"{name}.zip"))


def save_zip(model, name):
    model.save("whole.zip")
    with zipfile.ZipFile("whole.zip") as whole, zipfile.ZipFile(f"{name}.zip", "w") as kept:
        for part in whole.namelist():
            if part != "system_info.txt":  # describes the computer
                kept.writestr(part, whole.read(part))
    Path("whole.zip").unlink()


def store_policy(name):
    MaskablePPO.load(f"{name}.zip").policy.save(f"{name}.pth")


def store_run(name, env, command):
    probes.vmshare(f"{command} --steps 100")
    path = Path(name, "policy.safetensors")
    weights = safetensors.torch.load(path.read_bytes())
    for seed in itertools.count():
        scramble(weights, seed)
        path.write_bytes(safetensors.torch.save(weights))
        play = probes.play_of_run(name, env)
        if len(set(play["actions"].split())) >= 5:
            return play


def store_benchmark():
    probes.vmshare(probes.BENCHMARK)
    scores = probes.benchmark_scores()
    drop_report("bench")
    return scores


def drop_report(folder):
    """Only what resuming a benchmark needs is kept."""
    for path in Path(folder).iterdir():
        if path.is_file() and path.name != "benchmark.json":
            path.unlink()


def pack(release):
    def anonymous(member):
        if "tensorboard" in member.name or "__pycache__" in member.name:
            return None
        return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)

    with tarfile.open(probes.HERE / release / "stored.tar.xz", "w:xz") as archive:
        for path in sorted(Path().iterdir()):
            archive.add(path, filter=anonymous)


def write_json(release, name, data):
    (probes.HERE / release / f"{name}.json").write_text(json.dumps(data, indent=1) + "\n")


def main():
    if not Path(vmshare_env.__file__).with_name("_scenario.py").exists():
        raise SystemExit(f"{vmshare_env.__file__} is not the release: set PYTHONPATH as this script's docstring says")
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        write_files()
        answers = {
            "spaces": {name: probes.spaces_of(make()) for name, make in probes.ENVIRONMENTS.items()},
            "episodes": {name: probes.episodes_of(make()) for name, make in probes.ENVIRONMENTS.items()},
            "zips": {name: store_zip(name, env) for name, env in policy_envs().items()},
            "runs": {name: store_run(name, env, probes.TRAIN[name]) for name, env in probes.RUNS.items()},
            "benchmark": store_benchmark(),
        }
        store_policy("gym_make")
        pack("afb3fd9")
    write_json("afb3fd9", "answers", answers)


if __name__ == "__main__":
    main()
