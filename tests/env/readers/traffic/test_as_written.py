"""Times, shapes and columns as people write them."""

from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from vmshare_env import read_bids, read_positions, read_traffic

pytestmark = pytest.mark.filterwarnings("error")

MIDNIGHT = datetime(2024, 1, 14)
LOADS = np.random.default_rng(0).integers(10, 99, (72, 3)) + 0.5
NAMES = ("A", "B", "C")


@pytest.fixture
def read(tmp_path):
    def read(lines, reader=read_traffic, **options):
        (tmp_path / "table.csv").write_text("\n".join(lines), encoding="utf-8")
        return reader(tmp_path / "table.csv", **options)

    return read


def rows(form, hours=72, start=MIDNIGHT):
    """A line of `form` for each hour `i`, which lasts from `t` to `u`."""
    lines = []
    for i, (a, b, c) in enumerate(LOADS[:hours]):
        t = start + timedelta(hours=i)
        values = {"a": a, "b": b, "c": c, "abc": f"{a},{b},{c}", "sum": a + b + c, "max": max(a, b, c)}
        counts = {"i": i, "n": i + 1, "day": i // 24 + 1, "ending": i % 24 + 1, "serial": 45305 + i // 24}
        lines += form.format(t=t, u=t + timedelta(hours=1), **values, **counts).split("\n")
    return lines


def counted(name, times):
    return [f"{name},A,B,C", *(f"{time},{row}" for time, row in zip(times, rows("{abc}"), strict=True))]


def across(corner, form, hours=24):
    lines = [",".join([corner, *rows(form, hours)])]
    return lines + [",".join([name, *map(str, load)]) for name, load in zip(NAMES, LOADS[:hours].T, strict=True)]


def assert_hourly(demand, loads=LOADS, labels=NAMES):
    assert demand.labels == labels
    assert_array_equal(demand.to_json()["load"], loads.repeat(12, axis=0).reshape(-1, 288, len(labels)))


@pytest.mark.parametrize(
    ("name", "hour"),
    [
        *[(name, 1) for name in ("Time (h)", "time_hours", "t [hr]", "h", "Time in hours", "elapsedHours")],
        *[("Time (min)", 60), ("min", 60), ("time_s", 3600), ("time/sec", 3600), ("Time [ms]", 3_600_000)],
        *[("Time (days)", 1 / 24), ("day", 1 / 24)],
    ],
)
def test_a_time_columns_name_gives_its_unit(read, name, hour):
    assert_hourly(read(counted(name, [i * hour for i in range(72)])))


@pytest.mark.parametrize("name", ["time", "period"])
@pytest.mark.parametrize(
    "form",
    [
        *("{t:%H}:00-{t:%H}:59", "{t:%H:%M} – {u:%H:%M}", "{i}-{n}", "{i}h-{n}h", "{t:%H}h00-{u:%H}h00", "{i}h"),
        *("{t:%I%p} to {u:%I%p}", "{t:%H.%M}-{u:%H.%M}", "{n}:00"),
    ],
)
def test_hours_of_one_day(read, name, form):
    assert_hourly(read([f"{name},A,B,C", *rows(form + ",{abc}", 24)]), LOADS[:24])


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("time", "{t:%Y-%m-%d %H:%M}-{u:%H:%M}"),
        ("time", "{t:%d.%m.%Y %H:%M} - {u:%d.%m.%Y %H:%M}"),
        ("time", "{t:%Y-%m-%d %H:%M}-05:00"),
        ("time", "{t:%d-%m-%y %H:%M}"),
        ("hour", "{n}"),
        ("date,hour", "{t:%Y-%m-%d},{ending}"),
        ("date,Hour of day", "{t:%Y-%m-%d},{t.hour}"),
        ("date,time", "{t:%d.%m.%Y},{t:%H}:00-{t:%H}:59"),
        ("date,time", "{serial},{t:%H:%M}"),
        ("date,time", "{t:%Y%m%d},{t:%H:%M}"),
        ("date,from,to", "{t:%Y-%m-%d},{t:%H:%M},{u:%H:%M}"),
        ("day,hour", "{day},{t.hour}"),
        ("year,month,day,hour", "{t.year},{t.month},{t.day},{t.hour}"),
        ("time", "{t:%a %b %d %H:%M:%S %Y}"),
        ("time", "{t:%Y%m%dT%H%M%SZ}"),
        ("day,hour", "{day},{i}"),
        ("time,year,weekday", "{t},2024,{day}"),
    ],
)
def test_hours_of_several_days(read, header, form):
    assert_hourly(read([f"{header},A,B,C", *rows(form + ",{abc}")]))


def test_hours_from_six_are_six_in_the_morning(read):
    assert_hourly(read(counted("hour", range(6, 78))), LOADS[18:66])
    assert_hourly(read(counted("Time (min)", range(360, 360 + 72 * 60, 60))), LOADS[18:66])


