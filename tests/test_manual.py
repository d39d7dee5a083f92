"""Every example and every Python block of the manual runs, and prints what its comments promise."""

import importlib
import json
import re
from pathlib import Path

import pytest

from vmshare_env import Scenario
from vmshare_train import score

pytestmark = pytest.mark.usefixtures("short_tuning")

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]


def run(source, name):
    """Run it as a script, but train for 20,000 steps where it asks for hundreds of thousands."""
    source = re.sub(r"(learn\(|STEPS = )\d{3}_000\b", r"\g<1>20_000", source)
    exec(compile(source, name, "exec"), {"__name__": "__main__"})


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [page for page in PAGES if python_blocks(page)], ids=lambda page: page.name)
def test_the_python_blocks_of_a_page(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    source = "\n".join(python_blocks(page))
    run(source, page.name)
    printed = capsys.readouterr().out
    for promised in re.findall(r"^print\(.*\)  # (.*)$", source, re.MULTILINE):
        assert promised in printed.splitlines()


@pytest.mark.parametrize(
    ("example", "expected"),
    [
        ("plain_sb3", r"\n ppo +0\.[6-9]"),
        ("torch_ppo", r"score 0\.(8[5-9]|9)"),
        ("custom_demand", r"\n planner +0\.9"),
        ("custom_reward", r"\n calm +0\.[5-9]"),
        ("own_policy", r"\n follow-demand +0\.[7-9]"),
        ("own_agent", r"\n follow-demand +0\.[89]"),
        ("own_metric", r"energy +latency +fairness_now"),
        ("own_auction", r"\n planner +0\.9"),
        ("network_graph", r"\n cmap-tuned +0\.[89]"),
        ("multi_agent", r"cMAP earned \d{3}\.\d"),
    ],
)
def test_an_example(example, expected, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    script = ROOT / "examples" / f"{example}.py"
    run(script.read_text(), script.name)
    assert re.search(expected, capsys.readouterr().out)


def test_no_example_is_left_out():
    tested = {example for example, _ in test_an_example.pytestmark[0].args[1]}
    assert tested | {"rollout"} == {path.stem for path in (ROOT / "examples").glob("*.py")}


def test_the_rollout_example_beats_its_baseline():
    market = Scenario("VMShareRoad-v0", horizon=20)
    rollout, greedy = (score(market, agent, episodes=10) for agent in (f"{ROOT}/examples/rollout.py:Rollout", "greedy"))
    assert rollout.value > greedy.value + 0.02


@pytest.mark.parametrize("name", ["tutorial", "paper-notebook"])
def test_a_notebook_is_stored_without_outputs(name):
    """`make docs` runs it, and shows what it prints today."""
    cells = json.loads((ROOT / "docs" / f"{name}.ipynb").read_text())["cells"]
    assert [cell["id"] for cell in cells if cell.get("outputs") or cell.get("execution_count")] == []


@pytest.mark.parametrize("package", ["vmshare_env", "vmshare_baselines", "vmshare_train"])
def test_every_export_is_in_the_manual(package):
    manual = "".join(page.read_text() for page in PAGES)
    assert [
        name for name in importlib.import_module(package).__all__ if not re.search(rf"[`= ]{name}[`(]", manual)
    ] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_tests_exist(page):
    text, tests = page.read_text(), "".join(path.read_text() for path in (ROOT / "tests").rglob("*.py"))
    assert [link for link in re.findall(r"\]\((?!http)([^)#]+)", text) if not (page.parent / link).exists()] == []
    assert [name for name in re.findall(r"`(test_\w+)`", text) if f"def {name}" not in tests] == []
