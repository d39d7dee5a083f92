import json
from pathlib import Path

import pytest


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


def test_positions_make_costs_by_the_distance_between_zones(market, files):
    cabs, towers = files
    read = ["--read", "zones=2", "--read", "station_column=tower"]
    scenario = market("--sessions", cabs, "--positions", towers, *read, "--set", "migration_cost=0.5")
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


def test_station_column_goes_to_the_file_that_needs_it(market, tmp_path):
    (tmp_path / "bids").mkdir()
    for name in "ab":
        (tmp_path / "bids" / f"{name}.csv").write_text("vms,bid\n1,1\n")
    (tmp_path / "bids.csv").write_text("station,vms,bid\na,1,1\nb,1,1\n")
    (tmp_path / "sites.csv").write_text("site,x,y\na,0,0\nb,3,4\n")
    (tmp_path / "masts.csv").write_text("mast,owner,x,y\na,p,0,0\nb,q,3,4\n")
    for bids, sites, column in ("bids", "sites.csv", "<file>"), ("bids.csv", "masts.csv", "mast"):
        scenario = market("--bids", bids, "--positions", sites, "--read", f"station_column={column}", "--vms", 2)
        assert scenario.demand.labels == ("a", "b")


def test_coordinates_that_only_the_positions_have(market, vmshare):
    rows = [f"{cab},{'ab'[cab % 2]},2024-03-01 08:00,2024-03-01 09:00" for cab in range(15)]
    Path("cabs.csv").write_text("\n".join(["cab,tower,start,end", *rows]))
    Path("towers.csv").write_text("site,x,y\na,11.5,48.1\nb,11.5,48.2\n")
    flags = ["--sessions", "cabs.csv", "--positions", "towers.csv", "--set", "migration_cost=1"]
    assert "latitude_column='y' and longitude_column='x'" in vmshare("watch", *flags)[2]
    scenario = market(*flags, "--read", "latitude_column=y", "--read", "longitude_column=x")
    assert scenario.costs.matrix()[0, 1] == pytest.approx(11.12, abs=0.01)


def test_a_bad_cell_is_not_taken_for_an_option_of_the_other_file(vmshare):
    Path("bids.csv").write_text("station,vms,bid\na,1,1\nb,1,cheap\n")
    Path("masts.csv").write_text("mast,owner,x,y\na,p,0,0\nb,q,3,4\n")
    errors = vmshare("watch", "--bids", "bids.csv", "--positions", "masts.csv", "--read", "station_column=mast")[2]
    assert "cheap" in errors