@pytest.mark.parametrize(
    "zone", ["GMT+0100", "GMT+0100 (Central European Time)", "UTC+01:00", "UTC+1", "+0100", "+0100 CET", "CET"]
)
def test_an_offset_lies_east_of_greenwich(read, zone):
    lines = ["time,A,B,C", *rows(f"{{t:%a %b %d %Y %H:%M:%S}} {zone},{{abc}}")]
    assert_hourly(read(lines))
    assert_hourly(read(lines, timezone="Europe/Rome"))
    assert_hourly(read(lines, timezone="UTC"), LOADS[1:49])


def test_a_name_may_say_that_times_are_utc(read):
    assert_hourly(read(["Time (UTC),A,B,C", *rows("{t},{abc}")], timezone="Europe/Rome"), LOADS[23:71])


@pytest.mark.parametrize(("day", "fix"), [("2024-03-30", "gaps='interpolate'"), ("2024-10-26", "duplicates='mean'")])
def test_summer_time_is_named(read, day, fix):
    times = pd.date_range(day, periods=72, freq="h", tz="Europe/Rome")
    with pytest.raises(ValueError, match=f"summer time \\w+, set {fix}"):
        read(counted("time", times.tz_localize(None)))
    assert_hourly(read(counted("time", times.strftime("%Y-%m-%d %H:%M %Z"))))
    with pytest.raises(ValueError, match="summer time"):
        read(counted("time", pd.date_range(day, periods=72, freq="D", tz="Europe/Rome")))


SHAPES = {
    "summary columns": ["time,A,B,C,Average,Total load,Max", *rows("{t},{abc},1,2,{max}")],
    "a summary by its values": ["time,A,B,C,Milan total", *rows("{t},{abc},{sum}")],
    "summary rows": ["time,A,B,C", "Mean,1,2,3", *rows("{t},{abc}"), "Max,1,2,3", "Total,1,2,3"],
    "a summary station": ["site,time,load", *rows("A,{t},{a}\nB,{t},{b}\nC,{t},{c}\nAll sites,{t},1"), "Sum,,9"],
    "long, with names of its own": ["time,enb,mbps", *rows("{t},A,{a}\n{t},B,{b}\n{t},C,{c}")],
    "times across": across("site", "{t}", 72),
    "times across, no corner": ["Report", "", *across("", "{t:%d/%m/%Y %H:%M}", 72)],
    "times across, summaries": [
        *(f"{line},{extra}" for line, extra in zip(across("mast", "{t}", 72), ("Mean", 1, 2, 3), strict=True)),
        ",".join(["Max", *rows("{max}")]),
        ",".join(["Total", *rows("{sum}")]),
    ],
    "hours across, a row per day": [
        ",".join(["site", "date", *map(str, range(1, 25))]),
        *(
            ",".join([name, f"2024-01-{14 + day}", *map(str, LOADS[24 * day : 24 * day + 24, k])])
            for day in range(3)
            for k, name in enumerate(NAMES)
        ),
    ],
    "a row per country": [
        "datetime,CellID,countrycode,smsin,smsout,callin,callout,internet",
        *rows("{t},A,0,1,,,,\n{t},A,39,1,1,1,1,{a}\n{t},B,39,,,,,{b}\n{t},C,33,,,,,0\n{t},C,39,,,,,{c}"),
    ],
}


@pytest.mark.parametrize("shape", SHAPES)
def test_every_shape_gives_the_same_load(read, shape):
    assert_hourly(read(SHAPES[shape]))


@pytest.mark.parametrize("form", ["{t:%H:%M}", "{i}", "H{n}", "{i}-{n}", "{t:%H}:00-{t:%H}:59"])
def test_hours_across(read, form):
    assert_hourly(read(across("site", form)), LOADS[:24])


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d/%m/%Y", "%d-%b-%y", "%b %d"])
def test_dates_across_are_days(read, form):
    dates = [(MIDNIGHT + timedelta(days=day)).strftime(form) for day in range(3)]
    demand = read([",".join(["enb", *dates]), "101,1,2,3", "102,4,5,6"])
    assert_hourly(demand, np.array([[1, 4], [2, 5], [3, 6]]).repeat(24, axis=0), ("101", "102"))


def test_a_named_date_comes_before_other_times(read):
    demand = read(["date,A,B,updated", *(f"2024-01-{14 + day},1,2,2024-02-01 10:00" for day in range(3))])
    assert_hourly(demand, np.tile([1, 2], (72, 1)), ("A", "B"))


def test_a_dataframe_may_have_times_across():
    assert_hourly(read_traffic(pd.DataFrame(LOADS, pd.date_range(MIDNIGHT, periods=72, freq="h"), NAMES).T))


@pytest.mark.parametrize(
    "names", [("1-2", "2-3", "3-4"), ("Site 1001", "Site 1002", "Site 1003"), ("H1", "H2", "H3"), ("D", "H", "S")]
)
def test_stations_may_look_like_times(read, names):
    assert_hourly(read([",".join(["time", *names]), *rows("{t},{abc}")]), labels=names)


