"""Nothing is worked out twice, and nothing stale or damaged is ever served."""

import json
import os
import sqlite3
from contextlib import closing
from pathlib import Path

import diskcache
import numpy as np
import pytest

from vmshare_baselines import Agent
from vmshare_env import Demand, Scenario
from vmshare_train import compare, score
from vmshare_train.evaluate import evaluation_set
from vmshare_train.store import cache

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
    monkeypatch.setattr(cache, "_kept_in_process", lambda name, directory: [])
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
    variants = [{}, {"seed": 1}, {"episodes": 4}, {"split": "test"}]
    assert len({score("VMShare-v0", "stay", **SMALL | variant).value for variant in variants}) == 4


def test_other_code_does_not_read_these_entries(work, monkeypatch):
    score("VMShare-v0", "stay", **SMALL)
    monkeypatch.setattr("vmshare_train.store.cache._code_hash", lambda: "another version")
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


def in_every_entry(change):
    def damage(database):
        with closing(sqlite3.connect(database)) as connection, connection:
            for row, value in connection.execute("SELECT rowid, value FROM Cache").fetchall():
                connection.execute("UPDATE Cache SET value = ? WHERE rowid = ?", (change(value), row))

    return damage


@pytest.mark.parametrize(
    "damage",
    [
        in_every_entry(lambda value: value[:-9]),
        in_every_entry(lambda value: value[:40] + bytes([value[40] ^ 1]) + value[41:]),
        in_every_entry(lambda value: 7),
        lambda database: database.write_bytes(b"\xff" * 999),
        lambda database: database.write_bytes(database.read_bytes()[:5000]),
    ],
)
def test_a_damaged_entry_is_worked_out_again(work, folder, damage):
    right = score("VMShare-v0", "stay", **SMALL)
    (database,) = folder.rglob("*.db")
    damage(database)
    assert [score("VMShare-v0", "stay", **SMALL) for _ in range(2)] == [right, right]
    assert work == ["optimum", "optimum"]


def test_an_entry_is_never_unpickled(work, tmp_path):
    class Marker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "unpickled"),)

    right = score("VMShare-v0", "stay", **SMALL)
    with diskcache.Cache(cache.folder()) as entries:
        (name,) = entries
        entries[name] = Marker()
    assert score("VMShare-v0", "stay", **SMALL) == right
    assert not (tmp_path / "unpickled").exists()


def test_an_unwritable_folder_only_costs_time(work, folder):
    folder.touch()  # a file in its place stops even root
    assert score("VMShare-v0", "stay", **SMALL) == score("VMShare-v0", "stay", **SMALL)
    assert work == ["optimum", "optimum"]


def test_the_size_is_bounded_and_other_files_are_left_alone(folder, monkeypatch):
    def look_up(number):
        text = np.random.default_rng(number).bytes(40_000).hex()
        cache.cached(Scenario(), [number], lambda: computed.append(number) or text)

    monkeypatch.setattr(cache, "MOST_BYTES", 10**6)
    folder.mkdir()
    (folder / "cache.db").write_text("mine")
    computed = []
    for number in range(1, 40):
        look_up(0)
        look_up(number)
    assert computed == list(range(40))  # the entry in use stayed
    assert sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) <= 10**6
    assert (folder / "cache.db").read_text() == "mine"
