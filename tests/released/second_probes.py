"""The questions of probes.py that the first release could not have answered. They too use only public names."""

import os
import pickle
from pathlib import Path
from unittest import mock

import minari

import vmshare_train
from vmshare_env import opa, read_bids

from . import probes

RELEASE = "7c5e072"
RUNS = {"worth": "VMShareDynamic-v0", "worth_on_road": "VMShareRoad-v0"}
# Half the steps are left to PPO, so that the stored optimizer has a state.
TINY = "--hyper fitting=0.5 --hyper hidden=4 --hyper n_envs=4 --hyper n_steps=5 --hyper batch_size=20"
TRAIN = {name: f"train {env_id} --set horizon=20 {TINY} --out {name}" for name, env_id in RUNS.items()}
DATASETS = {
    "kept/sessions-v0": "VMShare-v0 --sessions sessions.csv --set horizon=12",
    "kept/road-v0": "VMShareRoad-v0 --set horizon=12 --set capacity=4 --set moves_per_auction=2",
}


def unpickled(name):
    return pickle.loads(Path(f"{name}.pkl").read_bytes())


def rest_of(name):
    """The rest of a pickled environment's episode, and the start of the next."""
    env = unpickled(name)
    return probes.steps_of(env, env.unwrapped.scenario.steps)


def play_of_agent(name):
    agent = unpickled(name)
    return probes.play_of(agent, agent.scenario)


def score_of_zip(name):
    return vmshare_train.score("VMShareDynamic-v0", f"{name}.zip", episodes=2, horizon=10).value


def dataset_of(name):
    with mock.patch.dict(os.environ, MINARI_DATASETS_PATH=str(Path("datasets").resolve())):
        dataset = minari.load_dataset(name)
    rewards = probes.fingerprint([episode.rewards for episode in dataset])
    return {"stored rewards": rewards, **probes.episodes_of(dataset.recover_environment())}


def benchmark_of_learners():
    probes.vmshare(
        f"benchmark VMShare-v0 --set horizon=3 --agent ppo --agent mine.py:train --steps 100 {TINY} "
        "--seeds 1 --episodes 4 --workers 1 --out learners"
    )


def benchmark_of_own_auction():
    """With a function among its settings, a scenario is known by a fingerprint of them all, the demand included."""
    settings = {"demand": read_bids("bids.csv"), "auction": opa, "horizon": 3}
    vmshare_train.benchmark("VMShare-v0", {}, seeds=1, episodes=4, workers=1, out="own_auction", **settings)


BENCHMARKS = {"learners": benchmark_of_learners, "own_auction": benchmark_of_own_auction}
