"""The optimum and its bound with lending, against a search that tries every supply and follows each VM."""

import itertools
from collections import Counter
from functools import cache

import gymnasium as gym
import numpy as np
import pytest

from vmshare_baselines import best_placement, hindsight
from vmshare_baselines.optimum.bound import upper_bound
from vmshare_baselines.optimum.problem import Problem
from vmshare_env import Scenario


def started(seed=0, **settings):
    env = Scenario("VMShareDynamic-v0", **settings).make()
    env.reset(seed=seed)
    return env


def tiny_market(seed):
    rng = np.random.default_rng(seed)
    stations = int(rng.integers(2, 5))
    vms = int(rng.integers(1, 13 - 2 * stations))
    costs = rng.choice([0, 0.05, 0.3, np.inf], (stations, stations))
    return started(
        seed,
        demand={"stations": stations, "stay": 3, "users_per_station": rng.choice([0.5, 1.5, 4]), "period": 5},
        vms=vms,
        horizon=int(rng.integers(1, 6)),
        start="random",
        lending_cost=rng.choice([0, 0.03, 0.1, 0.25, 0.6]),
        migration_time=int(rng.choice([0, 0, 0, 1, 2])),
        move_budget=[None, None, None, 1, 2][rng.integers(5)],
        moves_per_auction=int(rng.choice([1, 1, 2])),
        capacity=[None, None, rng.multinomial(vms + 1, [1 / stations] * stations), vms // stations + 1][seed % 4],
        migration_cost=[0, 0.1, costs][rng.integers(3)],
        auction=["opa", "puff"][rng.integers(2)],
    )


def best_by_search(env):
    """A VM is its station, and the auctions that it has still to miss."""
    scenario = env.scenario
    episode = env.episode()
    stations = range(scenario.stations)
    curves = [episode.curves(t) for t in range(scenario.horizon)]
    costs = scenario.costs.matrix().tolist()
    capacity = [np.inf for _ in stations] if scenario.capacity is None else scenario.capacity.tolist()
    all_supplies = np.array(list(itertools.product(range(scenario.vms + 1), repeat=scenario.stations)))

    @cache
    def net(auction, landed):
        supplies = all_supplies[all_supplies.sum(1) == sum(landed)]
        fees = scenario.lending_cost * np.maximum(supplies - landed, 0)
        return (curves[auction][stations, supplies] - fees).sum(1).max()

    @cache
    def before_move(step, vms, left):
        if step == scenario.steps:
            return 0
        best = after_move(step, vms, left)
        held = Counter(station for station, _ in vms)
        for source, destination in itertools.permutations(stations, 2):
            if left and (source, 0) in vms and held[destination] < capacity[destination]:
                moved = [*vms, (destination, scenario.migration_time)]
                moved.remove((source, 0))
                best = max(best, after_move(step, tuple(sorted(moved)), left - 1) - costs[source][destination])
        return best

    @cache
    def after_move(step, vms, left):
        auction, move = divmod(step, scenario.moves_per_auction)
        if move < scenario.moves_per_auction - 1:
            return before_move(step + 1, vms, left)
        earned = net(auction, tuple(vms.count((k, 0)) for k in stations))
        return earned + before_move(step + 1, tuple(sorted((k, max(wait - 1, 0)) for k, wait in vms)), left)

    start = tuple((k, 0) for k in stations for _ in range(episode.start[k]))
    return before_move(0, start, np.inf if scenario.move_budget is None else scenario.move_budget)


def check_replay(env, best):
    steps = [env.step(action) for action in best.actions]
    each = env.unwrapped.scenario.moves_per_auction
    assert best.exact
    assert sum(step[1] for step in steps) == pytest.approx(best.value)
    assert [info["revenue"] - info["lending_cost"] for *_, info in steps[each - 1 :: each]] == pytest.approx(
        best.revenue
    )


def check_against_search(env):
    searched = best_by_search(env)
    best = hindsight(env)
    assert best.value == pytest.approx(searched)
    assert upper_bound(Problem.of(env.episode()))[0] >= searched - 1e-9
    check_replay(env, best)


@pytest.mark.parametrize("first", range(0, 240, 60))
def test_the_optimum_equals_a_search_and_the_bound_is_never_below_it(first):
    for seed in range(first, first + 60):
        check_against_search(tiny_market(seed))


@pytest.mark.parametrize("auction", ["opa", "puff"])
@pytest.mark.parametrize("limit", [{"horizon": 2}, {"capacity": [2, 3, 26]}, {"capacity": 11}])
def test_loans_go_where_no_move_can(limit, auction):
    market = {"demand": {"stations": 3, "users_per_station": 5}, "vms": 30, "horizon": 4, "start": "random"}
    check_against_search(started(lending_cost=0.05, migration_cost=0.02, auction=auction, **market | limit))


@pytest.mark.parametrize("transit", [0, 1])
def test_a_huge_pool_at_one_station_serves_the_others(transit):
    def market(vms):
        settings = {"demand": {"stations": 3}, "horizon": 5, "migration_time": transit}
        env = Scenario("VMShareDynamic-v0", vms=vms, lending_cost=0.25, **settings).make()
        env.reset(seed=0, options={"placement": [vms, 0, 0]})
        return env

    enough = hindsight(market(100)).value
    env = market(10**6)
    assert hindsight(env).value == pytest.approx(enough, rel=1e-2 if transit else 1e-9)
    assert enough <= upper_bound(Problem.of(env.episode()))[0] < 1.01 * enough


def test_free_loans_earn_each_auctions_best_placement_and_dear_ones_nothing():
    def road(fee):
        env = gym.make("VMShareLending-v0", lending_cost=fee, max_episode_steps=30)
        env.reset(seed=0)
        return env

    episode = road(0).unwrapped.episode()
    assert hindsight(road(0)).revenue == pytest.approx([best_placement(episode.curves(t)).revenue for t in range(30)])
    assert hindsight(road(1000)).value == pytest.approx(hindsight(road(None)).value)
    env = road(0.25)
    check_replay(env, hindsight(env))


def test_the_bound_counts_the_vms_that_a_station_holds_only_to_lend():
    demand = {"stations": 6, "users_per_station": 2}
    env = Scenario("VMShareDynamic-v0", demand=demand, vms=12, horizon=2, lending_cost=0).make()
    for seed in range(10):
        env.reset(seed=seed, options={"placement": [12, 0, 0, 0, 0, 0]})
        assert upper_bound(Problem.of(env.episode()))[0] >= hindsight(env).value
