"""Fill the folder 7c5e072 with the code of that commit, the second release. From the folder tests:

    git worktree add ../../release 7c5e072
    export PYTHONPATH=../../release:../../release/baselines:../../release/train
    ../.venv/bin/python -m released.make_second_fixtures

Run it only to add a case. A test of this folder that fails means that the code must change, not these files.
"""

import contextlib
import functools
import pickle
import sys
import tempfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import scipy.stats
from stable_baselines3 import PPO

import vmshare_env
from vmshare_baselines import CMAP, Greedy, Planner
from vmshare_env import Demand, Scenario, opa, read_bids, read_positions, read_sessions, read_traffic, uniform
from vmshare_env.multiagent import parallel_env
from vmshare_env.wrappers import ScaledObservation, ShapedReward
from vmshare_train import make_vec_env

from . import probes, second_probes
from .make_fixtures import DRAW, drop_report, pack, save_zip, scramble, store_run, store_zip, write_files, write_json
from .second_probes import RELEASE

ROOT = Path(vmshare_env.__file__).resolve().parents[1]
RING = {"period": 6, "stay": 3}
LINKS = [[np.inf if abs(i - j) > 1 else 0.1 * abs(i - j) for j in range(5)] for i in range(5)]
LIMITS = {"capacity": 6, "migration_cost": LINKS, "moves_per_auction": 2}
LEARNER = """\
from vmshare_baselines import Greedy


def train(env, seed):
    return Greedy(env, threshold=0.1 + seed)
"""


def write_more_files():
    stays = [(day, user, 4 * stay + user % 3) for day in range(1, 4) for user in range(6) for stay in range(5)]
    rows = [f"u{u},{'ABC'[(u + h) % 3]},2024-03-0{d} {h:02}:00,2024-03-0{d} {h + 3:02}:30" for d, u, h in stays]
    Path("sessions.csv").write_text("\n".join(["user,station,start,end", *rows]))
    Path("positions.csv").write_text("station,x,y\ns0,0.3,0.4\ns1,1,0\ns2,0,0")
    Path("mine.py").write_text(LEARNER)


def dynamic(make=gym.make, **settings):
    return make("VMShareDynamic-v0", **{"demand": RING, "horizon": 10} | settings)


def aided(env):
    return ScaledObservation(ShapedReward(env, gamma=0.9))


def policy_envs():
    """By the name of its zip, each form of `policy_kwargs["env"]`.

    Between them they hold every kind of demand, every kind of law of bids, and every optional rule.
    """
    own = Demand(DRAW, ["x", "y", "z"], max_bid=5, period=4, horizon=9)
    traffic = read_traffic("traffic.csv", users_per_station=2, stay=5, bids=[1, 2, 2, 9])
    sessions = read_sessions("sessions.csv", minutes=60, bids=scipy.stats.binom(6, 0.5))
    town = {"positions": [(x, x % 3) for x in range(6)], "vms": 18, "horizon": 20, "migration_cost": 0.1}
    city = Scenario("VMShareCity-v0", demand={"period": 8, "stay": 3}, **town).demand
    road = Scenario("VMShareRoad-v0", demand={"bids": scipy.stats.poisson(3)}).demand
    residents = Scenario("VMShare-v0", demand={"users": (1, 3, 2), "bids": [1, 1, 4]}).demand
    places = read_positions("positions.csv")
    return {
        "id": "VMShareRoad-v0",
        "gym_make": gym.make("VMShare-v0", demand=read_bids("bids.csv"), positions=places, migration_cost=0.5),
        "gym_make_vec": dynamic(gym.make_vec, num_envs=2, actions="pair", start="random", **LIMITS),
        "make_vec_env": make_vec_env("VMShare-v0", 2, seed=0, demand=sessions, capacity=6),
        "make_vec_env_with_aids": make_vec_env(
            "VMShareRoad-v0", 2, seed=0, shaping=0.9, scaled=True, staggered=True, demand=road, horizon=10
        ),
        "wrappers": aided(gym.make("VMShare-v0", demand=residents, auction=opa, horizon=10)),
        "vector_wrappers": aided(gym.make_vec("VMSharePUFF-v0", 2, horizon=10)),
        "parallel_env": parallel_env("VMShare-v0", demand=own),
        "scenario": Scenario("VMShare-v0", demand=traffic, horizon=30),
        "under_vec_normalize": make_vec_env("VMShare-v0", 2, seed=0, demand=city, **town),
    }


