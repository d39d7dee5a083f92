"""A benchmark plays the markets that it is given or has stored, and names no folder."""

from pathlib import Path

import gymnasium as gym
import pandas as pd
import pytest

from vmshare_baselines import Greedy
from vmshare_env import read_bids
from vmshare_env.wrappers import ScaledObservation
from vmshare_train import Wrapped, benchmark, score

QUICK = {"episodes": 10, "workers": 1, "quiet": True}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def scores(results):
    return {row["name"]: row["score"] for row in results["scenarios"][0]["agents"]}


def by_first_entry(observation):
    return int(observation[0] > 0.9)


def test_a_policy_gets_the_environments_wrappers():
    env = gym.make("VMShare-v0", horizon=4)
    found = scores(benchmark(ScaledObservation(env), policies={"mine": by_first_entry}, **QUICK))["mine"]
    scaled, raw = Wrapped(by_first_entry, ScaledObservation), by_first_entry
    assert (
        found == score(env, scaled, episodes=10, split="test").value != score(env, raw, episodes=10, split="test").value
    )


@pytest.mark.parametrize(
    ("wrap", "options", "cause"),
    [
        (ScaledObservation, {"agents": ["ppo"]}, "without ScaledObservation"),
        (gym.Env.unwrapped.fget, {"agents": {"mine": Greedy}}, "goes in `policies`"),
        (gym.Env.unwrapped.fget, {"agents": ["a2c"], "transfer_from": "VMSharePUFF-v0"}, "transfer_from .* needs"),
    ],
)
def test_what_cannot_be_trained_as_asked_is_refused(wrap, options, cause):
    with pytest.raises(ValueError, match=cause):
        benchmark(wrap(gym.make("VMShare-v0")), **options, **QUICK)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_folder_keeps_the_market_in_which_test_days_set_the_units():
    rows = [(day, station, 2, 1 + k + 9 * (day == 4), 3 + day) for day in range(5) for k, station in enumerate("ab")]
    demand = read_bids(pd.DataFrame(rows, columns=["episode", "station", "vms", "bid", "end"]))
    stored = benchmark("VMShare-v0", demand=demand.as_released(), out="out", **QUICK)
    jobs = {path: path.stat().st_mtime_ns for path in Path("out").glob("jobs/*/*/result.json")}
    assert scores(benchmark("VMShare-v0", demand=demand, out="out", **QUICK)) == scores(stored)
    assert {path: path.stat().st_mtime_ns for path in jobs} == jobs


def test_a_sweep_over_files_names_no_folder(vmshare, tmp_path):
    folder = tmp_path / "client-acme"
    folder.mkdir()
    (folder / "offers.csv").write_text("bid\n1\n2\n5\n")
    sweep = f"demand.bids={folder / 'offers.csv'}"
    assert (
        vmshare("benchmark", "VMShare-v0", "--set", "horizon=2", "--sweep", sweep, "--steps", 0, "--episodes", 4)[0]
        == 0
    )
    paths = list(Path("runs").rglob("*"))
    assert [path for path in paths if "acme" in str(path) or (path.is_file() and b"acme" in path.read_bytes())] == []
