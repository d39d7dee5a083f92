import gzip
import io
import sys
import zipfile
from datetime import datetime, time, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from vmshare_env import read_bids, read_positions, read_traffic

HOURLY = np.arange(144).reshape(72, 2) + 0.125
TIMES = [datetime(2024, 3, 11) + timedelta(hours=hour) for hour in range(72)]
FRAME = pd.DataFrame({"time": TIMES, "a": HOURLY[:, 0], "b": HOURLY[:, 1]})
DAYS = {f"day{number}": FRAME[24 * day : 24 * day + 24] for day, number in enumerate((1, 2, 10))}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def write(tmp_path):
    def write(files):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return list(files)

    return write


def zipped(files):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return stream.getvalue()


def workbook(sheets, hidden=()):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append(row)
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def cells(frame):
    return [list(frame), *frame.to_numpy().tolist()]


def hourly(demand):
    return np.array(demand.to_json()["load"])[:, ::12].reshape(-1, demand.stations)


def noted(demand, words):
    return any(words in note for note in demand.notes)


UNTIMED = {f"{name}.csv": day.to_csv(index=False, columns=["a", "b"]) for name, day in DAYS.items()}
CLUTTER = {"README.txt": "Read me", ".DS_Store": b"\0\1", "__MACOSX/._day1.csv": b"\0\5", "paper.pdf": "%PDF"}


@pytest.mark.parametrize(
    "source",
    ["days", "days/day*.csv", "da?s/**", "days.zip", "days.zip/day*", "nested.zip", ["days/day?.csv", "days/*10*"]],
)
def test_files_follow_each_other_in_natural_order(write, source):
    files = dict(sorted((UNTIMED | CLUTTER).items()))
    write({f"days/{name}": content for name, content in files.items()})
    inner = {f"{name}.zip": zipped({name: gzip.compress(text.encode())}) for name, text in UNTIMED.items()}
    write({"days.zip": zipped(files), "nested.zip": zipped(inner)})
    demand = read_traffic(source, minutes=60)
    assert_array_equal(hourly(demand), HOURLY)
    assert noted(demand, "joined 3 tables")
    if source in ("days", "days.zip"):
        assert demand.source == source
        assert noted(demand, "no table: '.DS_Store', '__MACOSX/._day1.csv', 'paper.pdf', 'README.txt'")


def test_a_list_keeps_its_order_and_an_iterator_is_sorted(write, tmp_path):
    names = write(UNTIMED)
    assert_array_equal(hourly(read_traffic(names[::-1], minutes=60))[:24], HOURLY[48:])
    assert_array_equal(hourly(read_traffic(tmp_path.glob("*.csv"), minutes=60)), HOURLY)
    assert_array_equal(hourly(read_traffic(list(DAYS.values()))), HOURLY)


def test_a_name_that_looks_like_a_pattern_is_a_name(write):
    write({"load [1].csv": FRAME.to_csv(), "run [2]/day1.csv": FRAME.to_csv()})
    assert_array_equal(hourly(read_traffic("load [1].csv")), HOURLY)
    assert_array_equal(hourly(read_traffic("run [2]/day*")), HOURLY)


def test_a_workbook_gives_its_visible_sheets_with_their_date_cells(write):
    sheets = {name: [["Traffic"], [], *([None, *row] for row in cells(day))] for name, day in DAYS.items()}
    write({"load.xlsx": workbook({"Read me": [["Made up"]], **sheets, "old": cells(FRAME)}, hidden=["old"])})
    assert_array_equal(hourly(read_traffic("load.xlsx")), HOURLY)
    assert_array_equal(hourly(read_traffic("load.xlsx/day2")), HOURLY[24:48])
    assert_array_equal(hourly(read_traffic("load.xlsx/old")), HOURLY)


@pytest.mark.parametrize("clock", [time, lambda hour: timedelta(hours=hour)])
def test_a_workbook_may_keep_dates_and_clock_times_apart(write, clock):
    rows = [[moment.date(), clock(moment.hour), *loads] for moment, loads in zip(TIMES, HOURLY.tolist(), strict=True)]
    write({"load.xlsx": workbook({"load": [["Date", "Time", 'The "A"', "two\nlines"], *rows]})})
    demand = read_traffic("load.xlsx")
    assert demand.labels == ('The "A"', "two lines")
    assert_array_equal(hourly(demand), HOURLY)


def test_parquet_reads_like_its_dataframe(write):
    long = FRAME.melt("time", var_name="station").astype({"station": "category"})
    indexed = FRAME.set_index("time").rename_axis(None).tz_localize("Asia/Tokyo")
    for frame in FRAME, FRAME.sample(frac=1, random_state=0), indexed, long, long.set_index(["station", "time"]):
        write({"load.zip": zipped({"load.parquet": frame.to_parquet()})})
        assert_array_equal(hourly(read_traffic("load.zip")), HOURLY)


def test_partitions_keep_their_column():
    bids = pd.DataFrame(
        {"episode": [1, 2, 2], "station": ["a", "b", "a"], "vms": 1, "bid": [1, 2, 3], "end": [4, None, 2]}
    )
    bids.to_parquet("bids", partition_cols=["episode"])
    assert read_bids("bids").to_json() == read_bids(bids).to_json()