def test_a_station_that_is_named_is_no_summary(read):
    demand = read(["time,A,B,Mean", *rows("{t},{abc}")], stations=["A", "B", "Mean"])
    assert_hourly(demand, labels=("A", "B", "Mean"))
    assert_hourly(read(["time,A,B,Max", *rows("{t},{abc}")]), labels=("A", "B", "Max"))


AMBIGUITIES = {
    "numbered stations": (["101,102,105", *(f"{i % 7},{i % 5},{i % 3}" for i in range(72))], {"header": 1}),
    "dotted thousands": (["time\tA\tB", *rows("{t}\t1.250\t950")], {"decimal": ","}),
    "measures by name": (["time,bytes_down,bytes_up,users", *rows("{t},{abc}")], {"stations": "users,bytes_up"}),
    "a total of more stations": (["time,A,B,Milan total", *rows("{t},{a},{b},{sum}")], {"stations": ["A", "B"]}),
    "a sum in a long table": (
        ["site,time,load", *rows("A,{t},{a}\nB,{t},{b}\nC,{t},{c}\nD,{t},{sum}")],
        {"stations": NAMES},
    ),
    "an unnamed sum": (["time,A,B,C,Milan", *rows("{t},{abc},{sum}")], {"stations": NAMES}),
    "units in cells": (["time,A,B,C", *rows("{t},{abc} MB")], {"stations": ["A", "B"]}),
    "an empty station": (["time,A,B,C,note", *rows("{t},{a},{b},n/a,")], {"stations": ["A", "B"]}),
    "no unit": (counted("time", range(72)), {"minutes": 60}),
    "no unit beside a date": (["date,time,A,B,C", *rows("{t:%Y-%m-%d},{t.hour},{abc}")], {"minutes": 60}),
    "an unknown name for the time": (counted("Stunde", range(72)), {"time_column": 0}),
    "labelled rows": (across("mast", "{i}"), {"station_column": 1}),
}


@pytest.mark.parametrize("ambiguity", AMBIGUITIES)
def test_a_refusal_names_the_option_that_settles_it(read, ambiguity):
    lines, option = AMBIGUITIES[ambiguity]
    with pytest.raises(ValueError, match=f"^table.csv.*{next(iter(option))}="):
        read(lines)
    assert read(lines, **option).stations >= 2


def test_three_decimals_throughout_need_no_option(read):
    read(["time,A,B", *rows("{t},{a:.3f},{b:.3f}")])
    assert read(["station,vms,bid,end", "a,1,1.250,20", "b,2,2.500,30"], read_bids).max_bid == 2.5


@pytest.mark.parametrize(
    ("lines", "advice"),
    [
        (["time,enb,up,down", *rows("{t},7,{a},{b}\n{t},9,{b},{c}")], "station_column='enb'"),
        (["hour,A,B,C", *rows("{t.hour},{abc}")], "time_column=0"),
        (["time,A,B,C", *rows("{t},{abc}"), *rows("{t},{abc}", 2)], "duplicates='mean'"),
    ],
)
def test_the_first_advice_is_the_likeliest_fix(read, lines, advice):
    with pytest.raises(ValueError, match=f"^[^=]* set {advice}"):
        read(lines)


@pytest.mark.parametrize(
    ("columns", "cells", "named"),
    [
        ("Start Time,End Time", "2024-03-11 08:00,2024-03-11 08:30", "'Start Time' may hold users' times"),
        ("start,duration", "0,5", "'duration'"),
        ("start (min),end", "0,5", "'start \\(min\\)'"),
    ],
)
def test_times_of_bids_that_are_not_steps_are_named(read, columns, cells, named):
    with pytest.raises(ValueError, match=named):
        read([f"station,vms,bid,{columns}", f"a,1,1,{cells}", f"b,1,1,{cells}"], read_bids)


def test_an_average_is_no_bidder(read):
    with pytest.raises(ValueError, match="line 4, column 'station': 'Average' looks like a row of totals"):
        read(["station,vms,bid", "a,1,1", "b,3,2", "Average,2,1.5"], read_bids)


def test_a_total_is_not_among_the_busiest_of_a_large_table(read, monkeypatch):
    monkeypatch.setattr("vmshare_env.readers.traffic.stations.LARGE_BYTES", 0)
    monkeypatch.setattr("vmshare_env.readers.sheets.BLOCK_CELLS", 60)
    lines = ["site,time,load", *rows("A,{t},{a}\nB,{t},{b}\nC,{t},{c}\nD,{t},1\nTotal,{t},{sum}")]
    assert_hourly(read(lines, stations=3))
    assert_hourly(read(SHAPES["long, with names of its own"], stations=3))
    with pytest.raises(ValueError, match="'City' may be the sum"):
        read([line.replace("Total", "City") for line in lines if line[0] != "D"], stations=3)


def test_positions_keep_their_height(read):
    assert read(["mast,x,y,z", "A,0,0,0", "B,0,0,10"], read_positions) == {"A": (0, 0, 0), "B": (0, 0, 10)}
    assert read(["site,x,y,z", "A,1,2,"], read_positions) == {"A": (1, 2)}
