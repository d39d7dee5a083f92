"""One huge bid in a training episode changes nothing that is measured on the test."""

import numpy as np
import pytest

from vmshare_baselines import hindsight
from vmshare_env import Demand, Observation, Scenario
from vmshare_env.demand.bid_laws import bid_scale
from vmshare_env.demand.recorded import BidTables
from vmshare_env.wrappers import Scaling
from vmshare_train import compare, load_policy
from vmshare_train.learn.recipe import Recipe
from vmshare_train.learn.training import train


def market(outlier=None, stations=4, **settings):
    rng = np.random.default_rng(0)
    tables = []
    for _ in range(10):
        start = rng.integers(0, 15, 24)
        users = {"station": rng.integers(stations, size=24), "vms": rng.integers(1, 4, 24), "bid": rng.random(24)}
        tables.append({**users, "start": start, "end": start + 10})
    tables[0]["bid"][0] = outlier or 0.9
    demand = BidTables(tables, [str(k) for k in range(stations)])
    return Scenario(demand=demand, **{"vms": 8, "migration_cost": 0.5, "start": "even", **settings})


@pytest.mark.parametrize("lookahead", [3, 0])
def test_the_baselines_score_the_same(lookahead):
    plain, spoilt = (compare(market(one, lookahead=lookahead), episodes=20, quiet=True) for one in (None, 1000))
    for before, after in zip(plain["agents"], spoilt["agents"], strict=True):
        # The huge bid still counts as a high one in the forecast, which is most of what a blind planner knows.
        slack = 0.03 if (lookahead, before["name"]) == (0, "planner") else 0.01
        assert after["score"] == pytest.approx(before["score"], abs=slack), before["name"]


def test_the_bound_is_as_tight():
    bounds = []
    for outlier in None, 10_000:
        env = market(outlier, stations=9, vms=26, split="test").make()
        env.reset(seed=0)
        best = hindsight(env)
        assert not best.exact
        bounds.append(best.value)
    assert bounds[1] == pytest.approx(bounds[0], rel=0.002)


@pytest.mark.parametrize("network", ["station", "mlp"])
def test_policies_and_scaled_observations_see_the_same(network, tmp_path):
    plain, spoilt = (market(outlier, split="test", migration_cost=0) for outlier in (None, 1000))
    observations = [np.array([one.make().reset(seed=0)[0] for _ in range(2)]) for one in (plain, spoilt)]
    assert Observation(plain, observations[0]).revenue == pytest.approx(
        1000 / plain.max_bid * Observation(spoilt, observations[1]).revenue
    )
    assert Scaling(spoilt)(observations[1]) == pytest.approx(Scaling(plain)(observations[0]), abs=1e-4)

    hyper = {"steps": 3000, "n_envs": 8, "batch_size": 100, "forecast": False}
    train(plain, Recipe.build(plain, network=network, hyper=hyper), tmp_path)
    actions = []
    for scenario in plain, spoilt:
        env = scenario.make()
        observations = [env.reset(seed=0)[0], *(env.step(step % 13)[0] for step in range(23))]
        actions.append(load_policy(tmp_path, scenario).predict(np.array(observations))[0])
    assert actions[0].any()
    assert np.mean(actions[0] == actions[1]) > 0.95


def test_the_scale_is_a_uniform_ranges_top_and_ignores_token_bids_and_test_days():
    uniform = np.linspace(0, 10, 1001)
    assert bid_scale(np.append(uniform, 1e6), 1e6) == 10
    assert bid_scale(np.append(uniform, np.full(2000, 1e-4)), 1e6) == 10
    assert bid_scale(np.zeros(3), 7) == 7
    assert Scenario("VMShareCity-v0").bid_scale == 1
    assert Demand(lambda rng: [(0, 1, 2.0)], 2, 500).bid_scale == 2
    tables = [{"station": [0] * 3, "vms": [1] * 3, "bid": [bid] * 3} for bid in (2, 2, 2, 900, 900)]
    assert BidTables(tables, ["a", "b"]).bid_scale == 2
