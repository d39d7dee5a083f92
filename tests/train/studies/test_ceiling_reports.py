import json
from functools import partial
from pathlib import Path

import pytest

from vmshare_env import Scenario
from vmshare_train import ceiling, compare
from vmshare_train.evaluate.results import SHIPPED, are_apart, shipped_ceiling

each_shipped_id = pytest.mark.parametrize("env_id", [f"VMShare{name}-v0" for name in ("", "PUFF", "Dynamic", "Road")])


@each_shipped_id
def test_an_id_has_the_ceiling_that_its_command_made(env_id):
    stored = json.loads((SHIPPED / f"{env_id}.json").read_text())
    found = shipped_ceiling(Scenario(env_id))
    assert found["command"].split()[:3] == ["vmshare", "ceiling", env_id]
    assert 0.9 < found["greedy"] <= found["value"] == stored["value"] <= 1
    assert found["value"] == pytest.approx((found["low"] + found["high"]) / 2)


@each_shipped_id
def test_a_shipped_ceiling_lies_between_an_online_score_and_a_quick_looser_ceiling(env_id):
    quick = ceiling(env_id, updates=200, episodes=6, redraws=8, test_episodes=40, quiet=True)
    shipped = shipped_ceiling(Scenario(env_id))
    assert quick.greedy.value <= shipped["high"]
    assert shipped["low"] <= quick.high


@each_shipped_id
def test_a_shipped_ceiling_is_the_one_in_the_manual(env_id):
    shipped = shipped_ceiling(Scenario(env_id))
    figure = "1" if shipped["low"] == 1 else "{value:.4f} [{low:.4f}, {high:.4f}]".format(**shipped)
    manual = (Path(__file__).parents[3] / "docs" / "results.md").read_text(encoding="utf-8")
    assert f"| {figure} | {shipped['greedy']:.4f} |" in manual


def test_a_ceiling_holds_for_agents_that_see_less_but_in_no_other_market():
    dynamic = shipped_ceiling(Scenario("VMShareDynamic-v0"))
    assert shipped_ceiling(Scenario("VMShareBlind-v0", actions="pair")) == dynamic
    assert shipped_ceiling(Scenario("VMShareDynamic-v0", vms=20, demand={"stay": 10})) == dynamic
    changes = {"vms": 19}, {"migration_cost": 1}, {"demand": {"stay": 11}}, {"start": "even"}, {"capacity": 9}
    for settings in *changes, {"horizon": 100}, {"auction": "puff"}, {"moves_per_auction": 2}:
        assert shipped_ceiling(Scenario("VMShareDynamic-v0", **settings)) is None
    assert shipped_ceiling(Scenario("VMShareCity-v0")) is None


def test_a_share_needs_ends_that_are_clearly_apart():
    found = {"value": 0.97, "low": 0.969, "high": 0.971}
    assert are_apart({"score": 0.9, "low": 0.895, "high": 0.905}, found)
    assert not are_apart({"score": 0.96, "low": 0.955, "high": 0.965}, found)


def test_a_report_gives_each_agents_share_of_the_way_to_the_ceiling(tmp_path):
    results = compare("VMSharePUFF-v0", {}, episodes=60, out=tmp_path, quiet=True)
    agents = {agent["name"]: agent for agent in results["agents"]}
    stay = agents["stay"]["score"]
    for agent in agents.values():
        expected = (agent["score"] - stay) / (results["ceiling"]["value"] - stay)
        assert agent["attainable_gain"]["value"] == pytest.approx(expected)
    # Staying put varies widely by episode, but above and below the line alike.
    assert agents["planner"]["attainable_gain"]["high"] - agents["planner"]["attainable_gain"]["low"] < 0.03
    for name in "report.html", "results.md":
        text = (tmp_path / name).read_text()
        assert "Share of the attainable gain" in text
        assert text.count("may pass it by chance") == 1


def test_the_command_writes_its_figures_and_keeps_them(vmshare, monkeypatch):
    monkeypatch.setattr("vmshare_train.ceiling", partial(ceiling, updates=5, redraws=4, test_episodes=10))
    arguments = "ceiling", "VMSharePUFF-v0", "--vms", 3, "--set", "horizon=3", "--episodes", 3, "--out", "found.json"
    Path("found.json").write_text("earlier")
    assert vmshare(*arguments)[0] == 2
    assert Path("found.json").read_text() == "earlier"
    status, printed, errors = vmshare(*arguments, "--overwrite")
    assert status == 0, errors
    stored = json.loads(Path("found.json").read_text())
    assert stored["format"] == 1
    assert stored["scenario"]["settings"]["vms"] == 3
    assert f"{stored['value']:.4f}" in printed
    assert "every bid" in printed


@pytest.mark.parametrize(
    ("arguments", "reason"), [(["--traffic", "a.csv"], "no law"), (["VMShareCity-v0"], "too large")]
)
def test_the_command_refuses_in_one_line(vmshare, arguments, reason):
    status, _, errors = vmshare("ceiling", *arguments)
    assert status == 2
    assert reason in errors
