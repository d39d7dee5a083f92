"""The optimum and its bounds under transit and a budget, against a search that follows each VM."""

import itertools
from collections import Counter
from dataclasses import replace
from functools import cache

import gymnasium as gym
import numpy as np
import pytest

from vmshare_baselines import hindsight
from vmshare_baselines.optimum.bound import relax, upper_bound
from vmshare_baselines.optimum.exact_limited import best_limited_plan
from vmshare_baselines.optimum.hindsight import is_solvable
from vmshare_baselines.optimum.problem import Problem, Windows
from vmshare_env import Scenario, opa


def erratic(vms, bids, supply):
    """Its curve rises and falls, so it may pay to keep a VM in transit."""
    sale = opa(vms, bids, supply)
    return replace(sale, revenue=sale.revenue + 0.3 * np.sin(2 * supply) - 0.2 * supply)


def tiny_market(seed):
    rng = np.random.default_rng(seed)
    stations = int(rng.integers(2, 5))
    vms = int(rng.integers(1, 8 - stations))
    moves = int(rng.choice([1, 1, 2, 4]))
    transit = int(rng.choice([0, 1, 1, 2, 3, 12]))
    costs = rng.choice([0, 0.05, 0.3, np.inf], (stations, stations))
    env = Scenario(
        "VMShareDynamic-v0",
        demand={"stations": stations, "stay": 3, "users_per_station": 1.5, "period": 5},
        vms=vms,
        horizon=int(rng.integers(2, 9 if moves == 1 and transit < 12 else 5)),
        start="random",
        migration_time=transit,
        move_budget=[0, 1, 1, 2, 2, 3, 6, None, None, None][rng.integers(10 if transit else 7)],
        moves_per_auction=moves,
        capacity=[None, None, rng.multinomial(vms + 1, [1 / stations] * stations), vms // stations + 1][seed % 4],
        migration_cost=[0, 0.1, costs][rng.integers(3)],
        auction=["opa", "opa", "puff", erratic][rng.integers(4)],
        actions=str(rng.choice(["flat", "pair"])),
    ).make()
    env.reset(seed=seed)
    return env


def best_by_search(env, steps=None):
    """Try every move at every step. A VM is its station, and the auctions that it has still to miss."""
    scenario = env.scenario
    episode = env.episode()
    stations = range(scenario.stations)
    curves = [episode.curves(t).tolist() for t in range(scenario.horizon)]
    costs = scenario.costs.matrix().tolist()
    capacity = [np.inf for _ in stations] if scenario.capacity is None else scenario.capacity.tolist()

    @cache
    def before_move(step, vms, left):
        if step == (steps or scenario.steps):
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
        revenue = sum(curves[auction][k][vms.count((k, 0))] for k in stations)
        return revenue + before_move(step + 1, tuple(sorted((k, max(wait - 1, 0)) for k, wait in vms)), left)

    start = tuple((k, 0) for k in stations for _ in range(episode.start[k]))
    return before_move(0, start, np.inf if scenario.move_budget is None else scenario.move_budget)


def check_replay(env, best):
    steps = [env.step(action) for action in best.actions]
    each = env.unwrapped.scenario.moves_per_auction
    assert best.exact
    assert any(steps[-1][2:4])
    assert sum(step[1] for step in steps) == pytest.approx(best.value)
    assert [step[4]["revenue"] for step in steps[each - 1 :: each]] == pytest.approx(best.revenue)


@pytest.mark.parametrize("first", range(0, 240, 60))
def test_the_optimum_equals_a_search_and_no_bound_is_below_it(first):
    for seed in range(first, first + 60):
        env = tiny_market(seed)
        searched = best_by_search(env)
        problem = Problem.of(env.episode())
        best = hindsight(env)
        assert best.value == pytest.approx(searched), seed
        # It is the least of the bounds that apply, so this checks them all.
        assert upper_bound(problem)[0] >= searched - 1e-9, seed
        check_replay(env, best)


@pytest.mark.parametrize("limit", [1, 5, 8])
def test_a_time_limit_may_end_the_episode_while_vms_are_in_transit(limit):
    settings = {"demand": {"stations": 3}, "vms": 3, "auction": erratic, "moves_per_auction": 2, "start": "random"}
    env = gym.make("VMShareDynamic-v0", migration_time=2, move_budget=3, max_episode_steps=limit, **settings)
    env.reset(seed=0)
    best = hindsight(env)
    assert best.value == pytest.approx(best_by_search(env.unwrapped, limit))
    check_replay(env, best)


@pytest.mark.parametrize(
    "settings",
    [
        {"migration_time": 3},
        {"migration_time": 2, "moves_per_auction": 2},
        {"move_budget": 4},
        {"migration_time": 2, "move_budget": 4},
        {"migration_time": 2, "move_budget": 4, "capacity": 3, "moves_per_auction": 2},
        {"migration_time": 2, "move_budget": 4, "migration_cost": [[0, 0, np.inf], [0.3, 0, 0.1], [np.inf, 0, 0]]},
    ],
)
def test_the_bounds_are_close_to_the_optimum(settings):
    demand = {"stations": 3, "users_per_station": 2, "stay": 4, "period": 10}
    market = {"demand": demand, "vms": 7, "horizon": 40, "migration_cost": 0}
    env = Scenario("VMShareDynamic-v0", **market | settings).make()
    env.reset(seed=0)
    problem = Problem.of(env.episode())
    best = hindsight(env)
    by_station = relax(problem, Windows.of(problem)).bound * problem.unit
    check_replay(env, best)
    assert best.value == pytest.approx(best_limited_plan(problem).value)
    assert best.value <= upper_bound(problem)[0] <= by_station + 1e-6 < 1.02 * best.value


def test_the_bound_of_a_large_market_falls_with_the_transit_and_the_budget():
    def bound(transit, budget):
        env = Scenario("VMShareDynamic-v0", migration_time=transit, move_budget=budget, **large).make()
        env.reset(seed=0)
        return hindsight(env).value

    large = {"demand": {"stations": 12}, "vms": 40, "horizon": 60, "migration_cost": 0, "start": "even"}
    assert bound(0, None) > bound(2, None) > bound(5, None) > bound(5, 10) > bound(5, 2) > bound(5, 0)


def test_only_what_is_proven_counts_as_exact():
    road = Scenario("VMShareRoad-v0", migration_time=2)
    assert is_solvable(road)
    for spoiler in {"move_budget": 40}, {"capacity": 5}, {"auction": "puff"}, {"migration_time": 1000}:
        assert not is_solvable(road.replace(**spoiler))
    assert is_solvable(road.replace(move_budget=200))  # which cannot run out
