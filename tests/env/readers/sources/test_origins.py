import zipfile

import pandas as pd
import pytest

from vmshare_env import read_positions, read_sessions, read_traffic


def stations(source, column):
    return list(read_positions(source, station_column=column))


@pytest.fixture
def write(tmp_path):
    def write(names):
        for x, name in enumerate(names):
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"x,y\n{x},0\n")
        return tmp_path

    return write


@pytest.mark.parametrize(
    ("names", "column", "labels"),
    [
        (["10.0.0.1.csv", "edge.north.txt.gz", "edge.south"], "<file>", ["10.0.0.1", "edge.north", "edge.south"]),
        (["Data/000/Trajectory/1.plt", "Data/001/Trajectory/2.plt"], "<folder>", ["000", "001"]),
        (["only/1.csv"], "<folder>", ["only"]),
        (["a/1.csv", "a/2.csv", "b/1.csv"], "<path>", ["a/1", "a/2", "b/1"]),
    ],
)
def test_a_name_serves_as_a_column(write, names, column, labels):
    assert stations(write(names), column) == labels


def test_archives_count_as_folders(tmp_path):
    for name in "ab":
        with zipfile.ZipFile(tmp_path / f"{name}.zip", "w") as archive:
            archive.writestr(f"export/{name}1.csv", "x,y\n1,2\n")
    assert stations(tmp_path, "<folder>") == ["a", "b"]
    assert stations(tmp_path, "<file>") == ["a1", "b1"]


def test_a_sheet_for_each_station(tmp_path):
    times = pd.date_range("2024-03-11", periods=72, freq="h")
    with pd.ExcelWriter(tmp_path / "load.xlsx") as book:
        for name, load in ("north", 1.5), ("south", 4.5):
            pd.DataFrame({"time": times, "load": load}).to_excel(book, sheet_name=name, index=False)
    wide = read_traffic(pd.DataFrame({"time": times, "north": 1.5, "south": 4.5}))
    for column in "<file>", "<sheet>":
        assert read_traffic(tmp_path / "load.xlsx", station_column=column).to_json() == wide.to_json()


def test_a_file_for_each_user_needs_no_header(tmp_path):
    rows = [(cab, 10.5 + cab, 20.5, 1_900_000_200 + 1200 * n) for cab in range(3) for n in range(216)]
    fixes = pd.DataFrame(rows, columns=["user", "lat", "lon", "time"])
    for cab, own in fixes.groupby("user"):
        own.drop(columns="user").to_csv(tmp_path / f"{cab}.txt", header=False, index=False)
    demand = read_sessions(tmp_path, user_column="<file>", latitude_column=1, longitude_column=2, time_column=3)
    assert demand.to_json() == read_sessions(fixes).to_json()


def test_a_name_that_tells_nothing_apart_is_refused(write):
    with pytest.raises(ValueError, match="station_column='<folder>'"):
        stations(write(["a/site.csv", "b/site.csv"]), "<file>")


def test_a_dataframe_has_no_file():
    with pytest.raises(ValueError, match="needs every table to have such a name"):
        stations(pd.DataFrame({"x": [1], "y": [2]}), "<file>")