def environments():
    return {
        "env": dynamic(),
        "env_with_puff": gym.make("VMSharePUFF-v0", horizon=10, lookahead=0, actions="pair"),
        "env_with_limits": dynamic(start="random", **LIMITS),
        "env_with_own_auction": dynamic(auction=functools.partial(uniform, price=0.3)),
        "env_under_wrappers": aided(dynamic()),
        "env_with_limits_under_wrappers": aided(dynamic(**LIMITS)),
    }


def agents():
    ring = dynamic(Scenario)
    blind = ring.replace(lookahead=0)
    road = Scenario("VMShareRoad-v0", horizon=30)
    return {
        "cmap": CMAP(ring, beta=20, dt=1, clocks="all", cost_weight=0.1, seed=0),
        "cmap_blind": CMAP(blind, seed=0),
        "greedy_tuned": Greedy.tuned(ring.replace(migration_cost=0.1)),
        "planner": Planner(ring.replace(**LIMITS), smoothing=0.5, forecast=0.5),
        "planner_blind": Planner(blind),
        "planner_on_road": Planner(road, leaving=0.5, upstream=0.5),
    }


def store_pickle(name, thing):
    Path(f"{name}.pkl").write_bytes(pickle.dumps(thing))


def store_environment(name, env):
    env.reset(seed=7)
    probes.steps_of(env, 5)  # an odd number, to stop between auctions where each has two moves
    store_pickle(name, env)
    return probes.steps_of(env, env.unwrapped.scenario.steps)


def store_agent(name, agent):
    probes.play_of(agent, agent.scenario)  # so that it holds all that it works out on first use
    store_pickle(name, agent)
    return probes.play_of(agent, agent.scenario)


def store_scenario():
    scenario = dynamic(Scenario, demand=dynamic(Scenario).demand, **LIMITS)
    store_pickle("scenario", scenario)
    return probes.episodes_of(scenario.make())


def store_mlp_zip():
    envs = make_vec_env("VMShareDynamic-v0", 2, seed=0, shaping=0.9, scaled=True, horizon=10)
    model = PPO("MlpPolicy", envs, n_steps=4, batch_size=8, policy_kwargs={"net_arch": [4]}, seed=0).learn(8)
    scramble(model.policy.state_dict())
    save_zip(model, "mlp")
    return second_probes.score_of_zip("mlp")


def store_benchmark(name):
    second_probes.BENCHMARKS[name]()
    scores = probes.benchmark_scores(name)
    drop_report(name)
    return scores


def store_dataset(name, options):
    probes.vmshare(f"record {options} --episodes 2 --dataset {name} --out datasets")
    return second_probes.dataset_of(name)


def main():
    if probes.HERE.is_relative_to(ROOT):
        raise SystemExit(f"{ROOT} is not the release: set PYTHONPATH as this script's docstring says")
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        write_files()
        write_more_files()
        answers = {
            "python": list(sys.version_info[:2]),
            "zips": {name: store_zip(name, env) for name, env in policy_envs().items()},
            "mlp": store_mlp_zip(),
            "environments": {name: store_environment(name, env) for name, env in environments().items()},
            "scenario": store_scenario(),
            "agents": {name: store_agent(name, agent) for name, agent in agents().items()},
            "runs": {name: store_run(name, env, second_probes.TRAIN[name]) for name, env in second_probes.RUNS.items()},
            "benchmarks": {name: store_benchmark(name) for name in second_probes.BENCHMARKS},
            "datasets": {name: store_dataset(name, options) for name, options in second_probes.DATASETS.items()},
        }
        pack(RELEASE)
    write_json(RELEASE, "answers", answers)


if __name__ == "__main__":
    main()
