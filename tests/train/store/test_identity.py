"""One key for a market and one for an agent, so that no stored score stands in for another."""

import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

from vmshare_env import Demand, Scenario, read_bids
from vmshare_env.demand.recorded import Trace
from vmshare_env.model.presets import DEFAULTS
from vmshare_train import Wrapped, load_policy, make_vec_env
from vmshare_train.evaluate.plan import agent_key
from vmshare_train.learn.shipped import PRETRAINED
from vmshare_train.play.loading import load_agent
from vmshare_train.store.identity import describe, market_key, tuning_key
from vmshare_train.store.migration import is_same_market, is_same_tuning

LOAD = np.ones((5, 4, 2))
SQUARES = np.arange(10).reshape(5, 2) ** 2


def city(positions):
    return Scenario(demand={"kind": "city"}, positions=positions)


def test_whatever_decides_a_result_changes_a_markets_key():
    changed = LOAD.copy()
    changed[4, 3, 1] = 2
    changes = [
        {},
        {"vms": 11},
        {"horizon": 49},
        {"auction": "puff"},
        {"auction": "uniform", "price": 0},
        {"auction": "uniform", "price": 0.5},
        {"migration_cost": 1e-9},
        {"migration_cost": 1.00000001e-9},
        {"migration_cost": np.triu(np.ones((5, 5)))},
        {"migration_cost": np.tril(np.ones((5, 5)))},
        {"migration_cost": 1, "positions": np.sqrt(SQUARES)},
        {"migration_cost": 1, "positions": SQUARES},
        {"start": "even"},
        {"lookahead": 0},
        {"actions": "pair"},
        {"capacity": 4},
        {"capacity": [4, 4, 4, 4, 5]},
        {"moves_per_auction": 2},
        {"migration_time": 1},
        {"move_budget": 0},
        {"lending_cost": 0},
        {"lending_cost": 0.25},
        {"demand": {"bids": (0.5, 1)}},
        {"demand": Trace(LOAD, ["a", "b"])},
        {"demand": Trace(LOAD, ["a", "c"])},
        {"demand": Trace(changed, ["a", "b"])},
        {"demand": Trace(LOAD, ["a", "b"], stay=3)},
        {"demand": city(SQUARES).demand},
        {"demand": city(np.roll(SQUARES, 1, axis=0)).demand},
    ]
    assert {name for change in changes for name in change} == DEFAULTS.keys() - {"split"}
    assert len({market_key(Scenario(**change)) for change in changes}) == len(changes)


def test_the_way_that_a_market_was_given_does_not():
    dynamic = Scenario("VMShareDynamic-v0")
    spelt_out = {"vms": 20, "horizon": 200, "start": "proportional", "migration_cost": np.full((5, 5), 2)}
    assert market_key(Scenario(demand={"kind": "ring", "stay": 10.0}, split="test", **spelt_out)) == market_key(dynamic)
    assert market_key(Scenario("VMShareBlind-v0", lookahead=3)) == market_key(dynamic)
    assert market_key(Scenario("VMShareLending-v0", lending_cost=None)) == market_key(Scenario("VMShareRoad-v0"))
    assert market_key(Scenario(demand=Trace(LOAD.copy(), ["a", "b"]))) == market_key(
        Scenario(demand=Trace(LOAD, ["a", "b"]))
    )


def test_a_longer_test_day_counts_in_every_split(tmp_path):
    rows = [f"{day},{station},1,0.5,0,{9 if day == 4 else 3}" for day in range(5) for station in "ab"]
    (tmp_path / "bids.csv").write_text("\n".join(["episode,station,vms,bid,start,end", *rows]))
    whole = Scenario(demand=read_bids(tmp_path / "bids.csv"))
    assert market_key(whole) == market_key(whole.replace(split="test")) != market_key(whole.replace(horizon=3))


