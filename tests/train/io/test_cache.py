"""Nothing is worked out twice, and nothing stale or damaged is ever served."""

import json
from pathlib import Path

import numpy as np
import pytest

from vmshare_baselines import Agent
from vmshare_env import Demand, Scenario
from vmshare_env.demand.recorded import Trace
from vmshare_train import compare, score
from vmshare_train.evaluation import evaluation_set
from vmshare_train.io import cache

SMALL = {"episodes": 3, "horizon": 4, "migration_cost": 0.1}
FLAGS = ["--set", "horizon=4", "--set", "migration_cost=0.1"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("VMSHARE_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def work(monkeypatch):
    """What has been tuned or solved, in a process that remembers nothing itself."""
    done = []
    tuned = Agent.tuned.__func__
    solve_many = evaluation_set.solve_many
    monkeypatch.setattr(Agent, "tuned", classmethod(lambda *a, **k: done.append("tuning") or tuned(*a, **k)))
    monkeypatch.setattr(evaluation_set, "solve_many", lambda *a: done.append("optimum") or solve_many(*a))
    monkeypatch.setattr(cache, "in_memory", lambda key, compute: compute())
    return done


def untimed(results):
    return {**results, "agents": [{**row, "seconds_per_decision": 0} for row in results["agents"]]}


def test_a_cached_result_equals_a_fresh_one_and_every_command_shares_it(work, vmshare, monkeypatch):
    first = compare(quiet=True, **SMALL)
    assert sorted(work) == ["optimum", *["tuning"] * 4]
    work.clear()
    assert compare(quiet=True, **SMALL) == first
    assert score("VMShare-v0", "planner", split="test", **SMALL).value == first["agents"][4]["score"]
    assert vmshare("watch", *FLAGS)[0] == 0
    assert vmshare("record", *FLAGS, "--agent", "greedy", "--episodes", 1, "--out", "data")[0] == 0
    assert work == []

    assert vmshare("compare", *FLAGS, "--episodes", 3, "--steps", 0, "--no-cache")[0] == 0
    assert len(work) == 5
    fresh = json.loads(Path("runs/compare/results.json").read_text())
    assert untimed(fresh)["agents"] == json.loads(json.dumps(untimed(first)["agents"]))
    assert cache.folder() is not None


def test_whatever_decides_a_result_is_in_its_key():
    load = np.ones((5, 4, 2))
    changed = load.copy()
    changed[4, 3, 1] = 2
    scenarios = [
        Scenario(),
        Scenario("VMSharePUFF-v0"),
        Scenario(vms=11),
        Scenario(migration_cost=1e-9),
        Scenario(migration_cost=1.00000001e-9),
        Scenario(migration_cost=np.ones((5, 5))),
        Scenario(migration_cost=1, positions=np.arange(10).reshape(5, 2)),
        Scenario(migration_cost=1, positions=np.arange(10).reshape(5, 2) ** 2),
        Scenario(demand={"bids": (0.5, 1)}),
        Scenario(demand=Trace(load, ["a", "b"])),
        Scenario(demand=Trace(changed, ["a", "b"])),
        Scenario(demand=Trace(load, ["a", "b"], stay=3)),
    ]
    assert len({cache.market_key(scenario) for scenario in scenarios}) == len(scenarios)
    assert cache.market_key(Scenario(demand=Trace(load.copy(), ["a", "b"]))) == cache.market_key(scenarios[9])
    variants = [{}, {"seed": 1}, {"episodes": 4}, {"split": "test"}]
    assert len({score("VMShare-v0", "stay", **SMALL | variant).value for variant in variants}) == 4


def test_other_code_does_not_read_these_entries(work, monkeypatch):
    score("VMShare-v0", "stay", **SMALL)
    monkeypatch.setattr("vmshare_train.io.cache._code_hash", lambda: "another version")
    score("VMShare-v0", "stay", **SMALL)
    assert work == ["optimum", "optimum"]


def test_a_users_function_is_never_stored_and_may_change_its_mind(folder):
    bids = [0.5, 0.1]
    demand = Demand(lambda rng: [(0, 9, bids[0]), (1, 9, bids[1])], 2, 1)
    settings = {"demand": demand, "vms": 2, "start": "even", "episodes": 2, "horizon": 2}
    assert score("VMShare-v0", "stay", **settings).value == pytest.approx(0.6)
    bids[1] = 0.5
    assert score("VMShare-v0", "stay", **settings).value == pytest.approx(1)
    assert not folder.exists()


@pytest.mark.parametrize("damage", [lambda text: text[:-9], lambda text: text.replace(b"1", b"2"), lambda _: b"\xff"])
def test_a_damaged_entry_is_worked_out_again(work, folder, damage):
    right = score("VMShare-v0", "stay", **SMALL)
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [score("VMShare-v0", "stay", **SMALL) for _ in range(2)] == [right, right]
    assert work == ["optimum", "optimum"]


def test_an_unwritable_folder_only_costs_time(work, folder):
    folder.touch()  # a file in its place stops even root
    assert score("VMShare-v0", "stay", **SMALL) == score("VMShare-v0", "stay", **SMALL)
    assert work == ["optimum", "optimum"]


def test_the_size_is_bounded_and_other_files_are_left_alone(folder, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 1000)
    folder.mkdir()
    (folder / "mine.json").write_text("x" * 5000)
    for n in range(9):
        cache.on_disk([n], lambda: "y" * 200, folder)
    assert 5000 < sum(path.stat().st_size for path in folder.iterdir()) <= 6000
    assert (folder / "mine.json").exists()
