"""No shared file names a folder of the user's machine."""

from pathlib import Path

import pytest

from vmshare_train import audit, compare, size
from vmshare_train.store.files import shareable

RULE = "def stay(observation):\n    return 0\n"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    folder = tmp_path / "Acme's clients" / "acme"
    for part in "one", "two":
        (folder / part).mkdir(parents=True)
        (folder / part / "rule.py").write_text(RULE)
    (folder / "bids.csv").write_text("station,vms,bid\nnorth,2,0.9\nsouth,3,0.6\n")
    (folder / "observed.csv").write_text("bid\n0.2\n0.5\n0.9\n")
    return folder


def files_that_name_it(out):
    paths = list(Path(out).rglob("*"))
    assert paths
    return [path.name for path in paths if path.is_file() and b"acme" in (path.read_bytes() + bytes(path)).lower()]


def test_paths_are_cut_and_other_slashes_kept(folder):
    assert shareable(f'File "{folder}/gone/rule.py", line 3, or {folder}.') == 'File "rule.py", line 3, or acme.'
    assert shareable({f"{folder}/one/rule.py": 1, f"{folder}/two/rule.py": 2}) == {"rule.py": 1, "2/rule.py": 2}
    kept = ["timezone=Europe/Rome", "%d/%m/%Y", "tcp://host:8786/a/b", "/site/a/3", "a / b / c", "lab/expert-v0", "/"]
    assert shareable(kept) == shareable(kept, arguments=True) == kept
    inside = folder.relative_to(Path.cwd())
    words = [f"--bids={inside}/*.csv", f"mine={folder}/one/rule.py:stay", f"x={inside}/a.csv,./{inside}/b.csv"]
    assert shareable(words, arguments=True) == ["--bids=*.csv", "mine=rule.py:stay", "x=a.csv,b.csv"]


@pytest.mark.parametrize(
    "command",
    [
        "compare --steps 0 --episodes 10 --bids {}/bids.csv --policy {}/one/rule.py:stay",
        "train --network mlp --steps 16 --hyper n_envs=2 --hyper n_steps=8 --set demand.bids={}/observed.csv",
        "benchmark --steps 0 --episodes 10 --workers 1 --bids {}/bids.csv --policy {}/one/rule.py:stay",
        "record --episodes 1 --bids {}/bids.csv --agent {}/one/rule.py:stay",
    ],
)
def test_a_command_stores_no_folder(vmshare, folder, command):
    status, _, err = vmshare(*(word.format(folder) for word in command.split()), "--set", "horizon=3", "--out", "out")
    assert status == 0, err
    assert files_that_name_it("out") == []


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_call_stores_no_folder(folder):
    one, two = (f"{folder / part}/rule.py:stay" for part in ("one", "two"))
    shared = {"horizon": 3, "vms": 3, "quiet": True, "demand": {"bids": folder / "observed.csv"}}
    compare("VMShare-v0", {one: one, two: two}, episodes=10, out="out/compare", **shared)
    audit("VMShare-v0", one, bidders=2, out="out/audit", **shared)
    size("VMShare-v0", agent=one, vm_cost=0.1, episodes=10, max_vms=3, out="out/size", **shared | {"vms": None})
    assert files_that_name_it("out") == []
    assert "2/rule.py:stay" in Path("out/compare/episodes.csv").read_text()
