from datetime import UTC, datetime, timedelta

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from vmshare_env import read_traffic

MIDNIGHT = datetime(2024, 3, 14)
MILAN_MIDNIGHT_MS = 1_383_260_400_000
HOURLY = np.arange(96).reshape(48, 2) + 0.5
TWO_DAYS = HOURLY.repeat(12, axis=0).reshape(2, 288, 2)


@pytest.fixture
def read(tmp_path):
    def read(lines, **options):
        (tmp_path / "load.csv").write_text("\n".join(lines), encoding="utf-8")
        return read_traffic(tmp_path / "load.csv", **options)

    return read


def load(demand):
    return np.array(demand.to_json()["load"])


def noted(demand, words):
    return any(words in note for note in demand.notes)


def rows(form="{t},{a},{b}", start=MIDNIGHT, loads=HOURLY, minutes=60):
    """Lines of `form`. The time is `t`, `epoch` or a spreadsheet's `serial`; `i` numbers the rows."""
    lines = []
    for i, (a, b) in enumerate(loads):
        t = start + timedelta(minutes=minutes * i)
        epoch = int(t.replace(tzinfo=UTC).timestamp())
        lines += form.format(t=t, epoch=epoch, serial=epoch / 86400 + 25569, i=i, a=a, b=b).split("\n")
    return lines


def publisher(slots=144):
    return [
        f"{square}\t{MILAN_MIDNIGHT_MS + slot * 600_000}\t{fields}"
        for square in (1, 2, 10)
        for slot in range(slots)
        for fields in ("0\t0.08", f"39\t0.1\t0.2\t0.3\t0.4\t{square + slot}", "33\t\t\t\t\t0.5")
    ]


