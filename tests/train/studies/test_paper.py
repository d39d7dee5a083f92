import csv
import subprocess
import sys
from pathlib import Path

import pytest
from PIL import Image

from vmshare_train import paper


def test_the_figures_need_no_torch_and_repeat_for_a_seed(vmshare):
    command = [sys.executable, "-X", "importtime", "-m", "vmshare_train", "paper", "--markets", "6", "--out", "a"]
    imported = subprocess.run(command, check=True, capture_output=True, text=True).stderr.split()
    assert "matplotlib" in imported
    assert "torch" not in imported
    with pytest.warns(UserWarning, match="6 markets are too few"):
        numbers = paper(markets=6, out="b", quiet=True)
    assert {f"{stem}.csv" for stem in numbers} == {table.name for table in Path("b").glob("*.csv")}
    assert vmshare("paper", "--markets", 6, "--out", "b")[0] == 2
    assert [len(list(Path("a").glob(f"*.{kind}"))) for kind in ("png", "pdf", "csv")] == [5, 5, 6]
    for table in Path("a").glob("*.csv"):
        assert table.read_text() == Path("b", table.name).read_text()
    assert Image.open("a/uniform_price.png").width == 3.5 * 300
    assert Path("a/index.html").read_text().count("<img") == 5
    assert "6 markets are too few" in Path("a/index.html").read_text()

    rows = list(csv.DictReader(Path("a/uniform_price.csv").read_text().splitlines()))
    assert [float(row["value"]) for row in rows] == [row["value"] for row in numbers["uniform_price"]]
    revenue = {(row["method"], float(row["price"])): float(row["value"]) for row in rows}
    assert revenue["Optimum", 0.5] > revenue["MAP + OPA", 0.5] > revenue["Coop. + uniform", 0.5]
    assert revenue["Coop. + uniform", 0.5] > revenue["Non-coop. + uniform", 0.5] > revenue["Coop. + uniform", 1] == 0


@pytest.mark.parametrize("arguments", [{"markets": 1}, {"markets": 2.5}, {"seed": -1}])
def test_a_bad_argument_is_refused_before_any_work(tmp_path, arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        paper(out=tmp_path / "out", **arguments)
    assert not list(tmp_path.iterdir())
