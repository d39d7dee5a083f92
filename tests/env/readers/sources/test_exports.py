"""Ids and times that an export has changed, and files of one folder that differ."""

import numpy as np
import pandas as pd
import pytest

from vmshare_env import read_bids, read_positions, read_sessions, read_traffic

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
START = pd.date_range("2024-03-04 00:30", periods=48, freq="2h")
STAYS = pd.DataFrame({"user": np.arange(48) % 3, "station": 70 + np.arange(48) % 2, "start": START})
STAYS["end"] = START + pd.Timedelta("1h")


def with_times(write):
    return STAYS.assign(start=write(STAYS.start), end=write(STAYS.end))


def milliseconds(times):
    return (times - pd.Timestamp(0)) // pd.Timedelta("1ms")


def test_ids_with_and_without_a_point_are_one(tmp_path):
    STAYS[:20].to_csv(tmp_path / "1.csv", index=False)
    STAYS[20:].astype({"user": float, "station": float}).to_csv(tmp_path / "2.csv", index=False)
    assert read_sessions(tmp_path).to_json() == read_sessions(STAYS).to_json()
    bids = pd.DataFrame({"station": ["72", "72.0", "73.0", "7.5"], "vms": 1, "bid": 1})
    assert read_bids(bids).labels == ("7.5", "72", "73")


def test_ids_that_all_have_decimals_stay_as_written():
    assert list(read_positions(pd.DataFrame({"site": ["1.0", "1.1"], "x": [0, 1], "y": 0}))) == ["1.0", "1.1"]


@pytest.mark.parametrize("stations", [["72", "73"], 2])
def test_a_large_trace_keeps_both_spellings_of_a_station(tmp_path, monkeypatch, stations):
    monkeypatch.setattr("vmshare_env.readers.traffic.stations.LARGE_BYTES", 0)
    monkeypatch.setattr("vmshare_env.readers.sheets.BLOCK_CELLS", 60)
    long = pd.DataFrame({"time": START.repeat(3), "station": ["71", "72", "73"] * 48, "load": [1.5, 4.5, 3] * 48})
    long.assign(station=long.station.where(long.index < 120, long.station + ".0")).to_csv(tmp_path / "mixed.csv")
    mixed = read_traffic(tmp_path / "mixed.csv", stations=stations)
    assert mixed.to_json() == read_traffic(long, stations=stations).to_json()


def test_ids_that_have_lost_digits_need_an_option():
    sites = pd.DataFrame({"site": ["4.6E+14", "4.7E+14"], "x": [0, 1], "y": 0})
    with pytest.raises(ValueError, match="'4.6E.14' in column 'site' have lost digits.*spellings='keep'"):
        read_positions(sites)
    assert list(read_positions(sites, spellings="keep")) == list(sites.site)


def test_leading_zeros_tell_ids_apart_within_a_table_but_are_in_doubt_between_two():
    bids = pd.DataFrame({"station": ["007", "7", "7", "8"], "vms": 1, "bid": 1})
    assert read_bids(bids).labels == ("007", "7", "8")
    with pytest.raises(ValueError, match="'007' and '7' .* spellings='merge'"):
        read_bids([bids[:1], bids[1:]])
    assert read_bids([bids[:1], bids[1:]], spellings="merge").labels == ("7", "8")


ROUNDED = with_times(lambda times: milliseconds(times).map("{:.5E}".format))


@pytest.mark.parametrize(
    ("stays", "cause"),
    [
        (ROUNDED, "lost its last digits"),
        (ROUNDED.astype({"start": float, "end": float}), "lost its last digits"),
        (with_times(lambda times: (milliseconds(times) / 1000).astype("float32")), "lost its last digits"),
        (with_times(lambda times: times.dt.strftime("%M:%S.0")), "lost its date"),
        (with_times(lambda times: times.dt.strftime("%y%m%d%H%M")), "may be yymmddhhmm"),
    ],
)
def test_times_that_an_export_has_cut_short_are_refused(stays, cause):
    with pytest.raises(ValueError, match=f"row 0, column 'start'.*{cause}"):
        read_sessions(stays)
    with pytest.raises(ValueError, match=cause):
        read_traffic(pd.DataFrame({"time": stays.start, "a": 1.5, "b": 2.5}))


def test_columns_named_by_one_number_are_duplicates():
    with pytest.raises(ValueError, match="a duplicate .* station '72'"):
        read_traffic(pd.DataFrame([[1.5, 2.5, 4]] * 48, START, ["72", "72.0", "73"]))


def test_scientific_times_with_all_their_digits_are_read():
    exact = with_times(lambda times: milliseconds(times).map("{:.9E}".format))
    assert read_sessions(exact, timezone="UTC").to_json() == read_sessions(STAYS).to_json()


@pytest.mark.parametrize(
    ("form", "dayfirst"),
    [
        ("%y-%m-%d", None),
        ("%y.%m.%d", None),
        ("%y-%b-%d", None),
        ("%y%m%d", None),
        ("%d-%b-%y", None),
        ("%d/%m/%y", True),
    ],
)
def test_a_year_of_two_digits_is_where_the_dates_lie_closest(form, dayfirst):
    demand = read_sessions(with_times(lambda times: times.dt.strftime(f"{form} %H:%M")), dayfirst=dayfirst)
    assert demand.to_json() == read_sessions(STAYS).to_json()


@pytest.mark.parametrize("pairs_first", [True, False])
def test_a_position_may_be_one_column_in_some_files_and_two_in_others(pairs_first):
    apart = STAYS.drop(columns="station").assign(latitude=STAYS.station / 2 + 0.25, longitude=121.5)
    pairs = STAYS.drop(columns="station").assign(location=apart.latitude.astype(str) + "/121.5")
    parts = [pairs[:20], apart[20:]] if pairs_first else [apart[:20], pairs[20:]]
    assert read_sessions(parts).to_json() == read_sessions(apart).to_json()


def test_a_column_that_one_file_renames_is_refused():
    bids = pd.DataFrame({"station": ["a", "b"], "vms": 1, "bid": 1, "end": 5})
    with pytest.raises(ValueError, match="has the column.* 'fin' where .* has 'end'"):
        read_bids([bids, bids.rename(columns={"end": "fin"})])


def test_files_with_no_header_and_other_widths_are_refused(tmp_path):
    STAYS[:20].to_csv(tmp_path / "1.csv", index=False, header=False)
    STAYS[20:].assign(more=1).to_csv(tmp_path / "2.csv", index=False, header=False)
    with pytest.raises(ValueError, match="2.csv has other columns than 1.csv"):
        read_sessions(tmp_path, user_column=1, station_column=2, start_column=3, end_column=4)
