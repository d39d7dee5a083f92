import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from distributed import LocalCluster

from vmshare_env import Demand, Sale, Scenario
from vmshare_train import benchmark
from vmshare_train.learn import recipe
from vmshare_train.store.fingerprint import fingerprint

QUICK = {"episodes": 4, "horizon": 5, "workers": 1, "quiet": True, "out": "out"}
LEARNER = """
import multiprocessing
import gymnasium as gym
from stable_baselines3 import PPO
import own_settings

def double(number):
    return 2 * number

def train(env, seed):
    assert multiprocessing.get_start_method(allow_none=True) is None
    with multiprocessing.Pool(1) as pool:
        assert pool.map(double, [1, 2]) == [2, 4]
    envs = gym.vector.AsyncVectorEnv([lambda: gym.make(env.spec)])
    envs.reset()
    envs.close()
    assert env.unwrapped.scenario.split == "train"
    return PPO("MlpPolicy", env, n_steps=16, batch_size=16, n_epochs=1, seed=seed).learn(own_settings.steps())
"""
UNGUARDED_CALL = """
import glob, os
from vmshare_train import benchmark

try:
    learners = {"crash": lambda env, seed: (lambda observation: 0) if seed else os._exit(1), "my_ppo": train}
    benchmark(["VMShare-v0"], learners, seeds=3, episodes=4, horizon=5, workers=1, baselines="stay", out="local")
except ValueError as error:
    assert "1 job(s) failed" in str(error) and "'crash'" in str(error)
    assert len(glob.glob("local/jobs/*/*/result.json")) == 7
    benchmark(["VMShare-v0"], {"my_ppo": train}, seeds=3, episodes=4, horizon=5, baselines="stay", out="local")
"""


def rows(results):
    return {row["name"]: row for row in results["scenarios"][0]["agents"]}


def finished():
    return {path: path.stat().st_mtime_ns for path in Path("out").glob("jobs/*/*/result.json")}


def always(action):
    def train(env, seed):
        env.reset()
        for _ in range(3):
            env.step(0)
        return lambda observation: action

    return train


def test_a_learner_reaches_a_latex_table_from_a_script_and_on_a_cluster(vmshare):
    Path("code").mkdir()
    Path("code/own_settings.py").write_text("def steps():\n    return 32\n")
    Path("code/mine.py").write_text(LEARNER)
    Path("code/script.py").write_text(LEARNER + UNGUARDED_CALL)
    subprocess.run([sys.executable, "code/script.py"], check=True)
    command = ["benchmark", "VMShare-v0", "--agent", "my_ppo=code/mine.py:train", "--set", "horizon=5"]
    command += ["--seeds", 3, "--episodes", 4, "--baselines", "stay"]
    assert "5 of 5 jobs are done" in vmshare(*command, "--out", "local")[1]
    # Its worker has started before the folder of the learner's neighbour joins the path, so it cannot import that.
    sys.path.remove(str(Path("code").resolve()))
    with LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        status, _, errors = vmshare(*command, "--scheduler", cluster.scheduler_address, "--out", "dask")
    assert status == 0, errors
    assert Path("dask/episodes.csv").read_text() == Path("local/episodes.csv").read_text()
    mine = rows(json.loads(Path("dask/results.json").read_text()))["my_ppo"]
    assert [run["steps"] for run in mine["training"]] == [32, 32, 32]
    assert len(list(Path("dask").glob("jobs/*/*/model.zip"))) == 3
    for folder in "local", "dask":
        assert r"my\_ppo" in Path(folder, "results.tex").read_text()
        if shutil.which("pdflatex"):
            body = rf"\begin{{document}}\input{{{folder}/results.tex}}\end{{document}}"
            Path("paper.tex").write_text(r"\documentclass{article}\usepackage{booktabs}" + body)
            subprocess.run(["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"], check=True)


def test_changed_agents_run_again_and_nothing_is_lost(no_processes):
    Path("rule.py").write_text("def act(observation):\n    return 0\n")
    ready = {"policies": {"rule": "rule.py:act"}, "seeds": 1}
    first = benchmark("VMShare-v0", {"mine": always(0)}, **ready, **QUICK)
    assert first["scenarios"][0]["episodes"] == 4
    assert rows(first)["mine"]["score"] == rows(first)["rule"]["score"] == rows(first)["stay"]["score"]
    assert rows(first)["mine"]["training"][0]["steps"] == 3
    before = finished()
    report = Path("out/results.json").read_text()

    Path("rule.py").write_text("def act(observation):\n    return 7\n")
    second = rows(benchmark("VMShare-v0", {"mine": always(7)}, **ready, **QUICK))
    assert second["mine"]["score"] == second["rule"]["score"] != second["stay"]["score"]
    assert before.items() < finished().items()
    assert Path("out/earlier/1/results.json").read_text() == report


def test_a_failure_shows_its_traceback_and_keeps_the_other_jobs(no_processes):
    def broken(env, seed):
        return 1 / 0

    with pytest.raises(ValueError, match=r"(?s)2 job\(s\) failed.*'broken'.*return 1 / 0.*ZeroDivisionError"):
        benchmark("VMShare-v0", {"broken": broken, "mine": always(0)}, seeds=2, **QUICK)
    before = finished()
    assert len(rows(benchmark("VMShare-v0", {"mine": always(0)}, seeds=2, **QUICK))["mine"]["seed_scores"]) == 2
    assert finished() == before


