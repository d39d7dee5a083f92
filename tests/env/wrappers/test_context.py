import gymnasium as gym
import numpy as np
import pytest

from vmshare_env import Demand, Scenario
from vmshare_env.model.context import CONTEXT_COLUMNS, market_context
from vmshare_env.wrappers import MarketContext, ScaledObservation

COSTS = [[0, 4, 12], [8, 0, np.inf], [np.inf, np.inf, 0]]


def by_name(scenario):
    return dict(zip(CONTEXT_COLUMNS, market_context(scenario).T, strict=True))


def test_the_columns_of_a_market_that_is_worked_out_by_hand():
    users = [*[(0, 1, 2.0, 0, 5)] * 38, (1, 6, 2.0, 5, 99), (1, 1, 20.0, 0, 5)]
    demand = Demand(lambda rng: users, 3, max_bid=40, period=25)
    rules = {"capacity": [6, 3, 2], "moves_per_auction": 3, "migration_time": 6, "move_budget": 8}
    scenario = Scenario(demand=demand, vms=6, horizon=10, migration_cost=COSTS, auction="uniform", price=3, **rules)
    expected = {
        "least_cost": [1 / 2, 2 / 3, 1],
        "mean_cost": [2 / 3, 2 / 3, 1],
        "links": [1, 1 / 2, 0],
        "capacity": [1, 1 / 2, 1 / 3],
        "load": [19 / 22, 7 / 13, 0],
        "vms": 1 / 3,
        "stay": 10 / 49,
        "period": 1 / 5,
        "horizon": 1 / 21,
        "bid_scale": 1 / 20,
        "bid_tail": 9 / 11,
        "puff": 0,
        "own_auction": 0,
        "posted_price": 3 / 4,
        "blind": 0,
        "moves": 1 / 2,
        "transit": 3 / 4,
        "budget": 4 / 5,
    }
    assert tuple(expected) == MarketContext.columns
    for name, column in by_name(scenario).items():
        np.testing.assert_allclose(column, expected[name], atol=1e-6, err_msg=name)


def test_the_context_of_an_id_never_changes():
    context = market_context(Scenario("VMShareBlind-v0", auction="puff"))
    by_station, users, rules = np.split(context[0], [5, 11])
    np.testing.assert_allclose(by_station, [0.5, 0.5, 1.0, 1.0, 0.516], atol=1e-4)
    np.testing.assert_allclose(users, [0.5, 0.2995, 0.5, 0.5, 1.0, 0.0], atol=1e-4)
    np.testing.assert_allclose(rules, [1.0, 0.0, 0.0, 1.0, 0.0, 0.0, 1.0], atol=1e-4)


def test_the_context_tells_nothing_of_test_episodes():
    surge = {"kind": "disrupted", "base": {"kind": "ring"}, "factor": 5}
    tested = Scenario("VMShareDynamic-v0", demand=surge, split="test")
    np.testing.assert_array_equal(market_context(tested), market_context(Scenario("VMShareDynamic-v0")))


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_each_copy_of_a_vector_has_its_own_context(mode):
    makers = [Scenario(horizon=2, migration_cost=cost).make for cost in (0, 8)]
    ours = MarketContext(gym.vector.SyncVectorEnv(makers, autoreset_mode=mode))
    each = [lambda make=make: MarketContext(make()) for make in makers]
    theirs = gym.vector.SyncVectorEnv(each, autoreset_mode=mode)
    np.testing.assert_equal(ours.reset(seed=0), theirs.reset(seed=0))
    for _ in range(4):
        *outcome, infos = ours.step([1, 2])
        *expected, expected_infos = theirs.step([1, 2])
        np.testing.assert_equal(outcome, expected)
        np.testing.assert_equal(list(infos.get("final_obs", ())), list(expected_infos.get("final_obs", ())))


def test_the_native_vector_gets_the_context_after_each_row():
    envs = MarketContext(gym.make_vec("VMShare-v0", 2))
    rows = envs.reset(seed=0)[0].reshape(2, 5, -1)
    np.testing.assert_array_equal(rows[1, :, :12].ravel(), gym.make("VMShare-v0").reset(seed=1)[0])
    np.testing.assert_array_equal(rows[1, :, 12:], market_context(Scenario()))


@pytest.mark.parametrize("outer", [MarketContext, ScaledObservation])
def test_a_wrong_order_is_refused(outer):
    with pytest.raises(ValueError, match=f"apply {outer.__name__} .*once"):
        outer(MarketContext(gym.make("VMShare-v0")))


def test_the_cost_matrix_is_a_fresh_copy():
    scenario = Scenario(demand={"users": (1, 1, 1)}, migration_cost=COSTS)
    scenario.cost_matrix()[:] = 7
    np.testing.assert_array_equal(scenario.cost_matrix(), COSTS)
    by_distance = Scenario(demand={"users": (1, 1)}, positions=[(0, 0), (3, 4)], migration_cost=2)
    np.testing.assert_array_equal(by_distance.cost_matrix(), [[0, 10], [10, 0]])
