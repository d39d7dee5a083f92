"""The optimum and its bound under capacities, missing links, several moves to an auction and a user's auction."""

import itertools
import threading
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

from vmshare_baselines import best_placement, hindsight
from vmshare_baselines.optimum import bound as bound_module
from vmshare_baselines.optimum import hindsight as hindsight_module
from vmshare_baselines.optimum.bound import curve_widths, is_loose, upper_bound
from vmshare_baselines.optimum.exact import ILLEGAL, count_within, lattice
from vmshare_baselines.optimum.hindsight import is_solvable, solve_many
from vmshare_baselines.optimum.problem import Problem
from vmshare_baselines.protocol import Purpose
from vmshare_env import Demand, Sale, Scenario, opa

INF = np.inf
LINE = [[0, 0.1, INF], [0.1, 0, 0.1], [INF, 0.1, 0]]


def erratic(vms, bids, supply):
    """Its curve rises and falls beyond the demand, and is often negative."""
    sale = opa(vms, bids, supply)
    return replace(sale, revenue=sale.revenue + 0.3 * np.sin(2 * supply) - 0.1 * supply - 0.2)


def mixed(seed, vms, horizon):
    """The seed's four lowest bits choose the settings."""
    rng = np.random.default_rng(seed)
    capacity = rng.multinomial(vms + 2, [0.25] * 4)
    links = np.where(rng.random((4, 4)) < 0.4, INF, rng.random((4, 4)) / 3)
    env = gym.make(
        "VMShareDynamic-v0",
        demand={"stations": 4, "users_per_station": 2, "stay": 3, "period": 6},
        vms=vms,
        horizon=horizon,
        start="random",
        capacity=capacity if seed & 1 else None,
        migration_cost=links if seed & 2 else rng.choice([0, 0.2]),
        moves_per_auction=rng.integers(2, 4) if seed & 4 else 1,
        auction=erratic if seed & 8 else rng.choice(["opa", "puff"]),
        actions=rng.choice(["flat", "pair"]),
        lookahead=0,
    ).unwrapped
    env.reset(seed=seed)
    return env


def best_by_search(env, seed):
    """Play every action after the best way to each placement at each step."""
    is_flat = env.scenario.actions.name == "flat"
    actions = range(13) if is_flat else [(0, 0), *itertools.permutations(range(4), 2)]
    ways = [(0, [])]
    for _ in range(env.scenario.steps):
        best = {}
        for (earned, way), action in itertools.product(ways, actions):
            env.reset(seed=seed)
            _, reward, _, _, info = [env.step(each) for each in [*way, action]][-1]
            placement = tuple(info["placement"])
            if earned + reward > best.get(placement, [-INF])[0]:
                best[placement] = (earned + reward, [*way, action])
        ways = best.values()
    return max(earned for earned, _ in ways)


def replay(env, best):
    steps = [env.step(action) for action in best.actions]
    each = env.unwrapped.scenario.moves_per_auction
    assert best.exact
    assert steps[-1][3]
    assert sum(step[1] for step in steps) == pytest.approx(best.value)
    assert [step[4]["revenue"] for step in steps[each - 1 :: each]] == pytest.approx(best.revenue)


def bound_of(env):
    return upper_bound(Problem.of(env.unwrapped.episode()))[0]


@pytest.mark.parametrize("seed", range(16))
def test_hindsight_equals_a_search_of_the_environment(seed):
    env = mixed(seed, vms=3, horizon=2 if seed & 4 else 4)
    best = hindsight(env)
    replay(env, best)
    assert best.value == pytest.approx(best_by_search(env, seed))
    assert bound_of(env) >= best.value - 1e-9


@pytest.mark.parametrize("kind", range(16))
def test_the_bound_is_never_below_the_optimum_and_close_to_it(kind):
    gap = size = 0
    for seed in range(kind, 48, 16):
        env = mixed(seed, vms=9, horizon=20)
        best = hindsight(env)
        bound = bound_of(env)
        replay(env, best)
        assert bound >= best.value - 1e-9
        gap += bound - best.value
        size += abs(best.value)
    assert gap < 0.04 * size


@pytest.mark.parametrize(("room", "moves", "value"), [(1, 1, 2.8), (1, 2, 3.8), (1, 50, 3.8), (0, 2, 0)])
def test_a_detour_needs_room_on_the_way(room, moves, value):
    far = Demand(lambda rng: [(2, 1, 1)], 3, 1)
    settings = {"migration_cost": LINE, "capacity": [1, room, 1], "moves_per_auction": moves}
    env = gym.make("VMShare-v0", demand=far, vms=1, horizon=4, **settings)
    env.reset(options={"placement": [1, 0, 0]})
    best = hindsight(env)
    replay(env, best)
    assert best.value == pytest.approx(value)
    assert value <= bound_of(env) + 1e-9 < value + 0.1


