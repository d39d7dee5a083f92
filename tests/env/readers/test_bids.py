import gzip
import json
import subprocess
import sys

import gymnasium as gym
import pandas as pd
import pytest

from vmshare_env import read_bids
from vmshare_env.kernel.state import FOREVER

CLEAN = "station,vms,bid,start,end\ns10,2,0.9,0,10\ns10,1,1250.5,2,\ns2,3,0.25,0,8\nCafé,0,,,\n"
USERS = [[("s10", 1, 1250.5, 2, FOREVER), ("s10", 2, 0.9, 0, 10), ("s2", 3, 0.25, 0, 8)]]
HEADER, *ROWS = CLEAN.splitlines()
SEMICOLONS = CLEAN.replace(",", ";")


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "bids.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_bids(path, **options)

    return read


def users(demand):
    tables = demand.to_json()["tables"]
    return [[(demand.labels[k], *rest) for k, *rest in zip(*table.values(), strict=True)] for table in tables]


FORMS = {
    "clean": CLEAN,
    "semicolons": SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "spaces after commas": CLEAN.replace(",", ", "),
    "decimal commas": SEMICOLONS.replace(".", ","),
    "quoted decimal commas": CLEAN.replace("0.9", '"0,9"').replace("1250.5", '"1250,5"').replace("0.25", '"0,25"'),
    "thousands commas": CLEAN.replace("1250.5", '"1,250.5"'),
    "thousands points": SEMICOLONS.replace(".", ",").replace("1250", "1.250"),
    "currency": CLEAN.replace("0.9", "$0.9").replace("0.25", "$ 0.25"),
    "currency after": SEMICOLONS.replace(".", ",").replace("0,9", "0,9 €"),
    "full-width digits": CLEAN.replace("0.9", "０．９"),
    "dashes under the header": CLEAN.replace(HEADER, f"{HEADER}\n,-,-,-,-"),
    "BOM": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "separate accents": CLEAN.replace("é", "e\u0301"),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "quotes": "\n".join('"' + line.replace(",", '","') + '"' for line in CLEAN.splitlines()),
    "header spelling": CLEAN.replace(HEADER, "Station ID,VMs,Bid (€), START ,End"),
    "column order": "\n".join(",".join(line.split(",")[::-1]) for line in CLEAN.splitlines()),
    "extra column": CLEAN.replace("\n", ",a; b\n"),
    "pandas index": "\n".join([f",{HEADER}", *(f"{i},{row}" for i, row in enumerate(ROWS))]),
    "titles": "Bids March 2024\nStation:,all\n\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,,,\n"),
    "row order": "\n".join([HEADER, *ROWS[::-1]]),
    "gzip": gzip.compress(CLEAN.encode("utf-16"), mtime=0),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_users(read, form):
    demand = read(FORMS[form])
    assert demand.labels == ("Café", "s2", "s10")
    assert users(demand) == USERS
    assert (demand.horizon, demand.max_bid) == (10, 1250.5)


@pytest.mark.parametrize("encoding", ["utf-16-be", "utf-16-le"])
def test_utf16_with_no_byte_order_mark_needs_its_name(read, encoding):
    with pytest.raises(ValueError, match="UTF-16 with no byte-order mark .encoding="):
        read(CLEAN.encode(encoding))
    assert users(read(CLEAN.encode(encoding), encoding=encoding)) == USERS


def test_any_other_encoding_is_named(read):
    content = CLEAN.replace("Café", "北站").encode("gbk")
    assert read(content, encoding="gbk").labels == ("s2", "s10", "北站")
    with pytest.raises(ValueError, match="bids.csv is not in utf-8: set encoding="):
        read(content, encoding="utf-8")
    with pytest.raises(ValueError, match="encoding must be"):
        read(content, encoding="chinese please")


def test_a_dataframe_stands_for_a_file(read, tmp_path):
    read(CLEAN)
    frame = pd.read_csv(tmp_path / "bids.csv")
    for form in frame, frame[::-1], frame.set_index("station"), frame.convert_dtypes():
        assert users(read_bids(form)) == USERS
    with pytest.raises(ValueError, match="the DataFrame, row 0, column 'bid': '-0.9'"):
        read_bids(frame.assign(bid=-frame.bid))


def test_labels_stay_text(read):
    labels = ["007", "7", "<b>", "=1+1", "NA", "nan"]
    assert read("station,vms,bid\n" + "".join(f"{label},1,1\n" for label in labels)).labels == tuple(labels)