def test_demands_that_differ_only_in_code_are_told_apart(no_processes, short_tuning):
    def demand(bid):
        return Demand(lambda generator: [(0, 1, bid), (1, 1, 1)], 2, 10)

    assert benchmark("VMShare-v0", demand=demand(5), **QUICK) == benchmark("VMShare-v0", demand=demand(5), **QUICK)
    with pytest.raises(ValueError, match="other settings, data or code"):
        benchmark("VMShare-v0", demand=demand(6), **QUICK)


@pytest.mark.parametrize("has_key", [True, False])
@pytest.mark.parametrize("reader", ["demand", "auction"])
def test_a_function_that_reads_a_changed_file_is_refused(no_processes, short_tuning, reader, has_key):
    def level(name):
        return float(Path(name).read_text())

    def auction(vms, bids, supply):
        return Sale.at(level("auction") * bids.min(initial=1), vms * (vms.cumsum() <= supply))

    def run(**levels):
        for name, value in ({"demand": 1, "auction": 0.5} | levels).items():
            Path(name).write_text(str(value))
        demand = Demand(lambda generator: [(0, 1, level("demand")), (1, 1, 1)], 2, 10)
        markets.append(Scenario(demand=demand, auction=auction, vms=2, horizon=5).replace(split="test"))
        return rows(benchmark("VMShare-v0", demand=demand, auction=auction, vms=2, **QUICK))["stay"]

    markets = []
    first = run()
    if not has_key:  # as a release stored it
        settings = json.loads(Path("out/benchmark.json").read_text())
        (record,) = settings["scenarios"]
        del record["key"]
        record["code"] = fingerprint(sorted(markets[-1].settings.items()))
        Path("out/benchmark.json").write_text(json.dumps(settings))
    with pytest.raises(ValueError, match="now gives other results"):
        run(**{reader: 0.25})
    assert run() == first


def test_stored_recipes_outlive_new_defaults_and_versions(no_processes, vmshare, monkeypatch):
    tiny = {"steps": 50, "n_envs": 2}
    benchmark("VMShare-v0", ["fvi"], seeds=1, hyper=tiny, **QUICK)
    assert vmshare("train", "--algorithm", "a2c", "--seed", 3, "--steps", 320, "--out", "run")[0] == 0
    gamma = json.loads(Path("run/run.json").read_text())["recipe"]["hyper"]["gamma"]
    settings = json.loads(Path("out/benchmark.json").read_text())
    settings["vmshare"] = settings["versions"][0]["vmshare"] = "0.0.1"
    Path("out/benchmark.json").write_text(json.dumps(settings))
    monkeypatch.setitem(vars(recipe)["_TABLE"]["fvi"]["VMShare-v0"], "gamma", 0.125)
    monkeypatch.setitem(vars(recipe)["_TABLE"]["a2c"]["all"], "gamma", gamma / 2)

    results = benchmark("VMShare-v0", ["fvi"], seeds=2, **QUICK)
    old, new = rows(results)["fvi"]["training"]
    assert new["recipe"] == old["recipe"] | {"seed": 1}
    assert any("0.0.1" in caveat for caveat in results["scenarios"][0]["caveats"])
    assert vmshare("train", "--resume", "--steps", 640, "--out", "run")[0] == 0
    assert f"it has gamma={gamma}, not 0.5" in vmshare("train", "--resume", "--hyper", "gamma=0.5", "--out", "run")[2]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"agents": {"mine": lambda observation: 0}}, "goes in `policies`"),
        ({"policies": {"mine": always(0)}}, "goes in `agents`"),
        ({"agents": {"stay": always(0)}}, "a built-in's name"),
        ({"agents": always(0)}, "by name"),
        ({"agents": ["pop"]}, "ppo"),
        ({"agents": {"mine": always(0)}, "hyper": {"steps": 5}}, "only built-in learners take steps"),
    ],
)
def test_bad_input_is_refused_before_any_file_is_written(no_processes, arguments, cause):
    with pytest.raises(ValueError, match=cause):
        benchmark("VMShare-v0", **arguments, **QUICK)
    assert not Path("out").exists()


def test_the_command_takes_positions_and_the_seeds_of_a_ready_agent(no_processes, vmshare):
    Path("towers.csv").write_text("station,x,y\n" + "".join(f"{k},{k},0\n" for k in range(5)))
    Path("rules.py").write_text("idle = lambda observation: 0\nbusy = lambda observation: 1\n")
    market = ["VMShare-v0", "--positions", "towers.csv", "--set", "migration_cost=1", "--set", "horizon=5"]
    policies = ["--policy", "mine=rules.py:idle", "--policy", "mine=rules.py:busy"]
    status, _, errors = vmshare("benchmark", *market, *policies, "--episodes", 4, "--out", "out")
    assert status == 0, errors
    results = json.loads(Path("out/results.json").read_text())
    assert results["scenarios"][0]["scenario"]["settings"]["positions"][4] == [4, 0]
    idle, busy = rows(results)["mine"]["seed_scores"]
    assert idle == pytest.approx(rows(results)["stay"]["score"])
    assert busy != idle
    assert "fvi" not in rows(results)
