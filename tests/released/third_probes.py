"""The questions of probes.py that only the third release and later ones can answer. They use only public names."""

import json
import os
from pathlib import Path
from unittest import mock

import minari

import vmshare_train
from vmshare_env import Demand, read_bids, read_sessions, read_traffic

from . import probes

RELEASE = "e0fda6c"
TINY = "--hyper hidden=4 --hyper n_envs=4 --hyper n_steps=5 --hyper batch_size=20"
QUICK = "--seeds 1 --episodes 4 --workers 1"

# In late.csv and late-sessions.csv, the test day is unlike the others: it has the highest bids.
MARKETS = {
    "budget": lambda: {"env": "VMShareBudget-v0", "horizon": 20, "move_budget": 8},
    "late": lambda: {"env": "VMShare-v0", "demand": read_bids("late.csv"), "horizon": 12, "vms": 5},
    "sessions": lambda: {"env": "VMShare-v0", "demand": read_sessions("late-sessions.csv", minutes=60)},
    "traffic": lambda: {"env": "VMShare-v0", "demand": read_traffic("traffic.csv"), "horizon": 12},
    "dynamic": lambda: {"env": "VMShareDynamic-v0", "horizon": 10},
}
TRAIN = {
    "budget": f"train VMShareBudget-v0 --set horizon=20 --set move_budget=8 {TINY} --out run-budget",
    "late": f"train --bids late.csv --set horizon=12 --vms 5 {TINY} --out run-late",
    "traffic": f"train --traffic traffic.csv --set horizon=12 {TINY} --out run-traffic",
}
DATASETS = {
    "kept/budget-v0": "VMShareBudget-v0 --set horizon=12",
    "kept/late-v0": "--bids late.csv",
    "kept/two-days-v0": "--traffic two-days.csv --set horizon=12",
    "kept/sessions-v0": "--sessions late-sessions.csv --read minutes=60",
}


def draw(rng):
    return {"station": rng.integers(0, 3, 6), "vms": rng.integers(1, 4, 6), "bid": rng.random(6)}


def score_of(agent, market):
    return round(vmshare_train.score(agent=agent, episodes=3, **MARKETS[market]()).value, 6)


def dataset_of(name):
    with mock.patch.dict(os.environ, MINARI_DATASETS_PATH=str(Path("datasets").resolve())):
        dataset = minari.load_dataset(name)
    env = dataset.recover_environment()
    scenario = env.unwrapped.scenario
    market = {"vms": scenario.vms, "horizon": scenario.horizon, "max_bid": scenario.max_bid}
    rewards = probes.fingerprint([episode.rewards for episode in dataset])
    return {"stored rewards": rewards, **market, **probes.episodes_of(env)}


def benchmark_of_own_demand():
    demand = Demand(draw, 3, max_bid=1)
    vmshare_train.benchmark("VMShare-v0", {}, episodes=4, workers=1, out="own_demand", demand=demand, horizon=3)


def command(words):
    return lambda: probes.vmshare(words)


BENCHMARKS = {
    "learners": command(
        f"benchmark VMShare-v0 --set horizon=3 --agent ppo --agent mine.py:train --steps 100 {TINY} {QUICK} "
        "--out learners"
    ),
    "own_demand": benchmark_of_own_demand,
    "generalists": command(
        "benchmark --traffic traffic.csv --set horizon=3 --sweep vms=3,5 --policy generalist --policy any "
        "--episodes 4 --workers 1 --out generalists"
    ),
}


def benchmark_scores(folder):
    """By scenario and agent."""
    rows = probes.rows_of(f"{folder}/scores.csv")
    return {f"{row['scenario']}: {row['agent']}": round(float(row["score"]), 6) for row in rows}


def steps_of_run(name):
    return json.loads(Path(f"run-{name}", "run.json").read_text())["steps"]
