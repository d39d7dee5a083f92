import json
from pathlib import Path

import pytest

from vmshare_train.cli.options import scenario_from


@pytest.fixture
def files(tmp_path):
    rows = [
        f"secret{cab},{'abcd'[(cab + hour) % 4]},2024-03-01 {hour:02}:00,2024-03-01 {hour + 1:02}:00"
        for cab in range(15)
        for hour in range(8, 12)
    ]
    (tmp_path / "cabs.csv").write_text("\n".join(["cab,tower,start,end", *rows]))
    (tmp_path / "towers.csv").write_text("site,x,y\na,0,0\nb,0,0.001\nc,8,0\nd,8,0.001\n")
    return tmp_path / "cabs.csv", tmp_path / "towers.csv"


def test_positions_make_costs_by_the_distance_between_zones(files):
    cabs, towers = files
    read = ["zones=2", "station_column=tower"]
    scenario = scenario_from("VMShare-v0", None, None, [towers], read, None, ["migration_cost=0.5"], [cabs])
    assert scenario.costs.matrix()[0, 1] == pytest.approx(4)


def test_a_report_names_the_file_and_the_shared_hours_but_no_user(vmshare, files):
    status, _, errors = vmshare("compare", "--sessions", files[0], "--read", "hours=1", "--steps", 0, "--episodes", 2)
    assert status == 0, errors
    results = json.loads(Path("runs/compare/results.json").read_text())
    assert results["scenario"]["title"] == "cabs.csv"
    assert "share their hours" in json.dumps(results)
    assert "In-sample" not in json.dumps(results)
    assert not any(b"secret" in path.read_bytes() for path in Path("runs").rglob("*.*"))


@pytest.mark.parametrize("command", ["compare", "train", "benchmark", "watch", "record"])
def test_each_command_takes_one_demand(vmshare, files, command):
    status, _, errors = vmshare(command, "--sessions", files[0], "--traffic", files[0])
    assert status == 2
    assert "--sessions or --traffic, not both" in errors


def test_station_column_goes_to_the_file_that_needs_it(tmp_path):
    (tmp_path / "bids").mkdir()
    for name in "ab":
        (tmp_path / "bids" / f"{name}.csv").write_text("vms,bid\n1,1\n")
    (tmp_path / "bids.csv").write_text("station,vms,bid\na,1,1\nb,1,1\n")
    (tmp_path / "sites.csv").write_text("site,x,y\na,0,0\nb,3,4\n")
    (tmp_path / "masts.csv").write_text("mast,owner,x,y\na,p,0,0\nb,q,3,4\n")
    costs = ["migration_cost=1"]
    for bids, sites, column in ("bids", "sites.csv", "<file>"), ("bids.csv", "masts.csv", "mast"):
        read = [f"station_column={column}"]
        scenario = scenario_from("VMShare-v0", [tmp_path / bids], None, [tmp_path / sites], read, 2, costs)
        assert scenario.demand.labels == ("a", "b")
