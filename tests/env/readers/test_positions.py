import math

import gymnasium as gym
import pandas as pd
import pytest

from vmshare_env import read_bids, read_positions


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "sites.csv").write_text(content, encoding="utf-8")
        return read_positions(tmp_path / "sites.csv", **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        "station,x,y\ns10,0,-1.5\ns2,3,4\n",
        "Sites\n\nY;Name;X;Site ID\n−1,5;Hill;0;s10\n4;Dale;3;s2\n",
        ",mast,x,y\n0,s2,3,4\n1,s10,0,-1.5\n",
        ",x,y\ns2,3,4\ns10,0,-1.5\n",
    ],
)
def test_x_and_y_are_kept_in_natural_order(read, content):
    assert list(read(content).items()) == [("s2", (3, 4)), ("s10", (0, -1.5))]


def test_unlabelled_stations_are_numbered(read):
    assert read("x,y\n5,6\n1,2\n") == {"0": (5, 6), "1": (1, 2)}


def test_degrees_become_kilometres(read):
    places = read("SITE_ID,LATITUDE,LONGITUDE,NAME\r\n1,60,179.5,a\r\n2,60,-179.5,b\r\n3,61,179.5,c\r\n")
    assert math.dist(places["1"], places["2"]) == pytest.approx(55.6, abs=0.05)
    assert math.dist(places["1"], places["3"]) == pytest.approx(111.2, abs=0.05)


def test_station_column_picks_the_label(read):
    content = "mast,owner,x,y\na,p,0,0\nb,q,1,1\n"
    with pytest.raises(ValueError, match="set station_column="):
        read(content)
    assert list(read(content, station_column="Mast")) == ["a", "b"]
    assert list(read(content, station_column=2)) == ["p", "q"]


def test_a_move_costs_its_distance():
    positions = read_positions(pd.DataFrame({"x": [3, 0], "y": [4, 0]}, index=["b", "a"]))
    demand = read_bids(pd.DataFrame({"station": ["a", "b"], "vms": 1, "bid": 1}))
    env = gym.make("VMShare-v0", demand=demand, vms=2, positions=positions, migration_cost=2)
    env.reset(seed=0, options={"placement": [2, 0]})
    assert env.step(1)[4]["migration_cost"] == 10


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("site,lat,lon\na,144.9,-37.8\n", "line 2, column 'lat': '144.9' is not a coordinate from -90 to 90"),
        ("site,x,y\na,1,1\nb,2,\n", "line 3, column 'y': an empty cell is no coordinate: fill it"),
        ("site,x,y\na,1,1\nb,2,2\na,3,3\n", "line 4, column 'site': 'a' is listed twice"),
        ("site,x,lat\na,1,1\n", "no column for x and y, or latitude and longitude"),
    ],
)
def test_bad_positions_are_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)
