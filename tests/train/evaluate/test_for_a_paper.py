"""Sweeps of an agent's setting, the choice of baselines, stored agents, and results in a notebook."""

import csv
import json
import pickle
import threading

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from IPython.core.formatters import DisplayFormatter

from vmshare_baselines import CMAP, MAP, Agent, Gibbs, Greedy
from vmshare_env import Scenario
from vmshare_train import Wrapped, benchmark, compare, score
from vmshare_train.evaluate.evaluation_set import EvaluationSet
from vmshare_train.report.sweep_figure import SweepView, sweep_figure

pytestmark = [pytest.mark.usefixtures("no_processes", "short_tuning"), pytest.mark.filterwarnings("ignore:.*too few")]

MARKET = Scenario("VMShareDynamic-v0", demand={"stations": 3}, vms=6, horizon=12)
FEW = {"episodes": 10, "quiet": True}


class Gap(Agent):
    def __init__(self, env, gap=0, floor=0):
        super().__init__(env)
        self.gap = gap
        self.floor = floor

    def decide(self, seen, memory):
        shortage = seen.requested - seen.held
        moves = np.stack([shortage.argmin(1), shortage.argmax(1)], 1)
        return moves * ((np.ptp(shortage, axis=1) > self.gap) & (seen.held.min(1) >= self.floor))[:, None], None

    @classmethod
    def grid(cls, scenario):
        return {"gap": [0, 3], "floor": [0, 1, 2]}


def constant(observation, action=0):
    return action


def learner(env, seed, action=0):
    return lambda observation: action


def scores_of(results, name):
    return [next(row["score"] for row in one["agents"] if row["name"] == name) for one in results["scenarios"]]


def alone(agent, market=MARKET):
    return pytest.approx(score(market, agent, episodes=10, split="test").value)


def test_a_baseline_is_swept_and_the_others_play_once(tmp_path):
    sweep = {"cmap-paper.beta": [1, 50], "vms": [4, 6]}
    metrics = {"moved": lambda sales, info: info["moved"]}
    results = benchmark(MARKET, sweep=sweep, baselines="stay,cmap-paper", metrics=metrics, out=tmp_path, **FEW)
    markets = [(beta, MARKET.replace(vms=vms)) for vms in (4, 6) for beta in (1, 50)]
    assert scores_of(results, "cmap-paper") == [alone(CMAP(market, beta, seed=0), market) for beta, market in markets]
    assert len(set(scores_of(results, "cmap-paper"))) == 4
    assert [len(list(tmp_path.glob(f"jobs/*/{name}*"))) for name in ("optimum", "stay", "cmap-paper")] == [2, 2, 4]
    lines = csv.DictReader((tmp_path / "scores.csv").read_text().splitlines())
    points = [(line["cmap-paper.beta"], line["vms"]) for line in lines if line["agent"] == "cmap-paper"]
    assert points == [("1", "4"), ("50", "4"), ("1", "6"), ("50", "6")]

    figure = sweep_figure(results["scenarios"], SweepView.of(results))
    assert figure.axes[3].get_ylabel() == "Moved"
    drawn = {line.get_label(): line for line in figure.axes[0].lines}
    assert (np.ptp(drawn["stay"].get_ydata()), drawn["stay"].get_marker()) == (0, "")
    assert np.ptp(drawn["cmap-paper"].get_ydata()) > 0


def test_the_other_settings_are_tuned_at_each_value(tmp_path):
    sweep = {"mine.gap": [1, 99], "greedy.threshold": [0.123]}
    results = benchmark(MARKET, policies={"mine": Gap}, sweep=sweep, baselines="greedy", out=tmp_path, **FEW)
    for point, gap in zip(results["scenarios"], (1, 99), strict=True):
        greedy, mine = (row["tuning"] for row in point["agents"])
        assert greedy["chosen"] == Greedy.tuned(MARKET, threshold=0.123).tuning.chosen
        assert mine["chosen"] == Gap.tuned(MARKET, gap=gap).tuning.chosen
        assert mine["grid"] == {"gap": [gap], "floor": [0, 1, 2]}
    assert scores_of(results, "mine") == [alone(Gap.tuned(MARKET, gap=1)), alone("stay")]


@pytest.mark.parametrize("given", [{"policies": {"my.own": constant}}, {"agents": {"my.own": learner}, "seeds": 1}])
def test_a_keyword_of_a_function_or_a_learner_is_swept_and_further_values_join_the_folder(given, tmp_path):
    for values in [0], [0, 2]:
        results = benchmark(MARKET, **given, sweep={"my.own.action": values}, baselines="stay", out=tmp_path, **FEW)
    assert scores_of(results, "my.own") == [alone("stay"), alone(lambda observation: 2)]
    assert len(list(tmp_path.glob("jobs/*/my.own*"))) == 2


