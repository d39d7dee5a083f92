"""Which built-in agents play, and which names stay free for a user's."""

import pytest

from vmshare_baselines import MPC
from vmshare_env import Scenario
from vmshare_train import benchmark, compare
from vmshare_train.play.loading import BASELINES, load_agent
from vmshare_train.report.charts import colours_in
from vmshare_train.report.tables import answer

TINY = {"vms": 3, "horizon": 4}


def stay(observation):
    return 0


def test_lyapunov_joins_a_comparison_with_a_budget_and_mpc_plays_when_named():
    results = compare("VMShare-v0", {"mpc": "mpc"}, episodes=2, quiet=True, move_budget=2, **TINY)
    assert [agent["name"] for agent in results["agents"]] == [*BASELINES, "lyapunov", "mpc"]
    assert results["baselines"] == [*BASELINES, "lyapunov"]
    assert results["agents"][-1]["score"] > results["agents"][0]["score"]
    with pytest.raises(ValueError, match="built-in's name"):
        compare("VMShare-v0", {"lyapunov": stay}, move_budget=2, **TINY)


def test_without_a_budget_both_names_are_a_users_own():
    results = compare("VMShare-v0", {"lyapunov": stay, "mpc": stay}, episodes=2, quiet=True, **TINY)
    assert results["baselines"] == list(BASELINES)
    assert [(pair["agent"], pair["rival"]) for pair in results["differences"]] == [("lyapunov", "mpc")]
    assert "your 2 agents" in answer(results)
    renamed = {**results, "agents": [{"name": "first"}]}
    assert colours_in([results])["lyapunov"] == colours_in([renamed])["first"]


def test_the_built_in_mpc_goes_before_a_users_run_of_that_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("vmshare_train.play.loading.load_policy", lambda path, scenario: stay)
    (tmp_path / "mpc").mkdir()
    (tmp_path / "mpc" / "run.json").touch()
    assert isinstance(load_agent("mpc", Scenario(**TINY)), MPC)
    assert load_agent("./mpc", Scenario(**TINY)) is stay


def test_a_benchmark_plays_lyapunov_only_where_there_is_a_budget_and_resumes_with_mpc(tmp_path):
    scenarios = {"free": Scenario(**TINY), "rationed": Scenario(move_budget=2, **TINY)}
    for _ in range(2):
        results = benchmark(scenarios, {}, policies={"mpc": "mpc"}, episodes=2, out=tmp_path, workers=1, quiet=True)
    assert ["lyapunov" in scenario["baselines"] for scenario in results["scenarios"]] == [False, True]
    assert [row["name"] for row in results["overall"]] == [*BASELINES, "mpc"]
    assert len(list(tmp_path.glob("jobs/*/mpc-*"))) == 2