def test_episodes_are_split_in_natural_order(read):
    demand = read("episode,station,vms,bid\n10,a,1,3\n9,a,1,2\n1,a,1,1\n,b,0,\n")
    assert [table[0][2] for table in users(demand)] == [1, 2, 3]
    assert "3 episodes, in order: 1 to train, 1 to tune, 1 to test" in demand.notes


def test_notes_say_what_was_read_and_nothing_is_printed(read, capsys):
    notes = read("Title\nstation,vms,bid,colour\na,1,€2,0\nb,1,€3,0\n").notes
    assert notes[:4] == (
        "bids.csv: bids; 2 rows, 2 stations, 2 users, present throughout",
        "skipped 1 row(s) above the table",
        "ignored the column(s) 'colour'",
        "money is in €",
    )
    assert capsys.readouterr() == ("", "")


def test_the_environment_auctions_the_bids(read):
    demand = read("station,vms,bid\na,1,0.9\na,2,0.5\na,3,0.2\nb,0,\n")
    env = gym.make("VMShare-v0", demand=json.loads(json.dumps(demand.to_json())), vms=4)
    env.reset(seed=0, options={"placement": [4, 0]})
    assert env.step(0)[1] == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("content", "decimal", "bid"), [('a,1,"1,234"', ".", 1234), ('a,1,"1,234"', ",", 1.234), ("a,1,1.234", None, 1.234)]
)
def test_decimal_settles_an_ambiguous_number(read, content, decimal, bid):
    assert read(f"station,vms,bid\nb,0,\n{content}", decimal=decimal).max_bid == bid


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("b,1,-2", "line 7, column 'bid': '-2' is not a bid"),
        ("b,1,NaN", "line 7, column 'bid': 'NaN'"),
        ("b,1,", "line 7, column 'bid': an empty cell"),
        ("b,1,1_0", "line 7, column 'bid': '1_0' is not a number"),
        ("b,1.5,1", "line 7, column 'vms': '1.5' is not a whole number"),
        ("b,1,1,5,3", "line 7, column 'end': '3' is before"),
        (",1,1", "line 7, column 'station': an empty cell"),
        ('b,1,"1,234"', "line 7, column 'bid': '1,234' may have .* decimal='.'"),
        ('b,1,0.5\nc,1,"0,5"', "line 8, column 'bid': '0,5' is not a number with decimal='.'"),
        ("b,1,$1\nc,1,€1", "line 8, column 'bid': '€1' is not in"),
        ("b,1,0,5,0,9", "line 7: 6 fields"),
        ('"b,1,1\nc,1,1', "line 7: .* quotes"),
        ("Total,1,1", "line 7, column 'station': 'Total' looks like a row of totals"),
    ],
)
def test_an_error_names_the_real_line(read, row, message):
    with pytest.raises(ValueError, match=f"^bids.csv, {message}[^\n]*$"):
        read(f'Title\n\n{HEADER}\n"two\nlines",1,1\n\n{row}\n')


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("station,vms,bid\n", "no rows"),
        ("station,vms,price\na,1,1\n", "no column for 'bid': its columns are 'station', 'vms', 'price'"),
        ("station,vms,bid,Bid\na,1,1,2\n", "several columns called 'bid'"),
        ("station;vms;bid\na;1;1.250\nb;1;2\n", "set decimal="),
        ("station,vms,bid\na,0,\nb,0,\n", "no users"),
        ("station,vms,bid\na,1,1\n", "stations must be"),
        (b"PK\x03\x04", "save it as CSV"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], "incomplete gzip"),
    ],
)
def test_a_bad_file_is_refused(read, content, message):
    with pytest.raises(ValueError, match=f"^bids.csv.*{message}"):
        read(content)


def test_a_source_must_be_a_file_or_a_dataframe(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent.csv"):
        read_bids(str(tmp_path / "absent.csv"))
    with pytest.raises(OSError, match="holds no table"):
        read_bids(tmp_path)
    with pytest.raises(ValueError, match="a path or a DataFrame"):
        read_bids(3)


def test_a_file_over_the_limit_is_refused_and_so_is_what_unpacks_to_too_much(read, monkeypatch):
    content = (CLEAN + "a,1,1\n" * 200).encode()
    monkeypatch.setattr("vmshare_env.readers.sources.MAX_FILE_BYTES", 1000)
    monkeypatch.setattr("vmshare_env.checks.MAX_BYTES", 10_000)
    for packed in content, gzip.compress(content):
        with pytest.raises(ValueError, match="over the limit"):
            read(packed)


def test_importing_the_readers_loads_no_parser():
    check = "import sys, vmshare_env; assert not {'pandas', 'bs4', 'pyarrow', 'python_calamine'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True)
