import csv
import json
import subprocess
import sys
import time
from pathlib import Path

import pytest
from distributed import LocalCluster

COMMAND = [
    *("benchmark", "VMShare-v0", "VMSharePUFF-v0", "--set", "horizon=5", "--episodes", "6", "--seeds", "2"),
    *("--steps", "2000", "--hyper", "n_envs=16", "--transfer-from", "VMShare-v0"),
]


def start(out):
    return subprocess.Popen([sys.executable, "-m", "vmshare_train", *COMMAND, "--workers", "1", "--out", out])


def finished(out):
    return {path: path.stat().st_mtime_ns for path in out.glob("jobs/*/*/result.json")}


@pytest.fixture(scope="module")
def resumed(tmp_path_factory):
    """A local benchmark that was killed and run again, and the jobs that were done at the kill."""
    out = tmp_path_factory.mktemp("benchmark")
    process = start(out)
    while len(finished(out)) < 4 and process.poll() is None:
        time.sleep(0.02)
    process.kill()
    process.wait()
    before = finished(out)
    assert start(out).wait() == 0
    return out, before


def test_a_killed_benchmark_resumes_and_a_dask_cluster_gives_the_same_results(resumed, vmshare):
    out, before = resumed
    assert 4 <= len(before) < len(finished(out)) == 24
    assert before.items() <= finished(out).items()
    # Its worker is a thread, which need not import torch again. Another test has a worker in a process.
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **loopback) as cluster:
        assert vmshare(*COMMAND, "--scheduler", cluster.scheduler_address, "--out", "dask")[0] == 0
    assert Path("dask/episodes.csv").read_text() == (out / "episodes.csv").read_text()
    for weights in out.glob("jobs/*/*/policy.safetensors"):
        assert weights.read_bytes() == Path("dask", weights.relative_to(out)).read_bytes()

    status, _, err = vmshare(*COMMAND, "--hyper", "gamma=0.5", "--out", out)
    assert status == 2
    assert "other settings (training)" in err

    results = json.loads((out / "results.json").read_text())
    fvi, transfer = results["scenarios"][1]["agents"][-2:]
    assert fvi["name"] == "fvi"
    assert transfer["name"] == "fvi-transfer"
    assert len(transfer["seed_scores"]) == 2
    assert fvi["score"] == pytest.approx(sum(fvi["seed_scores"]) / 2)
    assert [agent["name"] for agent in results["overall"]][-1] == "fvi"
    for name in "report.html", "results.md", "results.tex":
        assert f"{fvi['score']:.4f} [{fvi['low']:.4f}" in (out / name).read_text()
    lines = (out / "scores.csv").read_text().splitlines()
    fvi_line = list(csv.DictReader(lines))[-2]
    assert fvi_line["score"] == str(fvi["score"])


def test_a_sweep_runs_each_value(vmshare, no_processes):
    sweep = ["--sweep", "migration_cost=0,99", "--set", "horizon=5", "--steps", 0, "--episodes", 4, "--workers", 1]
    assert vmshare("benchmark", "VMShare-v0", *sweep)[0] == 0
    free, dear = json.loads(Path("runs/benchmark/results.json").read_text())["scenarios"]
    assert dear["name"] == "VMShare-v0, migration_cost=99"
    assert free["agents"][0]["score"] < dear["agents"][0]["score"] == pytest.approx(1)


def test_a_folder_with_other_files_is_left_alone(vmshare):
    Path("results.json").write_text("mine")
    assert vmshare(*COMMAND, "--out", ".")[0] == 2
    assert Path("results.json").read_text() == "mine"


def test_the_command_with_no_id_still_asks_for_the_released_ids(vmshare, no_processes):
    assert vmshare("benchmark", "--set", "horizon=1", "--baselines", "stay", "--steps", 0, "--episodes", 2)[0] == 0
    results = json.loads(Path("runs/benchmark/results.json").read_text())
    asked = [scenario["name"] for scenario in results["scenarios"]]
    assert asked == [f"VMShare{name}-v0" for name in ("", "PUFF", "Dynamic", "Blind", "City")]
