"""Lending in totals, reports, sizing and the tools that refuse it."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest

from vmshare_baselines.protocol import Purpose, play
from vmshare_env import Scenario
from vmshare_train import audit, benchmark, ceiling, compare, size
from vmshare_train.evaluate.outcomes import Outcome

pytestmark = pytest.mark.filterwarnings("ignore:.*too few")

SMALL = {"demand": {"stations": 3, "stay": 3, "users_per_station": 2, "period": 4}, "vms": 6, "horizon": 8}
PLAIN = Scenario("VMShareDynamic-v0", **SMALL, migration_cost=0.1)
LENDING = PLAIN.replace(lending_cost=0.125)


def by_hand(scenario, seed, action_at):
    """An episode's return, fees and remote share."""
    env = scenario.make()
    env.reset(seed=seed)
    total = loans = sold = remote = 0
    for step in range(scenario.steps):
        _, reward, *_, info = env.step(action_at(step))
        total += reward
        if (step + 1) % scenario.moves_per_auction == 0:
            for sale, borrowed in zip(env.last_sales(), info["borrowed"], strict=True):
                loans += max(borrowed, 0)
                sold += sale.allocation.sum()
                remote += max(sale.allocation.sum() - (sale.supply - borrowed), 0)
    return total, scenario.lending_cost * loans, remote / sold


@pytest.mark.parametrize("rules", [{}, {"auction": "puff", "moves_per_auction": 2, "migration_time": 1}])
def test_totals_equal_a_loop_over_the_steps(rules):
    def restless(observations, masks, step, starts):
        return np.full(len(observations), (step or 0) % 7), (step or 0) + 1

    scenario = LENDING.replace(**rules)
    expected = np.array([by_hand(scenario, seed, lambda step: step % 7) for seed in range(5)])
    assert expected[:, 1:].any(axis=0).all()
    stored = json.loads(json.dumps(Outcome(play(scenario, restless, 0, 5, widest=2)).to_json()))
    record = Outcome.checked(stored, scenario, 5).record
    assert np.transpose([record.returns, record.fees, record.service.remote]) == pytest.approx(expected)
    assert record.timeline.returns[-1] == pytest.approx(expected[:, 0].mean())
    del stored["record"]["fees"]
    with pytest.raises(ValueError, match="fees"):
        Outcome.checked(stored, scenario, 5)


def test_only_reports_with_lending_show_its_metrics(tmp_path, no_processes):
    compare(PLAIN, baselines="stay", episodes=2, out=tmp_path / "plain", quiet=True)
    for name in "scores.csv", "episodes.csv", "report.html":
        assert "lending_cost" not in (tmp_path / "plain" / name).read_text()

    sweep = {"lending_cost": [None, 0, 0.125]}
    options = {
        "agents": [],
        "baselines": "stay,greedy",
        "plot": ["lending_cost", "remote"],
        "workers": 1,
        "quiet": True,
    }
    benchmark(PLAIN, sweep=sweep, episodes=2, out=tmp_path / "sweep", **options)
    scores = pd.read_csv(tmp_path / "sweep" / "scores.csv", keep_default_na=False).query("agent == 'stay'")
    assert scores["sweep.lending_cost"].tolist() == ["None", "0", "0.125"]
    assert np.sign(scores[["lending_cost", "remote"]]).values.tolist() == [[0, 0], [0, 1], [1, 1]]
    row = pd.read_csv(tmp_path / "sweep" / "episodes.csv").query("agent == 'stay'").iloc[-1]
    expected = by_hand(LENDING, int(row["env_seed"]), lambda step: 0)
    assert row[["return", "lending_cost", "remote"]].tolist() == pytest.approx(expected)


def test_size_pays_the_fees_and_lends_only_with_sharing():
    options = {"vm_cost": 0.1, "agent": "stay", "max_vms": 12, "episodes": 4, "quiet": True}
    sizing = size(LENDING, **options)
    pool = LENDING.replace(vms=sizing.vms, start="proportional")
    returns = [by_hand(pool, Purpose.TEST.seed(0) + episode, lambda step: 0)[0] for episode in range(4)]
    assert sizing.profit.value == pytest.approx(np.mean(returns) - 0.1 * sizing.vms * 8)
    assert sizing.without_sharing[0] == size(PLAIN, **options).without_sharing[0]


@pytest.mark.parametrize("tool", [partial(audit, agent="stay"), ceiling])
def test_the_audit_and_the_ceiling_refuse_it(tool):
    with pytest.raises(ValueError, match="lending_cost"):
        tool(PLAIN, lending_cost=0)