def test_a_hyperparameter_is_swept_in_the_transfer_too(tmp_path):
    markets = {"a": MARKET, "b": MARKET.replace(migration_cost=0)}
    options = {"hyper": {"steps": 64, "n_envs": 2, "n_steps": 16}, "seeds": 1, "baselines": "stay", "out": tmp_path}
    for _ in "begun", "resumed":
        results = benchmark(markets, ["ppo"], sweep={"ppo.gamma": [0.5, 0.7]}, transfer_from="a", **options, **FEW)
    rows = [row for one in results["scenarios"] for row in one["agents"][1:]]
    found = [(row["name"], row["training"][0]["recipe"]["hyper"]["gamma"]) for row in rows]
    at_b = [(name, gamma) for gamma in (0.5, 0.7) for name in ("ppo", "ppo-transfer")]
    assert found == [("ppo", 0.5), ("ppo", 0.7), *at_b]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sweep": {"cmap-paper.betta": [1]}}, "'cmap-paper': unknown setting 'betta': did you mean 'beta'"),
        ({"sweep": {"cmap-tuned.beta": [1, -1]}}, "'cmap-tuned': beta must"),
        ({"sweep": {"stay.beta": [1]}}, "'stay': it has no settings"),
        ({"sweep": {"cmap-paper.beta": [1]}, "baselines": "stay"}, "cmap-paper does not play"),
        ({"sweep": {"mine.gaps": [1]}, "policies": {"mine": Gap}}, "'mine': unknown setting 'gaps'"),
        ({"sweep": {"mine.gap": [1]}, "policies": {"mine": Gap(MARKET)}}, "'mine': it is built already"),
        ({"sweep": {"mine.rate": [1]}, "agents": {"mine": learner}}, "'mine': unknown setting 'rate'"),
        ({"sweep": {"fvi.gama": [0.5]}, "agents": ["fvi"]}, "'gama'"),
        ({"sweep": {"fvi.steps": [9]}, "agents": ["fvi"], "hyper": {"steps": 5}}, "steps is given twice"),
        ({"baselines": ["cmap"]}, "unknown baseline 'cmap'"),
        ({"baselines": []}, "name at least one baseline"),
        ({"baselines": "stay", "show": "planner"}, "unknown agent to show 'planner'"),
        ({"baselines": "stay", "policies": {"planner": constant}}, "has a built-in's name"),
    ],
)
def test_what_cannot_be_played_is_refused_before_any_job(options, message, tmp_path, monkeypatch):
    monkeypatch.delattr(EvaluationSet, "optimal_returns")
    with pytest.raises(ValueError, match=message):
        benchmark(MARKET, **options, out=tmp_path / "out", **FEW)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("chosen", [["random"], ["cmap-paper", "by-requests"]])
@pytest.mark.parametrize("own", [{}, {"mine": constant}])
def test_only_the_chosen_baselines_play_and_the_report_names_the_others(chosen, own, tmp_path, capsys):
    one = compare(MARKET, own, baselines=chosen, episodes=10, out=tmp_path / "one")
    many = benchmark({"a": MARKET, "b": MARKET}, policies=own, baselines=chosen, episodes=10, out=tmp_path / "many")
    for results in one, *many["scenarios"]:
        assert [row["name"] for row in results["agents"]] == [*chosen, *own]
        assert len({*results["left_out"], *chosen} - {"by-requests"}) == 8
    for text in capsys.readouterr().out, *(path.read_text() for path in tmp_path.glob("*/report.html")):
        assert f"Baselines that were left out: {', '.join(one['left_out'])}." in text
        assert "tuned cMAP" not in text
        assert "best built-in" not in text


LEARNERS = """
import numpy as np

class Table:
    def __init__(self, env, seed):
        self.env = env
        self.weights = np.random.default_rng(seed).normal(size=(env.action_space.n, *env.observation_space.shape))

    def predict(self, observation):
        return (observation @ self.weights.T).argmax(-1)

def train(env, seed):
    return Table(env, seed)

def moved(sales, info):
    return info["moved"]
"""


