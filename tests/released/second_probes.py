"""The questions of probes.py that the first release could not have answered. They too use only public names."""

import inspect
import os
import pickle
from pathlib import Path
from unittest import mock

import gymnasium as gym
import minari

import vmshare_baselines
import vmshare_train
from vmshare_env import Observation, multiagent, opa, read_bids, read_sessions, read_traffic, wrappers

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


def python_names():
    callback = probes.with_arguments({"vmshare_train.ScoreCallback": vmshare_train.ScoreCallback})
    return probes.python_names(wrappers) | callback


def attributes(is_wanted=lambda name: True):
    """The attributes of the objects that a user gets, and the arguments of their methods."""
    env = gym.make("VMShareDynamic-v0", capacity=9, moves_per_auction=2, horizon=3, vms=6)
    observation, _ = env.reset(seed=0)
    curves = env.unwrapped.revenue_curves()
    owners = {
        "env": env.unwrapped,
        "make_vec_env": vmshare_train.make_vec_env(env, shaping=0.9),
        "parallel_env": multiagent.parallel_env(env),
        "Scenario": env.unwrapped.scenario,
        "Episode": env.unwrapped.episode(),
        "Observation": Observation(env, observation),
        "Sale": opa([1], [1], 1),
        "Scaling": wrappers.Scaling(env),
        "ShapedReward": wrappers.ShapedReward(env, gamma=0.9),
        "read_bids": read_bids("bids.csv"),
        "read_sessions": read_sessions("sessions.csv"),
        "read_traffic": read_traffic("traffic.csv"),
        "CMAP": vmshare_baselines.CMAP(env),
        "Greedy": vmshare_baselines.Greedy(env),
        "Planner": vmshare_baselines.Planner(env),
        "Gibbs": vmshare_baselines.Gibbs(curves, 1),
        "MAP": vmshare_baselines.MAP(curves, 1),
        "Perturbation": vmshare_baselines.Perturbation(curves, 1, 0.1, [0.25, 0.5, 0.25]),
        "hindsight": vmshare_baselines.hindsight(env),
        "score": vmshare_train.score("VMShare-v0", lambda observation: 0, episodes=2, horizon=2),
    }
    found = {}
    for label, owner in owners.items():
        for name in dir(owner):
            if not name.startswith("_") and is_wanted(name):
                member = inspect.getattr_static(owner, name, None)
                is_method = inspect.isfunction(member) or isinstance(member, classmethod)
                found[f"{label}.{name}"] = getattr(owner, name) if is_method else None
    return probes.with_arguments(found)


NAMES = {
    "python": python_names,
    "flags": lambda: probes.command_flags("ceiling"),
    "keys": probes.result_keys,
    "attributes": attributes,
}
