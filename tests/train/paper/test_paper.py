import csv
import subprocess
import sys
from pathlib import Path

from PIL import Image


def test_the_figures_need_no_torch_and_repeat_for_a_seed(vmshare):
    command = [sys.executable, "-X", "importtime", "-m", "vmshare_train", "paper", "--markets", "6", "--out", "a"]
    imported = subprocess.run(command, check=True, capture_output=True, text=True).stderr.split()
    assert "matplotlib" in imported
    assert "torch" not in imported
    assert vmshare("paper", "--markets", 6, "--out", "b")[0] == 0
    assert vmshare("paper", "--markets", 6, "--out", "b")[0] == 2
    assert [len(list(Path("a").glob(f"*.{kind}"))) for kind in ("png", "pdf", "csv")] == [5, 5, 6]
    for table in Path("a").glob("*.csv"):
        assert table.read_text() == Path("b", table.name).read_text()
    assert Image.open("a/uniform_price.png").width == 3.5 * 300
    assert Path("a/index.html").read_text().count("<img") == 5

    rows = list(csv.DictReader(Path("a/uniform_price.csv").read_text().splitlines()))
    revenue = {(row["method"], float(row["price"])): float(row["value"]) for row in rows}
    assert revenue["Optimum", 0.5] > revenue["MAP + OPA", 0.5] > revenue["Coop. + uniform", 0.5]
    assert revenue["Coop. + uniform", 0.5] > revenue["Non-coop. + uniform", 0.5] > revenue["Coop. + uniform", 1] == 0