def test_stored_keys_stay_valid(monkeypatch):
    ids = "VMShare-v0", "VMShareCity-v0", "VMShareBudget-v0"
    monkeypatch.setitem(DEFAULTS, "a_later_setting", None)
    monkeypatch.setattr(Scenario, "a_later_setting", None, raising=False)
    scenarios = [*map(Scenario, ids), Scenario(demand=Trace(LOAD, ["a", "b"]))]
    assert [market_key(scenario)[:8] for scenario in scenarios] == ["c4d47c40", "0382cbb7", "28ff8ffa", "94702e64"]


def test_a_users_function_counts_by_its_code_and_by_what_it_reads(tmp_path):
    def market(rare):
        def draw(rng):
            return [(0, 1, rare if rng.random() < 1e-9 else float(Path(name).read_text()))]

        return Scenario(demand=Demand(draw, 2, 1))

    name = str(tmp_path / "bid")
    Path(name).write_text("0.5")
    record, curve = describe(market(0.1)), tuning_key(market(0.1), 2)
    assert is_same_market(record, market(0.1))
    assert not is_same_market(record, market(0.2))
    assert is_same_tuning(curve, market(0.2), 2)  # the episodes that it played are the same
    Path(name).write_text("0.6")
    assert not is_same_market(record, market(0.1))
    assert not is_same_tuning(curve, market(0.1), 2)
    del record["key"]  # as a released run has it, where all functions look alike
    assert not is_same_market(record, market(0.1))


def test_what_a_release_stored_in_a_keys_place_is_recognised():
    scenario = Scenario(vms=7, horizon=3)
    record = {"id": "VMShare-v0", "settings": {"horizon": 3, "vms": 7}}
    assert is_same_market(record, scenario.replace(split="test"))
    assert not is_same_market(record, scenario.replace(vms=8))
    curve = "0eda2f1ee275f2b8b5206104377cd777f4e338516bbe56e4babce5cbc4157404"
    assert is_same_tuning(curve, scenario, 2)
    assert not is_same_tuning(curve, scenario.replace(vms=8), 2)


def key_of(given):
    return agent_key("mine", load_agent(given, Scenario()))


def model(seed=0, env=None, **options):
    return PPO("MlpPolicy", env or gym.make("VMShare-v0"), seed=seed, device="cpu", policy_kwargs=options)


@pytest.mark.parametrize("form", [str, Path, Wrapped, lambda name: f"{name}.zip"])
def test_an_agents_key_is_of_the_zip_that_was_loaded(tmp_path, form):
    name = str(tmp_path / "model")
    Path(name).mkdir()
    Path(name, "config.yml").write_text("algo: ppo")
    model().save(f"{name}.zip")
    first = key_of(form(name))
    Path(name, "log.txt").write_text("nothing that plays")
    assert key_of(form(name)) == first
    model(seed=1).save(f"{name}.zip")
    assert key_of(form(name)) != first


def test_and_of_the_normaliser_that_it_plays_under(tmp_path):
    env = VecNormalize(make_vec_env())
    PPO("MlpPolicy", env, n_steps=4, batch_size=4, n_epochs=1, device="cpu").learn(1).save(tmp_path / "model.zip")
    (tmp_path / "model").mkdir()
    keys = set()
    for mean in 0, 1:
        env.obs_rms.mean[:] = mean
        env.save(tmp_path / "model" / "vecnormalize.pkl")
        keys.add(key_of(tmp_path / "model"))
    assert len(keys) == 2


def test_equal_weights_under_another_activation_are_another_agent():
    models = model(), model(), model(activation_fn=torch.nn.ReLU)
    for one in models:
        one.env = None  # whose monitor holds a clock
    first, again, other = map(key_of, models)
    assert first == again != other


def test_a_policy_that_was_loaded_earlier_is_not_its_folder_of_today(tmp_path):
    shutil.copytree(PRETRAINED / "VMShare-v0", tmp_path / "run")
    earlier, first = load_policy(tmp_path / "run", "VMShare-v0"), key_of(tmp_path / "run")
    shutil.copytree(PRETRAINED / "VMSharePUFF-v0", tmp_path / "run" / ".vmshare-new")  # as a kill leaves a new one
    assert len({first, key_of(tmp_path / "run"), key_of(earlier)}) == 3
