import json
import shlex
from pathlib import Path

import pytest

QUICK = ["--episodes", 4, "--set", "horizon=6"]
TINY = ["--hyper", "n_envs=8"]


def scores(folder):
    return {agent["name"]: agent["score"] for agent in json.loads(Path(folder, "results.json").read_text())["agents"]}


@pytest.mark.renders
def test_compare_trains_reports_and_gives_the_command_that_repeats_it(vmshare):
    status, out, _ = vmshare("compare", *QUICK, *TINY, "--hyper", "batch_size=1e2", "--steps", 200, "--out", "first")
    assert status == 0
    for name in "fvi", "ppo", "cmap-tuned":
        assert f"{scores('first')[name]:.4f}" in out
    for name, network in ("fvi", "fvi"), ("ppo", "mlp"):
        assert json.loads(Path("first", name, "run.json").read_text())["recipe"]["network"] == network
    page = Path("first/report.html").read_text()
    assert page.count('<img src="data:image/svg+xml') == 4
    assert "://" not in page
    command = json.loads(Path("first/results.json").read_text())["command"]
    assert command in page
    assert vmshare(*shlex.split(command)[1:])[0] == 0
    assert scores("runs/compare") == scores("first")


def test_stored_runs_and_python_policies_join_a_comparison(vmshare):
    Path("mine.py").write_text("def idle(observation):\n    return 0\n")
    assert vmshare("train", *TINY, "--steps", 200, "--out", "kept")[0] == 0
    assert vmshare("train", *TINY, "--steps", 200, "--out", "kept")[0] == 2
    assert vmshare("train", *TINY, "--steps", 400, "--out", "kept", "--resume")[0] == 0
    assert json.loads(Path("kept/run.json").read_text())["steps"] == 400
    assert vmshare("compare", *QUICK, "--steps", 0, "--policy", "kept", "--policy", "mine.py:idle")[0] == 0
    found = scores("runs/compare")
    assert list(found)[-2:] == ["kept", "idle"]
    assert found["idle"] == found["stay"]


def test_a_bids_file_needs_no_further_argument(vmshare):
    Path("bids.csv").write_text("station,vms,bid\nnorth,2,30\nsouth,4,12.5\nwest,0,\n")
    status, out, _ = vmshare("compare", "--bids", "bids.csv", "--steps", 0, *QUICK)
    assert status == 0
    assert "bids.csv: 3 stations, 4 VMs" in out
    assert "In-sample" in out


def test_list_shows_every_id(vmshare):
    assert "VMShareCity-v0" in vmshare("list")[1]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("compare VMShare-v9", "did you mean 'VMShare-v0'"),
        ("compare --set horizn=3", "did you mean 'horizon'"),
        ("compare --set horizon", "NAME=VALUE"),
        ("compare --set migration_cost=[[1]]", "5×5"),
        ("compare --vms many", "--vms"),
        ("compare --stepz 3", "--stepz"),
        ("compare --episodes 1", "episodes"),
        ("compare --bids nowhere.csv", "nowhere.csv"),
        ("compare --bids empty.csv", "empty.csv"),
        ("compare --bids empty.csv --read decimals=,", "did you mean 'decimal'"),
        ("compare --policy nowhere", "no agent 'nowhere'"),
        ("compare --policy nowhere.zip", "nowhere.zip"),
        ("compare --policy .", "not a stored run"),
        ("compare --out empty.csv", "empty.csv"),
        ("train --hyper gama=0.5", "did you mean 'gamma'"),
        ("train --algorithm ppo --hyper n_epochs=few", "n_epochs"),
        ("train --algorithm dqn --network station", "needs the network mlp"),
        ("benchmark VMShare-v0 --vms 10 --sweep vms=2,40", "vms is given twice"),
        ("benchmark VMShare-v0 --sweep vms=2,4 --sweep vms=6", "vms is given twice"),
        ("benchmark VMShare-v0 --sweep horizn=2,4", "did you mean 'horizon'"),
        ("benchmark VMShare-v0 --sweep read.minutes=2,4", "needs a reader"),
        ("benchmark VMShare-v0 --steps 0 --agent a2c", "trains nothing"),
        ("compare --sample", "--policy"),
        ("train --network worth", "fvi"),
        ("train --resume", "--out"),
    ],
)
def test_bad_input_gives_one_line_and_a_failing_status(vmshare, arguments, cause):
    Path("empty.csv").touch()
    status, _, err = vmshare(*arguments.split())
    assert status == 2
    assert err.count("\n") == 1
    assert cause in err
    assert not Path("runs").exists()
