"""Ordinary extra columns change nothing, and one that could change the market is used or refused."""

import numpy as np
import pandas as pd
import pytest

from vmshare_env import Scenario, read_bids, read_positions, read_sessions, read_traffic

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(0)
TIMES = pd.date_range("2031-05-01", periods=72, freq="h")
LOADS = pd.DataFrame(90 * RNG.random((72, 3)), columns=["north", "south", "east"])
WIDE = LOADS.assign(time=TIMES)[["time", *LOADS]]
FIXES = pd.DataFrame({"user": np.arange(72) % 4, "time": pd.date_range("2031-05-01", periods=72, freq="2min")})
FIXES["station"] = RNG.choice(["Oak St", "Elm St"], 72)
BIDS = pd.DataFrame({"station": list("ab") * 10, "vms": 1, "bid": RNG.random(20)})


@pytest.mark.parametrize("style", ["%Y%m%d %H%M", "%B %d, %Y at %I:%M %p"])
def test_more_ways_to_write_a_time(style):
    assert read_traffic(WIDE.assign(time=TIMES.strftime(style))).to_json() == read_traffic(WIDE).to_json()


def test_a_calendar_is_no_station_but_a_station_may_have_such_a_name():
    table = WIDE.assign(dow=TIMES.day_of_week, is_weekend=0, Holiday=90 * RNG.random(72))
    assert read_traffic(table).labels == ("east", "Holiday", "north", "south")


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (WIDE.assign(No=range(1, 73))[["No", *WIDE]], "'No' may hold a count"),
        (WIDE.assign(unix=TIMES.as_unit("s").asi8), "'unix' may hold a count"),
        (WIDE.assign(Mittel=LOADS.mean(axis=1).round(2)), "'Mittel' may be the mean"),
        (LOADS.round().assign(time=TIMES, City=LOADS.sum(axis=1).round()), "'City' may be the sum"),
    ],
)
def test_a_column_that_is_no_station(table, cause):
    with pytest.raises(ValueError, match=f"{cause}.*stations="):
        read_traffic(table)
    assert read_traffic(table, stations=list(LOADS)).labels == ("east", "north", "south")


def test_made_up_stations_may_rise_evenly_or_lie_at_the_mean():
    load = LOADS["north"]
    assert len(read_traffic(pd.DataFrame({"time": TIMES, "a": load, "b": load + 5, "c": load + 10})).labels) == 3
    assert len(read_traffic(WIDE.assign(north=range(72))).labels) == 3


@pytest.mark.parametrize("name", ["stop_id", "stop_sequence", "latency_ms", "offer_code"])
def test_details_beside_fixes(name):
    assert read_sessions(FIXES.assign(**{name: RNG.integers(1, 99, 72)})).to_json() == read_sessions(FIXES).to_json()


def test_an_offset_on_only_one_of_a_rows_times():
    stays = FIXES.assign(end=FIXES["time"] + pd.Timedelta("5min"), time=FIXES["time"].dt.tz_localize("Asia/Tokyo"))
    with pytest.raises(ValueError, match=r"column 'end'.*lacks a UTC offset"):
        read_sessions(stays)


def test_a_double_space_is_another_spelling():
    table = FIXES.assign(station=[FIXES["station"][0].replace(" ", "  "), *FIXES["station"][1:]])
    with pytest.raises(ValueError, match="differ only in spelling"):
        read_sessions(table)
    assert read_sessions(table, spellings="merge").to_json() == read_sessions(FIXES).to_json()


def test_starts_and_ends_under_any_names():
    steps = np.arange(20) * 7 % 20
    with pytest.raises(ValueError, match="start_column='joins' and end_column='quits'"):
        read_bids(BIDS.assign(joins=steps, quits=steps + 3))


def test_one_seed_makes_no_episodes():
    assert read_bids(BIDS.assign(seed=7)).to_json() == read_bids(BIDS).to_json()


def test_a_histogram_of_bids_under_any_name(tmp_path):
    (path := tmp_path / "law.csv").write_text("bid,Anzahl\n1,5\n2,3\n4,12\n")
    with pytest.raises(ValueError, match="FILE:bid:Anzahl"):
        Scenario(demand={"bids": path})
    path.write_text("bid,percent\n1,50%\n2,25%\n4,25%\n")
    assert "2 on average" in " ".join(Scenario(demand={"bids": path}).demand.notes)


def test_coordinates_that_may_be_geojson():
    sites = pd.DataFrame({"site": ["a", "b"], "lat": [48.1, 48.2], "lon": [11.5, 11.6]})
    pairs = sites[["site"]].assign(coordinates=["[11.5, 48.1]", "[11.6, 48.2]"])
    with pytest.raises(ValueError, match="longitude_column='coordinates'"):
        read_positions(pairs)
    assert read_positions(pairs, longitude_column="coordinates") == read_positions(sites)


def test_a_station_at_no_position():
    with pytest.raises(ValueError, match=r"row 2.*0°, 0°"):
        read_positions(pd.DataFrame({"site": list("abc"), "lat": [48.1, 48.2, 0], "lon": [11.5, 11.6, 0]}))


def test_times_with_fractions_in_the_last_column():
    table = LOADS.assign(Stunde=np.arange(72) / 2)
    with pytest.raises(ValueError, match="time_column='Stunde'"):
        read_traffic(table)
    assert read_traffic(table, time_column="Stunde", minutes=30).to_json() == read_traffic(LOADS, minutes=30).to_json()


def test_a_station_named_like_an_index():
    assert read_traffic(WIDE.rename(columns={"east": "ID"})).labels == ("ID", "north", "south")


def test_loads_in_several_units():
    with pytest.raises(ValueError, match="'Gbps', 'Mbps'"):
        read_traffic(WIDE.set_axis(["time", "a (Mbps)", "b (Gbps)", "c (Mbps)"], axis=1))


def test_one_note_on_the_columns_that_tables_lack():
    notes = read_traffic([WIDE[["time", station]] for station in LOADS]).notes
    lacking = [note for note in notes if "lacks" in note]
    assert lacking == ["a column that a table lacks is blank there, first 'south', 'east' in DataFrame 1"]


@pytest.mark.parametrize("null", ["NULL", "\\N"])
def test_a_database_s_null_is_no_station(null, tmp_path):
    rows = [f"u{n},{station},2024-03-01 10:00,2024-03-01 11:00" for n, station in enumerate(["A", "B", null])]
    (tmp_path / "stays.csv").write_text("\n".join(["user,station,start,end", *rows]))
    assert list(read_sessions(tmp_path / "stays.csv").labels) == ["A", "B"]
