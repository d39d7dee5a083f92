"""Suites, and training on other markets than those of the test."""

import hashlib
import json
from pathlib import Path

import pytest

from vmshare_baselines.protocol import Purpose
from vmshare_env import MixedMarkets, Scenario
from vmshare_env.family.ranges import distances
from vmshare_train import benchmark, suite
from vmshare_train.evaluate.evaluation_set import EvaluationSet
from vmshare_train.evaluate.suites import SUITES, Suite

DYNAMIC = "VMShareDynamic-v0"
COLUMNS = ["station", "vms", "bid", "start", "end"]
LEARNER = """
from pathlib import Path
from vmshare_env import Scenario

MARKETS = [Scenario(vms=3, horizon=2), Scenario(vms=4, horizon=3)]

def train(env, seed):
    with Path("trained.txt").open("a") as log:
        print(type(env).__name__, [(market.vms, market.split) for market in env.scenarios], file=log)
    env.step(0)
    return lambda observation: 0
"""


def tiny_markets():
    return {
        "a": Scenario(vms=5, horizon=3),
        "narrow": Scenario(demand={"users": [1, 2]}, vms=2, horizon=3),
        "b": Scenario(vms=6, horizon=3),
    }


@pytest.fixture(autouse=True)
def tiny_suite(monkeypatch, no_processes):
    """A held-out suite of three markets, whose jobs run in this process."""
    monkeypatch.setitem(SUITES, "tiny", Suite(tiny_markets, 3, {"b": 2}, seed=0, is_held_out=True))


def stay(env, seed):
    return lambda observation: 0


def rows(scenario):
    return {row["name"]: row for row in scenario["agents"]}


@pytest.mark.parametrize(("name", "expected"), [("core-v1", "fbc07c8e323f03c7"), ("transfer-v1", "88a3f65cf6ad9080")])
def test_a_suite_never_changes(name, expected):
    digest = hashlib.sha256()
    for market, scenario in suite(name).items():
        episode = next(Purpose.TEST.episodes(scenario, SUITES[name].seed, 1))
        users = sorted((*row[:2], round(row[2], 9), *row[3:]) for row in episode.users[COLUMNS].tolist())
        facts = [market, scenario.preset, scenario.json_settings(), SUITES[name].episodes_of(market), users]
        digest.update(json.dumps(facts, sort_keys=True).encode())
    assert digest.hexdigest()[:16] == expected


def test_the_second_half_of_the_transfer_suite_lies_outside_the_family():
    for name, scenario in list(suite("transfer-v1").items())[10:]:
        assert max(distances(scenario).values()) > 1.4 or "Each test episode has" in scenario.demand.caveat, name


def test_the_cache_tells_a_surges_test_episodes_from_its_tuning_episodes():
    base = {"kind": "fixed", "users": [2, 2]}
    usual = Scenario(demand=base, vms=4, horizon=4)
    surge = usual.replace(demand={"kind": "disrupted", "base": base, "factor": 9, "share_of_time": 1})

    def optimum(scenario, purpose):
        return EvaluationSet(scenario, 4, 0, purpose).optimal_returns().optimum.sum()

    assert optimum(surge, Purpose.TUNE) == optimum(usual, Purpose.TUNE)
    assert optimum(surge, Purpose.TEST) > optimum(usual, Purpose.TEST)


