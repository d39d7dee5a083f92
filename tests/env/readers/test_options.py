"""The columns that options name, and what is warned of, in traffic, bids and positions."""

import math

import numpy as np
import pandas as pd
import pytest

from vmshare_env import read_bids, read_positions, read_traffic
from vmshare_env.readers.warnings import AmbiguousFileWarning

pytestmark = pytest.mark.filterwarnings("error::vmshare_env.readers.warnings.AmbiguousFileWarning")

TIMES = pd.date_range("2031-05-01", periods=72, freq="h")
LOAD = pd.DataFrame(
    {"station": np.repeat(["a", "b"], 72), "time": np.tile(TIMES, 2), "load": np.random.default_rng(0).random(144)}
)
BIDS = pd.DataFrame({"episode": [1, 1, 2, 2], "station": list("abab"), "vms": 1, "bid": [1, 2, 3, 4]})
SITES = pd.DataFrame({"site": list("abcd"), "x": [11.501, 11.501, 11.52, 11.533], "y": [48.1, 48.2, 48.111, 48.125]})


def a_file_for_each(folder, frame, key):
    for name, rows in frame.groupby(key):
        rows.drop(columns=key).to_csv(folder / f"{name}.csv", index=False)
    return folder


def test_a_file_of_load_for_each_station(tmp_path):
    with pytest.raises(ValueError, match="station_column='<file>'"):
        read_traffic(a_file_for_each(tmp_path, LOAD, "station"))
    assert read_traffic(tmp_path, station_column="<file>").to_json() == read_traffic(LOAD).to_json()


def test_files_of_load_with_no_times(tmp_path):
    with pytest.raises(ValueError, match="station_column='<file>'"):
        read_traffic(a_file_for_each(tmp_path, LOAD.drop(columns="time"), "station"))
    demand = read_traffic(tmp_path, station_column="<file>", time_column=0, minutes=60)
    assert demand.to_json() == read_traffic(LOAD).to_json()


def test_a_file_of_load_for_each_date(tmp_path):
    a_file_for_each(tmp_path, LOAD.assign(day=LOAD.time.dt.date, time=LOAD.time.dt.time), "day")
    with pytest.raises(ValueError, match="date_column='<file>'"):
        read_traffic(tmp_path)
    assert read_traffic(tmp_path, date_column="<file>").to_json() == read_traffic(LOAD).to_json()


def test_date_column_chooses_among_dates():
    frame = LOAD.assign(exported="2032-01-01", datum=LOAD.time.dt.date, time=LOAD.time.dt.time)
    assert read_traffic(frame, date_column="datum").to_json() == read_traffic(LOAD).to_json()


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (SITES.drop(columns="site"), {}, "look like coordinates"),
        (SITES.set_axis(["n", "laenge", "breite"], axis=1), {}, "look like coordinates"),
        (LOAD.rename(columns={"load": "users"}).assign(bytes=5), {}, "set load_column="),
        (LOAD.assign(load=LOAD.load * (LOAD.time.dt.day < 3)), {}, "1 of 3 days have next to no load"),
        (pd.concat([LOAD, LOAD[:1].assign(time=pd.Timestamp("2031-04-01"))]), {"gaps": "zero"}, "stray date"),
        (LOAD.assign(price=2), {}, "may hold bids"),
        (LOAD, {"stations": 3}, "more than its 2"),
        (LOAD, {"timezone": "Asia/Tokyo"}, "timezone= has no effect"),
        (LOAD.assign(datum="2031-01-01"), {"date_column": "datum"}, "date_column= has no effect"),
    ],
)
def test_doubtful_traffic_is_warned_of(frame, options, message):
    with pytest.raises(AmbiguousFileWarning, match=message):
        read_traffic(frame, **options)


@pytest.mark.parametrize("key", ["station", "episode"])
def test_a_file_of_bids_for_each(tmp_path, key):
    demand = read_bids(a_file_for_each(tmp_path, BIDS, key), **{f"{key}_column": "<file>"})
    assert demand.to_json() == read_bids(BIDS).to_json()


def test_unused_episodes_and_ends_of_bids_are_warned_of():
    runs = BIDS.rename(columns={"episode": "run"})
    with pytest.raises(AmbiguousFileWarning, match="episode_column='run'"):
        read_bids(runs)
    assert read_bids(runs, episode_column="run").to_json() == read_bids(BIDS).to_json()
    assert len(read_bids(runs, episode_column=0).to_json()["tables"]) == 1
    with pytest.raises(AmbiguousFileWarning, match="'bis', so users never leave"):
        read_bids(BIDS.assign(start=[0, 10, 20, 30], bis=[5, 12, 29, 33]))


def test_positions_in_degrees_under_x_and_y():
    with pytest.raises(AmbiguousFileWarning, match="latitude_column='y' and longitude_column='x'"):
        read_positions(SITES)
    with pytest.raises(AmbiguousFileWarning, match="ignored the degrees"):
        read_positions(SITES.assign(lat=SITES.y, lon=SITES.x, x=range(4), y=0))
    places = read_positions(SITES, latitude_column="y", longitude_column="x")
    assert math.dist(places["a"], places["b"]) == pytest.approx(11.12, abs=0.01)
    assert read_positions(SITES, x_column="x", y_column="y")["a"] == (11.501, 48.1)
