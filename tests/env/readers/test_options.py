"""The columns that options name, and what is refused without them, in traffic, bids and positions."""

import ast
import math
import re

import numpy as np
import pandas as pd
import pytest

from vmshare_env import Scenario, read_bids, read_positions, read_traffic

pytestmark = pytest.mark.filterwarnings("error")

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


STRAY = pd.concat([LOAD, LOAD[:1].assign(time=pd.Timestamp("2031-04-01"))])
TYPO = LOAD.assign(station=LOAD.station.mask(LOAD.index == 5, "aa"))


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (SITES.drop(columns="site"), {}, "column 'x' may hold coordinates"),
        (SITES.set_axis(["n", "laenge", "breite"], axis=1), {}, "column 'n' may hold stations"),
        (LOAD.rename(columns={"load": "users"}).assign(bytes=5), {}, "set load_column='users', or else .*'bytes'"),
        (LOAD.assign(price=2), {}, "may hold bids.* bids=\\[0, 1\\]"),
        *((STRAY, {"gaps": gaps}, "row 144, column 'time': .* 30 day.* from the other") for gaps in ("error", "zero")),
        *(
            (TYPO, {"gaps": gaps}, "row 5: 'aa' has only times that 'a' lacks, like a typo")
            for gaps in ("error", "zero")
        ),
        (LOAD.assign(time=LOAD.time.astype(str).mask(LOAD.index == 7, "07:00")), {}, "row 7.* '07:00' lacks a date"),
        (LOAD.assign(time=LOAD.time.mask(LOAD.index == 0, "2031-04-30 23:53")), {}, "row 0, .* off the spacing"),
    ],
)
def test_doubtful_traffic_is_refused_by_its_true_cause(frame, options, message):
    with pytest.raises(ValueError, match=message):
        read_traffic(frame, **options)


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({}, {"stations": 3}),
        ({}, {"timezone": "Asia/Tokyo"}),
        ({"datum": "2031-01-01"}, {"date_column": "datum"}),
        ({"price": 2}, {"bids": (0, 1)}),
        ({"users": 2, "vendor": "x"}, {}),
    ],
)
def test_an_idle_option_or_an_ordinary_column_changes_nothing(columns, options):
    assert read_traffic(LOAD.assign(**columns), **options).to_json() == read_traffic(LOAD).to_json()


def test_a_quiet_day_is_ordinary():
    demand = read_traffic(LOAD.assign(load=LOAD.load * (LOAD.time.dt.day < 3)))
    assert np.any(demand.to_json()["load"], axis=(1, 2)).tolist() == [True, True, False]


@pytest.mark.parametrize("twin", ["NORTH", "North.", "\uff2eorth"])
def test_two_spellings_of_a_station_are_merged_or_kept_apart_by_an_option(twin):
    bids = pd.DataFrame({"station": ["North", twin, "North", "South"], "vms": 1, "bid": 1})
    wide = pd.DataFrame({"time": TIMES, "North": 1.5, twin: 2.0, "South": 1.0})
    long = LOAD.assign(station=LOAD.station.map({"a": "North", "b": "South"}).mask(LOAD.index == 3, twin))
    for read, frame in (read_bids, bids), (read_traffic, wide), (read_traffic, long):
        with pytest.raises(ValueError, match=f"'North' and '{twin}' .* spellings='merge'.* spellings='keep'"):
            read(frame)
    assert read_bids(bids, spellings="merge").labels == ("North", "South")
    assert read_traffic(long, spellings="merge").to_json()["load"] == read_traffic(LOAD).to_json()["load"]
    assert read_bids(bids, spellings="keep").stations == read_traffic(wide, spellings="keep").stations == 3


def test_hashed_ids_are_no_names():
    ids = ["aB3xK9pQ", "Ab3Xk9Pq", "Zt7mQ2wE"]
    assert read_bids(pd.DataFrame({"station": ids, "vms": 1, "bid": 1})).stations == 3
    with pytest.raises(ValueError, match="differ only in spelling"):
        read_bids(pd.DataFrame({"station": ["Cell01A", "Cell01a", "Cell02A"], "vms": 1, "bid": 1}))


@pytest.mark.parametrize("key", ["station", "episode"])
def test_a_file_of_bids_for_each(tmp_path, key):
    demand = read_bids(a_file_for_each(tmp_path, BIDS, key), **{f"{key}_column": "<file>"})
    assert demand.to_json() == read_bids(BIDS).to_json()


