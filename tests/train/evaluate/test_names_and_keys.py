"""A benchmark scores what was really loaded, and calls markets and learners what they are."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO

from vmshare_baselines import Agent
from vmshare_env import read_bids
from vmshare_train import Wrapped, benchmark, compare, score

pytestmark = [pytest.mark.usefixtures("no_processes"), pytest.mark.filterwarnings("ignore::UserWarning")]

QUICK = {"episodes": 4, "horizon": 4, "quiet": True}


def rows(results):
    return {row["name"]: row for row in results["agents"]}


@pytest.mark.parametrize("given", ["model", Path("model"), Wrapped("model"), Wrapped(["model.zip"])])
def test_a_retrained_zip_is_scored_again_however_it_is_named(given):
    Path("model").mkdir()
    Path("model/log.txt").write_text("a folder of the same name")
    model = PPO("MlpPolicy", gym.make("VMShare-v0"), seed=0, device="cpu")
    found = []
    for action in 0, 7:
        with torch.no_grad():
            model.policy.action_net.bias[action] = 100 + 100 * action
        model.save("model.zip")
        found.append(rows(benchmark("VMShare-v0", policies={"mine": given}, **QUICK)["scenarios"][0])["mine"]["score"])
    assert found[0] != found[1] == score("VMShare-v0", lambda _: 7, episodes=4, horizon=4, split="test").value


def test_a_policy_may_ask_for_the_masks():
    def first_legal(observation, action_masks):
        return int(np.argmax(action_masks))

    assert "mine" in rows(benchmark("VMShare-v0", policies={"mine": first_legal}, **QUICK)["scenarios"][0])


def test_a_files_market_is_named_after_the_file(vmshare):
    Path("kiosks.csv").write_text("station,vms,bid,start,end\nnorth,2,3,0,4\nsouth,1,2,0,4\n")
    demand = read_bids("kiosks.csv")
    (alone,) = benchmark("VMShare-v0", demand=demand, out="one", **QUICK)["scenarios"]
    assert alone["name"] == "kiosks.csv"
    assert "VMShare-v0" not in Path("one/scores.csv").read_text() + Path("one/episodes.csv").read_text()
    both = benchmark(["VMShare-v0", "VMSharePUFF-v0"], demand=demand, out="two", **QUICK)["scenarios"]
    assert [scenario["name"] for scenario in both] == ["kiosks.csv (VMShare-v0)", "kiosks.csv (VMSharePUFF-v0)"]
    status, out, _ = vmshare("benchmark", "--bids", "kiosks.csv", "--steps", 0, "--episodes", 4)
    assert (status, "kiosks.csv" in out, "VMShare-v0" in out) == (0, True, False)


class Idle(Agent):
    def __init__(self, env, limit=None):
        super().__init__(env)

    @classmethod
    def grid(cls, scenario):
        return {"limit": [None, True, (1, 2), float("nan"), float("inf"), 0.5]}

    def decide(self, seen, memory):
        return np.zeros((len(seen), 2), np.int64), None


def test_any_value_of_a_grid_is_reported():
    compare("VMShare-v0", {"mine": Idle}, out="compare", **QUICK)
    benchmark("VMShare-v0", policies={"mine": Idle}, out="benchmark", **QUICK)
    assert "None, True, (1, 2), nan, inf, 0.5" in Path("compare/report.html").read_text()
    stored = rows(json.loads(Path("benchmark/results.json").read_text())["scenarios"][0])["mine"]
    assert stored["tuning"]["grid"]["limit"] == [None, True, "(1, 2)", "nan", "inf", 0.5]


def test_ppo_is_stable_baselines_and_never_a_new_folders_default():
    hyper = {"steps": 100, "n_envs": 4}
    first = benchmark("VMShare-v0", ["ppo"], seeds=1, hyper=hyper | {"batch_size": 100, "n_steps": 25}, **QUICK)
    assert rows(first["scenarios"][0])["ppo"]["training"][0]["recipe"]["network"] == "mlp"
    both = rows(benchmark("VMShare-v0", ["default", "ppo"], seeds=1, hyper=hyper, **QUICK)["scenarios"][0])
    assert [row["label"] for row in both.values()][-2:] == ["fvi", "ppo"]
    assert both["ppo"] == rows(first["scenarios"][0])["ppo"]
