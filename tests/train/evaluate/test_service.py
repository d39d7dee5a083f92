"""Last sales and what the users got, against the plain auctions and the rewards."""

import csv
import json

import gymnasium as gym
import numpy as np
import pytest

from vmshare_baselines import protocol
from vmshare_baselines.protocol import play
from vmshare_env import Demand, Sale, Scenario, uniform
from vmshare_env.kernel import jit
from vmshare_train import Wrapped, benchmark, score
from vmshare_train.evaluate.evaluation_set import EvaluationSet

KEYS = "served", "utilisation", "surplus", "fairness"
TIES = {"stations": 3, "stay": 3, "users_per_station": 2.5, "period": 4, "bids": [0, 0.5, 0.5, 0.6, 1, 1, 1.5]}


def pay_as_bid(vms, bids, supply):
    """With a fee, so that the surplus is not 0."""
    allocation = uniform(vms, bids, supply, 0.5).allocation
    payments = 0.5 * bids * allocation + 0.01
    return Sale(0.5, payments.sum(), allocation, payments)


def restless(observations, masks, step, starts):
    """Every action in turn, legal or not."""
    step = step or 0
    return np.full(len(observations), step % 7), step + 1


def by_hand(scenario, seed):
    env = scenario.make()
    env.reset(seed=seed)
    requested, sold, surplus = np.zeros((3, 3))
    sales = env.last_sales()
    assert sales == []
    for step in range(scenario.steps):
        info = env.step(step % 7)[4]
        auction, moves_made = divmod(step + 1, scenario.moves_per_auction)
        if moves_made:
            assert [sale.supply for sale in env.last_sales()] == [sale.supply for sale in sales]
            continue
        sales = env.last_sales()
        users = env.episode().users
        users = users[(users["start"] < auction) & (auction <= users["end"])]
        assert sum(sale.revenue for sale in sales) == pytest.approx(info["revenue"])
        for k, sale in enumerate(sales):
            assert np.array_equal(sale.users, users[users["station"] == k])
            assert sale.allocation.sum() <= sale.supply == info["placement"][k]
            requested[k] += sale.users["vms"].sum()
            sold[k] += sale.allocation.sum()
            surplus[k] += (sale.users["bid"] * sale.allocation - sale.payments).sum()
    shares = sold[requested > 0] / requested[requested > 0]
    fairness = shares.mean() ** 2 / (shares**2).mean()
    return sold.sum() / requested.sum(), sold.sum() / (8 * scenario.horizon), surplus.sum(), fairness


@pytest.mark.parametrize("rules", [{}, {"moves_per_auction": 3, "capacity": 4}], ids=["plain", "extended"])
@pytest.mark.parametrize(
    "auction",
    [{}, {"auction": "puff"}, {"auction": "uniform", "price": 0.5}, {"auction": pay_as_bid}],
    ids=["opa", "puff", "uniform", "own"],
)
def test_the_tally_equals_the_plain_auctions(auction, rules, monkeypatch):
    scenario = Scenario("VMShareDynamic-v0", demand=TIES, vms=8, horizon=12, start="random", **auction, **rules)
    expected = np.array([by_hand(scenario, seed) for seed in range(5, 13)])
    record = play(scenario, restless, 5, 8, widest=3)
    assert record.held_by_station.sum() == pytest.approx(8)
    assert record.revenue_by_step.shape == (12,)
    assert record.revenue_by_step.sum() == pytest.approx(record.revenue.mean())
    monkeypatch.setattr(jit, "WORK", 3000)  # so that the pass has to go on where it stopped
    assert np.transpose(record.service[:4]) == pytest.approx(expected)


def test_a_market_worked_out_by_hand():
    # Station 0 sells 2 of 3 at 1, to a user who bids 1 and one who bids 1.5. Station 1 sells its one request.
    demand = Demand(lambda rng: [(0, 1, 1.5), (0, 2, 1.0), (1, 1, 0.25)], 3, 2)
    scenario = Scenario(demand=demand, vms=6, horizon=1, start="even")
    assert np.ravel(play(scenario, restless, 0, 1).service[:4]) == pytest.approx([3 / 4, 3 / 6, 0.5, 25 / 26])


def test_where_nothing_is_requested_nobody_is_refused():
    scenario = Scenario(demand={"users": [0, 0, 0]}, horizon=3)
    assert list(np.ravel(play(scenario, restless, 0, 1).service[:4])) == [1, 0, 0, 1]


def test_the_vector_form_gives_each_copys_sales():
    envs = gym.make_vec("VMSharePUFF-v0", 3, moves_per_auction=2)
    envs.reset(seed=0)
    infos = [envs.step(np.array([3, 9, 14]))[4] for _ in range(3)]
    for n, sales in enumerate(envs.last_sales()):
        assert [sale.supply for sale in sales] == list(infos[1]["placement"][n])
        assert sum(sale.revenue for sale in sales) == pytest.approx(infos[1]["revenue"][n])


def test_wrappers_change_nothing_and_a_score_tallies_nothing(monkeypatch):
    eval_set = EvaluationSet(Scenario(horizon=5), 3, 0)
    bare = eval_set.evaluate(lambda observation: 2).record
    wrapped = eval_set.evaluate(
        Wrapped(lambda observation: 2, lambda env: gym.wrappers.FrameStackObservation(env, 2))
    ).record
    assert np.array_equal(bare.service[:4], wrapped.service[:4])
    monkeypatch.delattr(protocol, "tally")
    assert score("VMShare-v0", lambda observation: 2, episodes=3, horizon=5).value > 0


def test_reports_show_it_and_stored_jobs_without_it_show_none(tmp_path):
    def run():
        results = benchmark(["VMShare-v0"], {}, episodes=3, horizon=4, out=tmp_path, workers=1, quiet=True)
        return {row["name"]: row for row in results["scenarios"][0]["agents"]}

    def lines(name, agent):
        return [row for row in csv.DictReader((tmp_path / name).read_text().splitlines()) if row["agent"] == agent]

    before = run()
    (stored,) = tmp_path.glob("jobs/*/stay/result.json")
    result = json.loads(stored.read_text())
    del result["record"]["service"]
    stored.write_text(json.dumps(result))
    after = run()
    assert after["greedy"] == before["greedy"]
    for key in KEYS:
        assert before["stay"][key] > 0
        assert after["stay"][key] is None
        assert {row[key] for name in ("scores.csv", "episodes.csv") for row in lines(name, "stay")} == {""}
        mean = np.mean([float(row[key]) for row in lines("episodes.csv", "greedy")])
        assert mean == pytest.approx(after["greedy"][key]) == float(lines("scores.csv", "greedy")[0][key])
    for name in "report.html", "results.md", "results.tex":
        assert f"{100 * after['greedy']['served']:.1f}" in (tmp_path / name).read_text().partition("users got")[2]