TIMED = BIDS.assign(start=[0, 10, 20, 30], end=[5, 12, 29, 33])


@pytest.mark.parametrize(
    ("odd", "declined"),
    [
        (TIMED.rename(columns={"episode": "run"}), ["episode"]),
        (TIMED.rename(columns={"episode": "lauf"}), ["episode"]),
        (TIMED.rename(columns={"end": "bis"}), ["end"]),
        (TIMED.rename(columns={"start": "arrival", "end": "departure"}), ["start", "end"]),
        (TIMED.assign(duration=TIMED.end - TIMED.start).drop(columns="end"), ["end"]),
    ],
)
def test_a_column_that_could_time_the_bids_is_assigned_or_declined(odd, declined):
    with pytest.raises(ValueError, match="may hold") as refusal:
        read_bids(odd)
    use, decline = (
        {name: ast.literal_eval(value) for name, value in re.findall(r"(\w+)=('.*?'|0)", advice)}
        for advice in str(refusal.value).split("or else")
    )
    assert read_bids(odd, **use).to_json() == read_bids(TIMED).to_json()
    assert read_bids(odd, **decline).to_json() == read_bids(TIMED.drop(columns=declined)).to_json()


def test_other_columns_of_bids_are_ordinary():
    more = BIDS.assign(start=[0, 10, 20, 30], user_id=[7, 18, 29, 41], priority=[3, 1, 2, 1], size=[500, 900, 600, 700])
    assert read_bids(more).to_json() == read_bids(more[[*BIDS, "start"]]).to_json()


def test_positions_in_degrees_under_x_and_y():
    with pytest.raises(ValueError, match="latitude_column='y' and longitude_column='x'"):
        read_positions(SITES)
    places = read_positions(SITES, latitude_column="y", longitude_column="x")
    assert math.dist(places["a"], places["b"]) == pytest.approx(11.12, abs=0.01)
    assert read_positions(SITES, x_column="x", y_column="y")["a"] == (11.501, 48.1)


@pytest.mark.parametrize(
    ("form", "east", "options"),
    [
        ("POINT({x} {y})", 0, {}),
        ("SRID=4326;POINT Z ({x} {y} 520)", 0, {}),
        ("POINT ({y} {x})", 110, {}),
        ("POINT({y} {x})", 0, {"latitude_column": "geom"}),
    ],
)
def test_a_point_is_a_position(form, east, options):
    sites = SITES.assign(x=SITES.x + east)
    points = sites[["site"]].assign(geom=[form.format(x=x, y=y) for x, y in zip(sites.x, sites.y, strict=True)])
    assert read_positions(points, **options) == read_positions(sites, latitude_column="y", longitude_column="x")


def test_a_row_of_units_is_named():
    with pytest.raises(ValueError, match="first row below the header, 'VMs', 'EUR', holds units"):
        read_bids(pd.DataFrame([[None, "VMs", "EUR"], ["a", 1, 2], ["b", 1, 3]], columns=["station", "vms", "bid"]))


def law(tmp_path, text, columns=""):
    (tmp_path / "offers.csv").write_text(text)
    table = Scenario(demand={"bids": f"{tmp_path / 'offers.csv'}{columns}"}).demand.to_json()["bids"]
    return dict(zip(table["quantiles"], np.diff(table["levels"], prepend=0).round(9), strict=True))


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        ("bid,count\n1,6\n5,3\n50,1\n", ""),
        ("Probability;price\n0,6;1\n0,3;5\n0,1;50\n", ""),
        ("bid,anteil\n1,60\n5,30\n50,10\n", ":bid:anteil"),
        ("bid,n\n1,2\n5,3\n1,4\n50,1\n7,0\n", ":1:2"),
    ],
)
def test_a_law_of_bids_keeps_its_weights(tmp_path, text, columns):
    assert law(tmp_path, text, columns) == {1: 0.6, 5: 0.3, 50: 0.1}
    if columns:
        with pytest.raises(ValueError, match="may hold weights: set bids=.FILE:bid:"):
            law(tmp_path, text)


def test_weights_can_be_declined_and_cumulative_ones_are_refused(tmp_path):
    assert law(tmp_path, "bid,count\n1,6\n5,4\n", ":bid:0") == {1: 0.5, 5: 0.5}
    with pytest.raises(ValueError, match="column 'cdf' is cumulative"):
        law(tmp_path, "bid,cdf\n1,0.6\n5,1\n")