SHAPES = {
    "wide": ["time,0,1", *rows()],
    "wide, columns reordered": ["1,Time,0", *rows("{b},{t},{a}")],
    "wide, rows reordered": ["time,0,1", *rows()[::-1]],
    "wide, no header": rows(),
    "wide, unnamed time": [",0,1", *rows()],
    "wide, unusual name": ["when,0,1", *rows()],
    "wide, extras": [",time,0,1,total,note", *rows("{i},{t},{a},{b},9,fine")],
    "wide, titles": ["Traffic, March 2024", "Date:,2024-03-20", "", "time,0,1", *rows()],
    "wide, decimal commas": ["time;0;1", *(row.replace(".", ",") for row in rows("{t};{a};{b}"))],
    "wide, date and time": ["Date,Time,0,1", *rows("{t:%d/%m/%Y},{t:%H:%M},{a},{b}")],
    "wide, date and hour": ["date,hour,0,1", *rows("{t:%Y-%m-%d},{t.hour},{a},{b}")],
    "wide, counted hours": ["hour,0,1", *rows("{i},{a},{b}")],
    "long": ["station,time,load", *rows("1,{t},{b}\n0,{t},{a}")],
    "long, other names": ["Timestamp,Cell ID,DL (MB),note", *rows("{t},0,{a},x\n{t},1,{b},x")],
    "long, no header": rows("0,{epoch},{a}\n1,{epoch},{b}"),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_gives_the_same_load(read, shape):
    demand = read(SHAPES[shape])
    assert demand.labels == ("0", "1")
    assert_array_equal(load(demand), TWO_DAYS)


@pytest.mark.parametrize(
    "time",
    [
        *("{t:%Y-%m-%dT%H:%M:%SZ}", "{t:%Y-%m-%dT%H:%M:%S}+09:00", "{t:%Y/%m/%d %H:%M}", "{t} CET"),
        *("{t:%d/%m/%Y %H:%M}", "{t:%m/%d/%y %I:%M %p}", "{t:%d.%m.%Y %H:%M}", "{t:%d %b %Y %H:%M}"),
        *('"{t:%B %d, %Y %H:%M}"', "{t:%d-%b-%y %H:%M}", "{t:%Y%m%d%H%M}", "{t:%Y-%m-%d %H:%M}:03"),
        *("{epoch}", "{epoch}000", "{epoch}000000000", "{epoch}.0", "{serial:.5f}"),
    ],
)
def test_every_spelling_of_time_gives_the_same_load(read, time):
    assert_array_equal(load(read(["time,a,b", *rows(time + ",{a},{b}")])), TWO_DAYS)


def test_a_dataframe_stands_for_a_file():
    wide = pd.DataFrame(HOURLY, pd.date_range(MIDNIGHT, periods=48, freq="h"), ["a", "b"])
    long = wide.rename_axis("time").reset_index().melt("time", var_name="station")
    for frame in wide, wide.tz_localize("Asia/Tokyo"), long, long.set_index(["station", "time"]):
        assert_array_equal(load(read_traffic(frame)), TWO_DAYS)
    assert_array_equal(load(read_traffic(pd.DataFrame(HOURLY), minutes=60)), TWO_DAYS)


@pytest.mark.parametrize(
    ("header", "form"),
    [("", "{a},{b}"), ("", "{a} {b}"), ("", "{i},{a},{b}"), ("0,1", "{a},{b}"), (",0,1", "{i},{a},{b}")],
)
def test_rows_without_times_are_ten_minutes_from_midnight(read, header, form):
    assert_array_equal(load(read([header, *rows(form)])), [HOURLY.repeat(2, axis=0)])
    assert_array_equal(load(read([header, *rows(form)], minutes=60)), TWO_DAYS)


def test_whole_numbers_on_top_may_be_names_or_loads(read):
    lines = ["4259,4456", "1.5,2.5"]
    with pytest.raises(ValueError, match="line 1: .* header=1, or header=0"):
        read(lines)
    assert read(lines, header=1).labels == ("4259", "4456")
    assert load(read(lines, header=0))[0, 0].tolist() == [4259, 4456]


@pytest.mark.parametrize(
    ("minutes", "loads", "steps"),
    [(1, range(10), [2, 7]), (5, [1, 2], [1, 2]), (15, [1, 2], [1, 1, 1, 2, 2, 2]), (7.5, [2, 4], [2, 3, 4])],
)
def test_a_step_is_the_mean_of_five_minutes(read, minutes, loads, steps):
    demand = read(["time,a,b", *rows(loads=[(value, 1) for value in loads], minutes=minutes)])
    assert_allclose(load(demand)[0, :, 0], steps)
    assert demand.horizon == len(steps)


def test_incomplete_days_are_dropped(read):
    demand = read(["time,a,b", *rows(start=MIDNIGHT + timedelta(hours=20))])
    assert_array_equal(load(demand)[:, ::12], [HOURLY[4:28]])
    assert noted(demand, "4 time(s) at the start, 20 at the end")


def test_a_day_may_start_at_any_time_if_it_is_the_only_one(read):
    demand = read(["time,a,b", *rows(start=MIDNIGHT + timedelta(hours=23), loads=HOURLY[:24])])
    assert_array_equal(load(demand), TWO_DAYS[:1])


def test_epoch_days_start_at_the_first_time_or_in_the_given_zone(read):
    lines = ["time,a,b", *rows("{epoch}000,{a},{b}", start=MIDNIGHT + timedelta(hours=23))]
    assert_array_equal(load(read(lines)), TWO_DAYS)
    assert_array_equal(load(read(lines, timezone="Europe/Rome")), TWO_DAYS)
    assert_array_equal(load(read(lines, timezone="UTC"))[:, ::12], [HOURLY[1:25]])


def test_summer_time_is_no_gap_where_times_have_offsets():
    times = pd.date_range("2024-03-30", periods=48, freq="h", tz="Europe/Rome")
    assert_array_equal(load(read_traffic(pd.DataFrame(HOURLY, times, ["a", "b"]))), TWO_DAYS)


def test_dayfirst_settles_ambiguous_dates(read):
    lines = ["time,a,b", *rows("{t:%d/%m/%Y %H:%M},{a},{b}", start=datetime(2024, 2, 1))]
    with pytest.raises(ValueError, match="line 2, column 'time': '01/02/2024 00:00' .* dayfirst=true"):
        read(lines)
    assert_array_equal(load(read(lines, dayfirst=True)), TWO_DAYS)


def test_options_name_unusual_columns(read):
    lines = ["mast,when,up,down", *rows("a,{t},9,{a}\nb,{t},9,{b}")]
    with pytest.raises(ValueError, match="station_column="):
        read(lines)
    with pytest.raises(ValueError, match="load_column="):
        read(lines, station_column="mast")
    assert_array_equal(load(read(lines, station_column=1, time_column="When", load_column="down")), TWO_DAYS)


@pytest.mark.parametrize("middle", ["", "00:20,,1", "00:20,NaN,1"])
def test_a_gap_is_an_error_until_it_is_settled(read, middle):
    lines = ["time,a,b", "00:00,1,1", "00:10,2,1", middle, "00:30,6,1"]
    with pytest.raises(ValueError, match="a gap, with no load for station 'a' at day 1 00:20.* gaps="):
        read(lines)
    for gaps, value in ("zero", 0), ("interpolate", 4):
        demand = read(lines, gaps=gaps)
        assert load(demand)[0, ::2, 0].tolist() == [1, 2, value, 6]
        assert noted(demand, "filled gaps")


def test_a_blank_row_is_a_gap_if_it_completes_the_day(read):
    lines = rows("{a},{b}")
    assert_array_equal(load(read([*lines[:5], ",", *lines[5:]], minutes=60)), TWO_DAYS)
    with pytest.raises(ValueError, match="a gap.* day 1 05:00"):
        read([*lines[:5], ",", *lines[6:]], minutes=60)


def test_a_duplicate_is_an_error_until_it_is_settled(read):
    lines = ["station,time,load", "a,00:00,1", "b,00:00,2", "a,00:00,5"]
    with pytest.raises(ValueError, match="line 4: a duplicate of line 2, for station 'a'.* duplicates="):
        read(lines)
    assert load(read(lines, duplicates="sum"))[0, 0].tolist() == [6, 2]
    assert load(read(lines, duplicates="mean"))[0, 0].tolist() == [3, 2]


def test_the_publishers_day_is_summed_over_countries(read, tmp_path):
    expected = (np.arange(144)[:, None] + [1.5, 2.5, 10.5]).repeat(2, axis=0)
    demand = read(publisher())
    assert demand.labels == ("1", "2", "10")
    assert_array_equal(load(demand), [expected])
    frame = pd.read_csv(tmp_path / "load.csv", sep="\t", names=range(8))
    assert_array_equal(load(read_traffic(frame[::-1])), [expected])


def test_an_idle_square_is_zero_but_a_missing_time_is_a_gap(read):
    demand = read(publisher(4)[3:])
    assert load(demand)[0, 0].tolist() == [0, 2.5, 10.5]
    assert noted(demand, "1 of 12 values have no record")
    with pytest.raises(ValueError, match="a gap.* 2013-10-31 23:10 UTC"):
        read([line for line in publisher(4) if str(MILAN_MIDNIGHT_MS + 600_000) not in line])
    with pytest.raises(ValueError, match="line 37: a duplicate of line 2"):
        read([*publisher(4), publisher(4)[1]])


def test_the_top_of_a_publishers_file_loads(read):
    demand = read(publisher()[:30])
    assert (demand.labels, demand.horizon) == (("1", "(idle)"), 20)
    assert noted(demand, "added a station")


@pytest.mark.parametrize(
    ("stations", "labels", "first"),
    [(2, ("2", "10"), [2.5, 10.5]), ([10, "1"], ("1", "10"), [1.5, 10.5]), ("2, 1", ("1", "2"), [1.5, 2.5])],
)
def test_stations_are_chosen_by_name_or_load(read, stations, labels, first):
    demand = read(publisher(4), stations=stations)
    assert (demand.labels, load(demand)[0, 0].tolist()) == (labels, first)


def test_the_users_options_reach_the_environment(read):
    demand = read(SHAPES["wide"], users_per_station=6, stay=4, requests=[2, 2], bids=[1, 5])
    scenario = gym.make("VMShare-v0", demand=demand).unwrapped.scenario
    assert (scenario.vms, scenario.horizon, scenario.max_bid) == (16, 288, 5)
    assert demand.notes[0] == "load.csv: wide table; 48 rows"
    assert noted(demand, "stay 4 steps")


def test_load_per_user_sets_the_users_and_is_stored(read):
    demand = read(["a,b", *["30,10"] * 144], load_per_user=4, requests=[1, 1])
    assert noted(demand, "a load of 4 per user gives 5 users per station")
    for one in demand, gym.make("VMShare-v0", demand=demand.to_json()).unwrapped.scenario.demand:
        assert one.load_per_user == 4
        assert_allclose(one.usual_requests(288), [7.5, 2.5], rtol=0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"load_per_user": 1, "users_per_station": 3}, "not both"),
        ({"load_per_user": 0}, "load_per_user must be"),
        ({"load_per_user": 1e-6}, "raise load_per_user"),
    ],
)
def test_a_bad_load_per_user_is_refused(read, options, message):
    with pytest.raises(ValueError, match=message):
        read(SHAPES["wide"], **options)


