"""What workbooks, Parquet files and DataFrames can hold beyond text, and files that hold no table."""

import gzip
import io
import pickle
import zipfile
from datetime import date, time, timedelta
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904, CALENDAR_WINDOWS_1900

from vmshare_env import read_bids, read_positions, read_sessions, read_traffic

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TIMES = pd.date_range("2024-03-11 05:00", periods=96, freq="h")
EPOCHS = pd.RangeIndex(1710133200, 1710133200 + 96 * 3600, 3600)
LOAD = pd.DataFrame({"a": np.arange(96) + 0.5, "b": 2.0}, TIMES)
BIDS = [["station", "vms", "bid", "end", "remark"], ["N", 2, 0.9, 10, "x"], ["N", 1, 0.5, 40, "y"], ["S", 1, 1, 5, "z"]]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(rows, change=lambda sheet: None, **cells):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cell, value in cells.items():
        book.active[cell] = value
    change(book.active)
    book.save("book.xlsx")
    return "book.xlsx"


def rewritten(path, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    assert any(old in text for text in parts.values())
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in parts.items():
            archive.writestr(name, text.replace(old, new))
    return path


def plain_bids():
    return read_bids(pd.DataFrame(BIDS[1:], columns=BIDS[0])).to_json()


@pytest.mark.parametrize("cell", ["A2", "D3", "D1", "A5"])
@pytest.mark.parametrize(("value", "problem"), [("#DIV/0!", "#DIV/0!"), ("=1+9", "a formula that was never")])
def test_a_cell_with_no_value_is_refused(cell, value, problem):
    with pytest.raises(ValueError, match=f"cell {cell} holds {problem}"):
        read_bids(saved(BIDS, **{cell: value}))


def test_an_error_in_an_unused_column_does_no_harm():
    assert read_bids(saved(BIDS, E2="#REF!")).to_json() == plain_bids()


def test_a_formula_gives_its_stored_value_unless_that_is_a_placeholder():
    def stored(value):
        return rewritten(saved(BIDS, D2=12345), "<v>12345</v>", f"<f>1+9</f><v>{value}</v>")

    assert read_bids(stored(10)).to_json() == plain_bids()
    with pytest.raises(ValueError, match="cell D2 holds a formula"):
        read_bids(stored(0))


def test_cells_merged_down_a_column_share_their_value():
    def merge(sheet):
        sheet.merge_cells("A1:E1")
        sheet.merge_cells("A3:A4")

    assert read_bids(saved([["Bids"], *BIDS], merge)).to_json() == plain_bids()


def test_cells_merged_across_the_columns_that_are_read_are_refused():
    with pytest.raises(ValueError, match="cell C2 is merged across"):
        read_bids(saved(BIDS, lambda sheet: sheet.merge_cells("C2:D2")))
    assert read_bids(saved(BIDS, lambda sheet: sheet.merge_cells("D2:E2"))).to_json() == plain_bids()


def test_hidden_rows_and_columns_are_read_and_not_available_is_blank():
    def hide(sheet):
        sheet.row_dimensions.group(3, hidden=True)
        sheet.column_dimensions.group("D", hidden=True)

    assert read_bids(saved(BIDS, hide)).to_json() == plain_bids()
    assert read_bids(saved(BIDS, D3="#N/A")).to_json() == read_bids(saved(BIDS, D3=None)).to_json() != plain_bids()


def test_a_blank_is_refused_where_errors_cannot_be_seen(monkeypatch):
    monkeypatch.setattr("vmshare_env.readers.workbooks._markup", lambda content, sheet: (None, None))
    assert read_bids(saved(BIDS, E2=None)).to_json() == plain_bids()
    with pytest.raises(ValueError, match="cell D3 is blank or an error.*save as xlsx"):
        read_bids(saved(BIDS, D3=None))


@pytest.mark.parametrize("calendar", [CALENDAR_WINDOWS_1900, CALENDAR_MAC_1904])
def test_clocks_run_on_past_midnight(calendar):
    def as_clocks(sheet):
        sheet.parent.epoch = calendar
        for cell in sheet["D"]:
            cell.number_format = "h:mm"

    ends = {11: 24, 13: 25.5, 15: 35, 17: 12}
    rows = [[f"s{day}", date(2024, 3, day), time(9), hours / 24] for day, hours in ends.items()]
    start = pd.to_datetime([f"2024-03-{day} 09:00" for day in ends])
    end = start + pd.to_timedelta([hours - 9 for hours in ends.values()], "h")
    expected = read_sessions(
        pd.DataFrame({"station": [row[0] for row in rows], "start": start, "end": end}), user_column=0
    )
    demand = read_sessions(saved([["station", "date", "start", "end"], *rows], as_clocks), user_column=0)
    assert demand.to_json() == expected.to_json()


def ods(second_end):
    def cells(*values):
        return "".join(f'<table:table-cell office:value-type="string" office:string-value="{v}"/>' for v in values)

    merged = cells("N").replace("/>", ' table:number-rows-spanned="2"/>')
    rows = cells(*BIDS[0][:4]), merged + cells(2, 0.9, 10), "<table:covered-table-cell/>" + cells(1, 0.5) + second_end
    table = "".join(f"<table:table-row>{row}</table:table-row>" for row in (*rows, cells(*BIDS[3][:4])))
    with zipfile.ZipFile("book.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f'<a xmlns:table="t" xmlns:office="o"><table:table table:name="S">{table}</table:table></a>',
        )
    return "book.ods"


def test_ods_has_merged_cells_and_errors_too():
    assert read_bids(ods('<table:table-cell office:value-type="float" office:value="40"/>')).to_json() == plain_bids()
    error = '<table:table-cell table:formula="of:=1/0" office:value-type="string" office:string-value="">'
    with pytest.raises(ValueError, match="cell D3 holds #DIV/0!"):
        read_bids(ods(f"{error}<p>#DIV/0!</p></table:table-cell>"))
    with pytest.raises(ValueError, match="cell D3 holds a formula"):
        read_bids(ods('<table:table-cell table:formula="of:=1+9"/>'))


@pytest.mark.filterwarnings("error::DeprecationWarning")
def test_an_ods_with_nothing_merged_is_read():
    path = ods('<table:table-cell office:value-type="float" office:value="40"/>')
    rewritten(path, ' table:number-rows-spanned="2"', "")
    station = '<table:table-cell office:value-type="string" office:string-value="N"/>'
    assert read_bids(rewritten(path, "<table:covered-table-cell/>", station)).to_json() == plain_bids()


FRAMES = {
    "a range of epochs": LOAD.set_axis(EPOCHS.rename("time")),
    "an unnamed range of epochs": LOAD.set_axis(EPOCHS),
    "unnamed epochs": LOAD.set_axis(EPOCHS)[::-1].sample(frac=1, random_state=0),
    "periods": LOAD.to_period("h"),
    "nanoseconds": LOAD.set_axis(TIMES.as_unit("ns") + pd.Timedelta(7, "ns")),
    "categories": LOAD.set_axis(pd.CategoricalIndex(TIMES)),
    "durations": LOAD.set_axis(pd.TimedeltaIndex(TIMES - TIMES[0].normalize(), name="time")),
    "levels": pd.concat({"load": LOAD.rename_axis("time")}, axis=1).reset_index(),
    "decimals": LOAD.assign(a=[Decimal(f"{load:.3f}") for load in LOAD.a], b=2),
}


@pytest.mark.parametrize("case", FRAMES)
def test_a_frame_and_its_parquet_file_keep_their_values(case):
    FRAMES[case].to_parquet("load.parquet")
    for source in FRAMES[case], "load.parquet":
        demand = read_traffic(source, timezone="UTC")
        assert demand.labels == ("a", "b")
        assert demand.to_json()["load"] == read_traffic(LOAD).to_json()["load"]


def test_int96_times_are_utc():
    table = pa.table({"time": TIMES.to_numpy(), "a": LOAD.a.to_numpy(), "b": LOAD.b.to_numpy()})
    pq.write_table(table, "load.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    expected = read_traffic(LOAD.set_axis(TIMES + timedelta(hours=9)))
    assert read_traffic("load.parquet", timezone="Asia/Tokyo").to_json()["load"] == expected.to_json()["load"]


@pytest.mark.parametrize(
    ("ids", "labels"),
    [
        (pd.RangeIndex(5, 9, 2), ["5", "7"]),
        (pd.Index([2**62 + 1, 2**62 + 2]), [str(2**62 + 1), str(2**62 + 2)]),
        (pd.Index([b"\xfe", b"\xff"]), ["\\xfe", "\\xff"]),
    ],
)
def test_ids_stay_apart(ids, labels):
    sites = pd.DataFrame({"x": [0, 1], "y": 0}, ids.rename("station"))
    sites.to_parquet("sites.parquet")
    assert list(read_positions(sites)) == list(read_positions("sites.parquet")) == labels


def test_a_range_index_that_no_longer_fits_is_refused():
    sites = pa.Table.from_pandas(pd.DataFrame({"x": [0, 1, 2], "y": 0}, pd.RangeIndex(1, 4, name="station")))
    pq.write_table(sites.slice(1), "sites.parquet")
    with pytest.raises(ValueError, match="lost its index 'station'"):
        read_positions("sites.parquet")


def npy():
    stream = io.BytesIO()
    np.save(stream, np.ones(3))
    return stream.getvalue()


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (b'<?xml version="1.0"?>\n<gpx/>', "XML"),
        (gzip.compress(b'\n<fcd-export>\n <timestep time="0"/>\n</fcd-export>', mtime=0), "XML"),
        ('<kml xmlns="k">\n</kml>'.encode("utf-16"), "XML"),
        (b"<!DOCTYPE html>\n<html>", "XML or HTML"),
        (b'[{"x": 1, "y": 2}]', "JSON"),
        (b'{"x": 1, "y": 2}\n{"x": 1, "y": 2}\n', "JSON"),
        (b'{\n "x": [1, 2]\n}', "JSON"),
        (pickle.dumps([1]), "binary"),
        (b"SQLite format 3\0", "binary"),
        (npy(), "binary"),
        (bytes(range(1, 128)), "binary"),
    ],
)
def test_what_is_no_table_is_refused_by_name(tmp_path, content, kind):
    (tmp_path / "data.csv").write_bytes(content)
    with pytest.raises(ValueError, match=f"data.csv is no text table, but {kind}"):
        read_sessions("data.csv")


@pytest.mark.parametrize("top", ['{"unit": "km"}\nsite,x,y', "<site>,<x>,<y>", "[1] Sites\nsite,x,y"])
def test_brackets_alone_make_no_markup(tmp_path, top):
    (tmp_path / "sites.csv").write_text(f"{top}\na,1,2\nb,3,4\n")
    assert read_positions("sites.csv") == {"a": (1, 2), "b": (3, 4)}
