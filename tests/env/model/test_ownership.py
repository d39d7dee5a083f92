"""A scenario owns its settings, and keeps nothing from a user's function that has changed."""

import copy
import itertools
import pickle
import random
from functools import partial

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

from vmshare_env import Demand, Sale, Scenario, multiagent, opa, puff, uniform

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LINE = [[k, 0] for k in range(5)]


def spoil(value):
    """Change every number that can be changed in place."""
    if isinstance(value, np.ndarray | pd.DataFrame | pd.Series):
        value += 1
    elif isinstance(value, dict | list | tuple):
        for key in value if isinstance(value, dict) else range(len(value)):
            if isinstance(value[key], int | float) and not isinstance(value, tuple):
                value[key] += 1
            else:
                spoil(value[key])


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
@pytest.mark.parametrize(
    "given",
    [
        {"demand": {"kind": "ring", "requests": [1, 2], "bids": np.array([0.0, 2.0])}, "capacity": [4] * 5},
        {"demand": {"kind": "road", "stay": [2, 3]}, "capacity": {"1": 3}},
        {"demand": {"users": np.arange(5)}, "migration_cost": pd.DataFrame(np.ones((5, 5)))},
        {"positions": dict(enumerate(LINE)), "migration_cost": 1, "capacity": pd.Series([4] * 5)},
    ],
)
def test_nothing_given_or_handed_out_changes_a_scenario(given, make):
    settings = copy.deepcopy(given)
    env = make("VMShare-v0", **settings).unwrapped
    scenario = env.scenario
    spoil(settings)
    spoil([scenario.settings, scenario.capacity, scenario.positions, scenario.costs, scenario.usual_start])
    spoil([scenario.json_settings(), scenario.demand.to_json()])
    right = Scenario(**given)
    from_spec = Scenario(**{name: env.spec.kwargs[name] for name in given})
    for one in scenario, scenario.replace(), pickle.loads(pickle.dumps(scenario)), from_spec:
        np.testing.assert_equal(one.json_settings(), right.json_settings())
        np.testing.assert_equal(one.costs.matrix(), right.costs.matrix())
        assert one.usual_start.sum() == 10


def test_a_scenario_refuses_assignment():
    with pytest.raises(AttributeError, match="replace"):
        Scenario().vms = 3


def test_the_bid_scale_and_the_start_follow_the_function():
    user = [0, 1, 2.0]
    demand = Demand(lambda rng: [user], 2, 10)
    env = Scenario(demand=demand, start="proportional", vms=3).make()
    assert (demand.bid_scale, env.scenario.bid_scale, *env.reset()[1]["placement"]) == (2, 2, 3, 0)
    before = env.scenario.refresh()
    assert env.scenario.replace(vms=3).refresh() == before
    user[:] = 1, 1, 7.0
    assert (*env.reset()[1]["placement"], demand.bid_scale, env.scenario.bid_scale) == (0, 3, 7, 7)
    assert env.scenario.refresh() != before
    assert Scenario().refresh() == ""


def test_an_episode_is_paid_by_the_auction_as_it_is_now():
    rule = partial(uniform, price=0.2)
    env = Scenario(demand=Demand(lambda rng: [(0, 1, 1.0)], 2, 1), auction=rule, start="even").make()
    digests = set()
    for price in 0.2, 0.7:
        rule.keywords["price"] = price
        env.reset(seed=0)
        assert env.step(0)[1] == pytest.approx(price)
        digests.add(env.scenario.refresh())
    assert len(digests) == 2


def test_a_function_may_reuse_its_arrays():
    table = {"station": [0], "vms": [1], "bid": np.zeros(1)}

    def draw(rng):
        rng.random(out=table["bid"])
        return table

    envs = gym.make_vec("VMShare-v0", 3, demand=Demand(draw, 2, 1), start="even")
    envs.reset(seed=0)
    assert len(set(envs.step(np.zeros(3, int))[1])) == 3


def remembers_its_price():
    last = [0.0]

    def rule(vms, bids, supply):
        sale = Sale.at(last[0], opa(vms, bids, supply).allocation)
        last[0] = opa(vms, bids, supply).price
        return sale

    return rule


@pytest.mark.parametrize("seed", range(5))
def test_an_auction_that_draws_or_remembers_is_refused(seed):
    for rule in partial(puff, rng=np.random.default_rng(seed)), remembers_its_price():
        with pytest.raises(ValueError, match='deterministic.*auction="puff"'):
            gym.make("VMShare-v0", auction=rule).reset(seed=seed, options={"placement": [2, 0, 2, 6, 0]})


def test_an_auction_that_seeds_itself_as_advised_plays():
    def seeded(vms, bids, supply):
        return puff(vms, bids, supply, np.random.default_rng([supply, *bids.view(np.uint64)]))

    first, second = (gym.make("VMShare-v0", auction=seeded).reset(seed=1)[0] for _ in range(2))
    assert np.array_equal(first, second)


@pytest.mark.parametrize("bid", [random.Random(0).random, itertools.cycle([0.1, 0.2, 0.3]).__next__])
def test_a_demand_that_ignores_its_generator_is_refused_every_time(bid):
    env = Scenario(demand=Demand(lambda rng: [(0, 1, bid())], 2, 1)).make()
    for seed in range(12):
        with pytest.raises(ValueError, match="same generator"):
            env.reset(seed=seed)


def test_a_subclass_that_ignores_its_keys_is_refused():
    class Drifting(Demand):
        def draw_tables(self, keys, days, horizon):
            return super().draw_tables(keys + next(calls), days, horizon)

    calls = itertools.count()
    with pytest.raises(ValueError, match="does not repeat"):
        Scenario(demand=Drifting(lambda rng: [(0, 1, rng.random())], 2, 1)).refresh()


@pytest.mark.filterwarnings("error")
def test_a_harmless_setting_is_accepted_in_silence():
    gym.make("VMShare-v0", positions=LINE)
    gym.make_vec("VMShare-v0", split="test")
    multiagent.parallel_env(actions="pair")
    assert Scenario().make().render() is None


def test_a_misspelt_reset_option_is_refused_by_the_stations():
    with pytest.raises(ValueError, match="placment.*did you mean 'placement'"):
        multiagent.parallel_env().reset(options={"placment": [2] * 5})