def test_a_trained_agent_is_stored_and_plays_again_only_if_trusted(vmshare, tmp_path):
    (tmp_path / "mine.py").write_text(LEARNERS)
    market = "VMShareDynamic-v0", "--set", "horizon=9", "--episodes", 10, "--baselines", "stay"
    arguments = "--agent", "mine.py:train", "--seeds", 2, "--metric", "mine.py:moved", "--out", "b"
    status, printed, _ = vmshare("benchmark", *market, *arguments)
    assert (status, "moved" in printed, "steps are given" in printed) == (0, True, False)
    trained = list(csv.DictReader((tmp_path / "b/scores.csv").read_text().splitlines()))[-1]
    assert trained["training_steps"] == ""

    (tmp_path / "mine.py").unlink()
    again = "compare", *market, "--steps", 0, "--policy", "again=b/jobs/*/train-*/agent.pkl", "--out", "c"
    status, _, errors = vmshare(*again)
    assert (status, "--trust" in errors) == (2, True)
    assert vmshare(*again, "--trust")[0] == 0
    row = json.loads((tmp_path / "c/results.json").read_text())["agents"][-1]
    assert (len(set(row["seed_scores"])), row["score"]) == (2, float(trained["score"]))

    stored = next(tmp_path.glob("b/jobs/*/*/agent.pkl"))
    assert pickle.loads(stored.read_bytes()).weights.shape[0] == 21
    stored.write_bytes(stored.read_bytes().rpartition(b" ")[0] + b" 3.9")
    with pytest.raises(ValueError, match=r"stored by Python 3\.9"):
        score(MARKET, Wrapped(stored, trusted=True))


def test_an_agent_that_cannot_be_pickled_still_gets_its_score(tmp_path):
    def train(env, seed):
        lock = threading.Lock()
        return lambda observation: int(lock.locked())

    results = benchmark(MARKET, {"mine": train}, seeds=1, baselines="stay", out=tmp_path, **FEW)
    assert scores_of(results, "mine") == scores_of(results, "stay")
    assert "mine: It could not be stored: cannot pickle '_thread.lock' object" in results["scenarios"][0]["caveats"]
    assert not list(tmp_path.rglob("*.pkl"))


def test_steps_that_a_release_stored_as_zero_are_unknown(tmp_path):
    options = {"seeds": 1, "baselines": "stay", "out": tmp_path, **FEW}
    benchmark(MARKET, {"mine": learner}, **options)
    (path,) = tmp_path.glob("jobs/*/mine-*/result.json")
    stored = json.loads(path.read_text())
    stored["training"]["steps"] = 0
    stored["caveats"] = ["Its training steps are given as 0: it took none in the environment it got."]
    path.write_text(json.dumps(stored))
    (results,) = benchmark(MARKET, {"mine": learner}, **options)["scenarios"]
    assert results["agents"][-1]["training"][0]["steps"] is None
    assert "steps" not in "".join(results["caveats"])


def test_a_users_own_table_in_a_released_folder_is_kept(tmp_path):
    benchmark(MARKET, baselines="stay", out=tmp_path, **FEW)
    settings = json.loads((tmp_path / "benchmark.json").read_text())
    del settings["written"]
    (tmp_path / "benchmark.json").write_text(json.dumps(settings))
    (tmp_path / "moves.csv").unlink()
    (tmp_path / "table.tex").write_text("mine")
    for _ in range(2):
        benchmark(MARKET, baselines="stay", out=tmp_path, **FEW)
    assert [path.read_text() for path in tmp_path.glob("earlier/*/table.tex")] == ["mine"]


@pytest.mark.parametrize("job", [compare, benchmark])
def test_results_show_as_their_table_and_give_a_frame(job, tmp_path):
    agents = {"agents" if job is compare else "policies": {"<b>": constant}}
    results = job(MARKET, **agents, baselines="stay,random", out=tmp_path, **FEW)
    shown, _ = DisplayFormatter().format(results)
    table = shown["text/html"]
    assert table.count("<tr>") == 4
    assert "&lt;b&gt;" in table
    assert "<b>" not in table
    assert shown["text/plain"].count("\n") < 14
    assert all("left out: fixed" in text for text in shown.values())
    assert "<b> earns 0." in shown["text/plain"]
    assert {"format": 1, **results} == json.loads((tmp_path / "results.json").read_text())
    assert pickle.loads(pickle.dumps(results)) == results
    frame, stored = results.to_frame(), pd.read_csv(tmp_path / "scores.csv")
    assert list(frame) == list(stored)
    pd.testing.assert_frame_equal(frame.iloc[:, :10], stored.iloc[:, :10])


def test_agents_and_the_theory_say_what_they_are():
    env = gym.make("VMShare-v0")
    env.reset(seed=0)
    curves = env.unwrapped.revenue_curves()
    assert repr(Gibbs(curves, 10)) == "<Gibbs(beta=10) over the placements of 10 VMs at 5 stations>"
    assert repr(MAP(curves, 2.5)) == "<MAP(beta=2.5, clocks='all') over the placements of 10 VMs at 5 stations>"
    assert repr(CMAP(env, 3)).startswith("<CMAP(beta=3.0, dt=inf, clocks='station', cost_weight=0.0) for 5 stations")
    assert repr(Gap.tuned(MARKET, gap=2, floor=1)).startswith("<tuned Gap(gap=2, floor=1) for 3 stations, 6 VMs")