def test_bids_and_positions_come_in_several_files(write):
    write({"1.csv": "station,vms,bid\na,1,0.5\n", "2.csv": "Bid;Station;VMs;end\n2.5;b;3;4\n", "3.csv": "1;c;2\n"})
    write({"all.txt": "station,vms,bid,end\na,1,0.5,\nb,3,2.5,4\nc,2,1,\n"})
    assert read_bids("?.csv").to_json() == read_bids("all.txt").to_json()
    write(
        {
            "sites.xlsx": workbook(
                {"north": [["site", "x", "y"], [7, 0, 1.5]], "south": [["Y", "X", "Site"], [2, 3, "b"]]}
            )
        }
    )
    assert read_positions("sites.xlsx") == {"7": (0, 1.5), "b": (3, 2)}


def test_one_file_settles_dates_and_decimals_for_all(write):
    files = {}
    for day, load in (11, "1,250"), (12, "2,500"), (13, "3,5"):
        files[f"{day}.csv"] = "time;a;b\n" + "".join(f"{day}/03/2024 {hour}:00;{load};1\n" for hour in range(24))
    names = write(files)
    assert hourly(read_traffic(names))[::24, 0].tolist() == [1.25, 2.5, 3.5]
    with pytest.raises(ValueError, match="line 2 of 11.csv, column 'time': .* dayfirst="):
        read_traffic(names[:2])


PIECES = {
    "columns in another order": [FRAME[:30], FRAME[30:][["b", "time", "a"]]],
    "a station that comes later": [FRAME[:20], FRAME[20:].assign(c=7.5)],
    "a file for each station": [FRAME[["time", "a"]], FRAME[["time", "b"]]],
    "an overlap": [FRAME[:40], FRAME[30:].assign(a=1.5)],
    "a gap": [FRAME[:20], FRAME[:0], FRAME[50:]],
    "long": [FRAME.melt("time", var_name="station")[start : start + 50] for start in (100, 0, 50)],
}


@pytest.mark.parametrize("case", PIECES)
def test_several_files_are_their_concatenation(write, case):
    names = write({f"{index}.csv": piece.to_csv(index=False) for index, piece in enumerate(PIECES[case])})
    write({"all.csv": pd.concat(PIECES[case]).to_csv(index=False)})
    options = {"gaps": "interpolate", "duplicates": "mean"}
    assert read_traffic(names, **options).to_json() == read_traffic("all.csv", **options).to_json()


def test_a_blank_row_at_the_end_of_a_file_is_still_a_gap(write):
    short_day = UNTIMED["day1.csv"].rsplit("\n", 2)[0] + "\n,\n"
    with pytest.raises(ValueError, match="a gap.* day 1 23:00"):
        read_traffic(write(UNTIMED | {"day1.csv": short_day}), minutes=60)


GOOD = "station,vms,bid\na,1,1\nb,1,1\n"


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"2.csv": "station,vms,bid\n\na,1,x\n"}, "line 3 of 2.csv, column 'bid': 'x' is not a number"),
        ({"2.csv": "station,vms,bid\na,1,1,1\n"}, "2.csv, line 2: 4 fields"),
        (
            {"2.csv": GOOD + "Total,2,2\n", "3.csv": GOOD},
            "line 4 of 2.csv, column 'station': 'Total' looks like a row of totals",
        ),
        ({"2.csv": "station,vms,bid (cents)\na,1,1\n"}, "2.csv has the column.* 'bid .cents.' where 1.csv has 'bid'"),
        ({"2.csv": "lat,lon\n1.5,2.5\n"}, "2.csv has the column.* belong together"),
        ({"2.zip": zipped({"b.csv": GOOD + "c,-1,1"})}, "line 4 of 2.zip/b.csv, column 'vms'"),
        ({"2.zip": zipped({"b.csv": GOOD})[:-30]}, "2.zip cannot be read"),
        ({"2.xlsx": workbook({"May": [[], ["station", "vms", "bid"], ["a", 1.5, 1]]})}, "row 3 of 2.xlsx/May, column"),
        ({"2.xlsx": zipped({"xl/workbook.xml": "<"})}, "2.xlsx cannot be read"),
        ({"2.parquet": b"PAR1 and no more"}, "2.parquet cannot be read"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_error_names_the_file(write, files, message):
    with pytest.raises(ValueError, match=message):
        read_bids(write({"1.csv": GOOD} | files))


def test_a_duplicate_names_both_files(write):
    names = write({"may/load.csv": FRAME[:30].to_csv(), "june/load.csv": FRAME[29:].to_csv()})
    with pytest.raises(ValueError, match="line 2 of june/load.csv: a duplicate of line 31 of may/load.csv"):
        read_traffic(names)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("*.tsv", r"\*.tsv: no such file"),
        ("bids.zip/c.csv", "bids.zip has no 'c.csv': it has 'b.csv'"),
        ("1.csv/sheet", "no such file"),
        (["1.csv", "*.csv"], "1.csv is given twice"),
        ([], "empty list"),
    ],
)
def test_a_source_that_names_nothing_or_too_much_is_refused(write, source, message):
    write({"1.csv": GOOD, "bids.zip": zipped({"b.csv": GOOD})})
    with pytest.raises((ValueError, FileNotFoundError), match=message):
        read_bids(source)


@pytest.mark.parametrize(
    ("package", "content"), [("pyarrow", b"PAR1"), ("python_calamine", workbook({}))], ids=["p", "x"]
)
def test_a_missing_library_names_the_extra(write, monkeypatch, package, content):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ModuleNotFoundError, match=f"{package} is missing; it comes with the files extra"):
        read_bids(write({"bids": content}))
