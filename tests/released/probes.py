"""Questions that a release and today's code must answer alike. They use only names that the release made public."""

import contextlib
import csv
import io
import json
import runpy
import sys
import tarfile
from pathlib import Path
from unittest import mock

import gymnasium as gym
import numpy as np

import vmshare_train
from vmshare_env import read_bids, read_traffic

HERE = Path(__file__).resolve().parent
IDS = ["VMShare-v0", "VMSharePUFF-v0", "VMShareDynamic-v0", "VMShareBlind-v0", "VMShareCity-v0"]
RUNS = {"station": "VMShareBlind-v0", "mlp": "VMShare-v0"}
TINY = "--hyper hidden=4 --hyper n_envs=4 --hyper batch_size=100"
TRAIN = {
    "station": f"train {RUNS['station']} --set horizon=20 {TINY} --out station",
    "mlp": f"train {RUNS['mlp']} --network mlp {TINY} --out mlp",
}
BENCHMARK = f"benchmark VMShare-v0 --set horizon=3 --steps 100 {TINY} --seeds 1 --episodes 4 --workers 1 --out bench"

# These read traffic.csv and bids.csv in the current folder.
ENVIRONMENTS = {
    **{env_id: lambda env_id=env_id: gym.make(env_id) for env_id in IDS},
    "uniform price": lambda: gym.make("VMShareDynamic-v0", auction="uniform", price=0.4),
    "pair actions": lambda: gym.make("VMShareDynamic-v0", actions="pair"),
    "lookahead": lambda: gym.make("VMSharePUFF-v0", lookahead=1, vms=7),
    "random start": lambda: gym.make("VMShareDynamic-v0", start="random", demand={"stay": 3, "bids": (1, 4)}),
    "cost matrix": lambda: gym.make("VMShare-v0", migration_cost=np.arange(25).reshape(5, 5) / 50),
    "traffic file": lambda: gym.make("VMShare-v0", demand=read_traffic("traffic.csv")),
    "bids file": lambda: gym.make("VMShare-v0", demand=read_bids("bids.csv")),
    "bids file, test days": lambda: gym.make("VMShare-v0", demand=read_bids("bids.csv"), split="test"),
}


def stored_json(release, name):
    return json.loads((HERE / release / f"{name}.json").read_text())


def unpack(release, folder):
    with tarfile.open(HERE / release / "stored.tar.xz") as archive:
        archive.extractall(folder, filter="data")


def fingerprint(values):
    """A sum in which every place has its own weight, so that order counts. Unlike a hash it survives rounding."""
    flat = np.ravel(values).astype(np.float64)
    places = np.arange(1.0, len(flat) + 1)
    return round(float(flat @ np.sin(places**2)), 6)


def spaces_of(env):
    box = env.observation_space
    return {
        "low": np.unique(box.low).tolist(),
        "high": np.unique(box.high).tolist(),
        "shape": list(box.shape),
        "dtype": str(box.dtype),
        "actions": f"{env.action_space} of {env.action_space.dtype}",
    }


def episodes_of(env):
    """The fingerprints of a whole episode and the start of the next, under actions that follow a formula."""
    observation, _ = env.reset(seed=42)
    return steps_of(env, env.unwrapped.scenario.horizon + 10, observation)


def steps_of(env, steps, first_observation=None):
    """The fingerprints of the next steps, from wherever `env` is."""
    seen = {name: [] for name in ("observations", "rewards", "terminated", "truncated", "placement", "prices", "masks")}
    if first_observation is not None:
        seen["observations"].append(first_observation)
    for step in range(steps):
        if isinstance(env.action_space, gym.spaces.Discrete):
            action = (step**2 + 7 * step) // 2 % env.action_space.n
        else:
            action = np.array([step, step // 3]) % env.action_space.nvec
        observation, reward, terminated, truncated, info = env.step(action)
        seen["observations"].append(observation)
        seen["rewards"].append(reward)
        seen["terminated"].append(terminated)
        seen["truncated"].append(truncated)
        seen["placement"].append(info["placement"])
        seen["prices"].append(info["prices"])
        seen["masks"].append(env.unwrapped.action_masks())
        if terminated or truncated:
            observation, _ = env.reset()
            seen["observations"].append(observation)
    return {name: fingerprint(values) for name, values in seen.items()}


def play_of(agent, env):
    """An agent's first actions in the scenario of `env`, the fingerprint of what it saw, and the demand's notes."""
    envs = vmshare_train.make_vec_env(env, 2, seed=1)
    observations = envs.reset()
    state = None
    actions = []
    seen = []
    for _ in range(12):
        chosen, state = agent.predict(observations, state=state, deterministic=True)
        observations, rewards, _, _ = envs.step(chosen)
        actions += chosen.ravel().tolist()
        seen += [*observations.ravel(), *rewards]
    notes = envs.get_attr("scenario")[0].demand.notes
    return {"actions": " ".join(map(str, actions)), "seen": fingerprint(seen), "notes": " | ".join(notes)}


def play_of_zip(model):
    return play_of(model, model.policy_kwargs["env"])


def play_of_run(name, env):
    return play_of(vmshare_train.load_policy(name, env), env)


def vmshare(words):
    """Run the command, and return its output."""
    output = io.StringIO()
    with mock.patch.object(sys, "argv", ["vmshare", *words.split()]), contextlib.redirect_stdout(output):
        try:
            runpy.run_module("vmshare_train", run_name="__main__")
        except SystemExit as stop:
            if stop.code:
                raise RuntimeError(f"vmshare {words} ended with status {stop.code}") from None
    return output.getvalue()


def rows_of(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def benchmark_scores(folder="bench"):
    return {row["agent"]: round(float(row["score"]), 6) for row in rows_of(f"{folder}/scores.csv")}