@pytest.mark.parametrize("moves", [1, 2])
def test_without_any_link_the_optimum_stays(moves):
    env = gym.make("VMShare-v0", migration_cost=np.full((5, 5), INF), moves_per_auction=moves, horizon=3)
    env.reset(seed=0)
    staying = sum(env.step(0)[1] for _ in range(3 * moves))
    assert [hindsight(env).value, bound_of(env)] == pytest.approx([staying, staying])


@pytest.mark.parametrize("actions", ["flat", "pair"])
@pytest.mark.parametrize("limit", [2, 6, 7])
def test_a_time_limit_may_fall_between_auctions(limit, actions):
    env = gym.make("VMShare-v0", moves_per_auction=3, max_episode_steps=limit, actions=actions)
    env.reset(seed=0)
    best = hindsight(env)
    assert (len(best.actions), len(best.revenue)) == (limit, limit // 3)
    replay(env, best)


@pytest.mark.parametrize("vms", [7, 60])
def test_with_free_moves_to_spare_both_take_each_auctions_best_placement(vms):
    env = gym.make("VMShareDynamic-v0", vms=vms, horizon=10, migration_cost=0, moves_per_auction=10_000)
    env.reset(seed=0)
    placed = sum(best_placement(env.unwrapped.episode().curves(t)).revenue for t in range(10))
    best = hindsight(env)
    assert best.exact == (vms == 7)
    assert best.value == pytest.approx(placed)


def test_scarce_moves_keep_the_bound_of_a_large_market_below_the_best_placements():
    settings = {"demand": {"stations": 40}, "vms": 160, "horizon": 10, "migration_cost": 0, "start": "random"}
    env = gym.make("VMShareDynamic-v0", moves_per_auction=4, **settings)
    env.reset(seed=0)
    placed = sum(best_placement(env.unwrapped.episode().curves(t)).revenue for t in range(10))
    assert sum(env.step(0)[1] for _ in range(40)) < hindsight(env).value < 0.95 * placed


@pytest.mark.parametrize("moves", [1, 2])
@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_a_users_auction_may_earn_on_any_scale_and_far_from_an_empty_station(scale, moves):
    def scaled(vms, bids, supply):
        sale = erratic(vms, bids, supply)
        return replace(sale, revenue=scale * sale.revenue)

    settings = {"demand": {"stations": 3}, "vms": 45, "horizon": 5, "migration_cost": 0, "start": "even"}
    env = gym.make("VMShareDynamic-v0", auction=scaled, moves_per_auction=moves, **settings)
    env.reset(seed=0)
    best = hindsight(env)
    replay(env, best)
    assert 0 <= bound_of(env) - best.value < 0.05 * abs(best.value)


def test_a_users_auction_stays_in_this_thread_and_is_not_asked_twice(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    calls = set()

    def watched(vms, bids, supply):
        calls.add((threading.get_ident(), supply))
        return Sale.at(0, 0 * vms)

    episodes = list(Purpose.TUNE.episodes(Scenario(auction=watched, vms=30, capacity=9), 0, 3))
    solve_many(episodes)
    assert {thread for thread, _ in calls} == {threading.get_ident()}
    calls.clear()
    solve_many(episodes)
    assert not calls


def test_millions_of_calls_are_warned_of(monkeypatch):
    monkeypatch.setattr(hindsight_module, "_MANY_CALLS", 10)
    env = gym.make("VMShare-v0", auction=erratic)
    env.reset(seed=0)
    with pytest.warns(UserWarning, match="call your auction"):
        hindsight(env)


@pytest.mark.parametrize(("vms", "capacity"), [(4, (1, 2, 3, 0)), (6, (1, 2, 3, 0)), (3, (3, 1, 3))])
def test_a_lattice_lists_the_placements_within_the_capacities(vms, capacity):
    legal = [held for held in itertools.product(*(range(most + 1) for most in capacity)) if sum(held) == vms]
    states = lattice(len(capacity), vms, capacity)
    assert list(map(tuple, states.placements)) == legal
    assert count_within(np.array(capacity), vms)[-1] == len(legal)
    one = np.eye(len(capacity), dtype=int)
    for held, neighbours in zip(legal, states.neighbours, strict=True):
        after = [tuple(held - one[source] + one[destination]) for source, destination in states.moves]
        assert list(neighbours) == [legal.index(each) if each in legal else ILLEGAL for each in after]


def test_the_limits_know_the_settings(monkeypatch):
    assert not is_solvable(Scenario(vms=60))
    assert is_solvable(Scenario(vms=60, capacity=14))
    assert is_solvable(Scenario(vms=1000, horizon=5))
    assert not is_solvable(Scenario(vms=1000, horizon=5, moves_per_auction=2))
    episode = next(Purpose.TUNE.episodes(Scenario(vms=60, capacity=14, auction=erratic), 0, 1))
    assert list(curve_widths(episode)) == [11] * 5  # from the 4 that the others cannot hold
    monkeypatch.setattr(bound_module, "_MOST_PAIR_STEPS", 9 * 50)
    line = Scenario(demand={"users": [1, 1, 1]}, migration_cost=LINE)
    assert not is_loose(line)
    assert is_loose(line.replace(moves_per_auction=2))