@pytest.mark.parametrize(
    ("last", "options", "message"),
    [
        ("2024-03-14 03:00,-1,1", {}, "line 5, column 'a': '-1' is not a load"),
        ("2024-03-14 03:00,x,1", {}, "line 5, column 'a': 'x' is not a number"),
        ("noon,1,1", {}, "line 5, column 'time': 'noon' is not a date"),
        ("2024-03-14 03:20,1,1\n2024-03-14 04:20,1,1", {}, "line 5, column 'time': .* off the spacing of 60"),
        ("2024-03-14 03:00+01:00,1,1", {}, "line 5, column 'time': .* UTC offset"),
        ("2099-12-31 23:00,1,1", {}, "line 5, column 'time': .* from the other times"),
        pytest.param(
            "9999-12-31 23:00,1,1",
            {},
            "line 5, column 'time': .* from the other times",
            marks=pytest.mark.skipif(pd.__version__.startswith("2."), reason="pandas 2 has no dates after 2262"),
        ),
        ("", {"stations": ["a", "c"]}, "no station 'c'"),
        ("", {"stations": ["a"]}, "one station"),
        ("", {"stations": 1}, "stations must be"),
        ("", {"gaps": "skip"}, "gaps must be"),
        ("", {"minutes": 0}, "minutes must be"),
        ("", {"timezone": "Milan"}, "timezone must be"),
        ("", {"time_column": "when"}, "no column for time_column='when'"),
    ],
)
def test_bad_input_is_named(read, last, options, message):
    with pytest.raises(ValueError, match=message):
        read(["time,a,b", *rows(loads=HOURLY[:3]), last], **options)