def test_a_learner_trains_once_on_a_mix_and_plays_the_suites_markets_of_its_shape(vmshare):
    Path("mine.py").write_text(LEARNER)
    command = ["benchmark", "--suite", "tiny", "--agent", "mine=mine.py:train", "--seeds", "1", "--out", "out"]
    status, out, _ = vmshare(*command, "--transfer-from", "mine.py:MARKETS")
    assert status == 0
    assert Path("trained.txt").read_text() == f"{MixedMarkets.__name__} [(3, 'train'), (4, 'train')]\n"
    results = json.loads(Path("out/results.json").read_text())
    assert results["suite"] == "tiny"
    for text in out, *(Path("out", name).read_text() for name in ("report.html", "results.md", "results.tex")):
        assert "the suite tiny" in text
    a, narrow, b = results["scenarios"]
    assert (a["episodes"], b["episodes"]) == (3, 2)
    for scenario in a, b:
        assert "mine" not in rows(scenario)
        assert rows(scenario)["mine-transfer"]["score"] == rows(scenario)["stay"]["score"]
        assert rows(scenario)["mine-transfer"]["training"][0]["steps"] == 1
    assert "mine-transfer" not in rows(narrow)
    assert narrow["caveats"][0].startswith("mine-transfer does not play here")

    status, _, err = vmshare(*command, "--transfer-from", "VMShare-v0", "--transfer-from", "VMSharePUFF-v0")
    assert status == 2
    assert "it transfers from 2 scenario(s)" in err


def counting_vms(env, seed):
    """Its steps tell the markets that it trained on."""
    for _ in range(sum(market.vms for market in getattr(env, "scenarios", None) or [env.unwrapped.scenario])):
        env.reset()
        env.step(0)
    return lambda observation: 0


@pytest.mark.parametrize(
    ("learner", "origins", "expected"),
    [
        (counting_vms, "a", {"b": 5}),
        (counting_vms, ["a", "b"], {"a": 11, "b": 11}),
        ("fvi", "a", {"narrow": 5, "b": 5}),
        ("fvi", Scenario(vms=7), {"a": 7, "narrow": 7, "b": 7}),
        ("ppo", "a", {"b": 5}),
    ],
)
def test_which_markets_a_transfer_trains_on_and_plays(learner, origins, expected):
    is_built_in = isinstance(learner, str)
    name = learner if is_built_in else "mine"
    hyper = {"steps": 100, "n_envs": 4} | ({"n_steps": 25, "batch_size": 100} if name == "ppo" else {})
    options = {"seeds": 1, "episodes": 2, "quiet": True, "hyper": hyper if is_built_in else None}
    results = benchmark(tiny_markets(), {name: learner}, transfer_from=origins, **options)
    found = {}
    for scenario in results["scenarios"]:
        if row := rows(scenario).get(f"{name}-transfer"):
            assert row["label"] == row["name"]
            (run,) = row["training"]
            found[scenario["name"]] = run["scenario"]["settings"]["vms"] if is_built_in else run["steps"]
    assert found == expected


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"envs": DYNAMIC}, "leave out envs"),
        ({"episodes": 9, "seed": 1, "vms": 3}, "leave out episodes, seed, vms"),
        ({"suite": "core"}, "core-v1"),
        ({"suite": None}, "give envs, or a suite"),
        ({"agents": {"mine": stay}}, "no training may see the markets of tiny, so the learner 'mine' needs"),
        ({"agents": ["ppo"], "transfer_from": ["VMShare-v0", DYNAMIC]}, "the learner 'ppo' needs"),
        ({"agents": {"mine": stay}, "transfer_from": [DYNAMIC, tiny_markets()["b"]]}, r"\(--transfer-from\) has b"),
        ({"agents": {"mine": stay}, "transfer_from": [DYNAMIC, "VMShareRoad-v0"]}, "stations=6"),
        ({"agents": {"mine": stay}, "transfer_from": "c"}, "scenario to transfer from"),
        ({"agents": {"mine": stay}, "transfer_from": []}, "empty"),
        ({"agents": {"mine": stay, "mine-transfer": stay}, "transfer_from": DYNAMIC}, "names both"),
    ],
)
def test_what_would_change_a_suite_or_train_on_it_is_refused(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        benchmark(**{"suite": "tiny"} | arguments)


@pytest.mark.parametrize("flags", ["VMShare-v0", "--set horizon=3", "--vms 3", "--sweep vms=1,2", "--seed 1"])
def test_the_command_refuses_flags_that_would_change_a_suite(vmshare, flags):
    status, _, err = vmshare("benchmark", "--suite", "core-v1", *flags.split())
    assert status == 2
    assert "the suite core-v1 fixes its markets" in err
