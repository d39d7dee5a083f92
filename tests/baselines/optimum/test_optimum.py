import copy
import itertools

import gymnasium as gym
import numpy as np
import pytest

from vmshare_baselines import best_placement, hindsight
from vmshare_baselines.optimum import bound as bound_module
from vmshare_baselines.optimum.bound import upper_bound
from vmshare_env import Demand

AUCTIONS = [{}, {"auction": "puff"}, {"auction": "uniform", "price": 0.4}]


def costs(kind, stations, seed):
    rng = np.random.default_rng(seed)
    return {
        "free": {"migration_cost": 0},
        "equal": {"migration_cost": 0.3},
        "matrix": {"migration_cost": rng.random((stations, stations)) ** 3 * 3},
        "distance": {"migration_cost": 1, "positions": rng.random((stations, 2))},
    }[kind]


@pytest.mark.parametrize("seed", range(30))
def test_best_placement_equals_enumeration(seed):
    rng = np.random.default_rng(seed)
    stations = rng.integers(1, 5)
    vms = rng.integers(0, 7)
    flat_from = rng.integers(0, vms + 2, (stations, 1))
    curves = np.take_along_axis(rng.normal(size=(stations, vms + 1)), np.minimum(range(vms + 1), flat_from), 1)
    placements = [p for p in itertools.product(range(vms + 1), repeat=stations) if sum(p) == vms]
    best = best_placement(curves)
    assert tuple(best.placement) in placements
    assert best.revenue == pytest.approx(curves[range(stations), best.placement].sum())
    assert best.revenue == pytest.approx(max(curves[range(stations), p].sum() for p in placements))


def test_best_placement_of_a_city_takes_the_largest_margins_of_concave_curves():
    margins = -np.sort(-np.random.default_rng(0).random((300, 20)))
    curves = np.pad(np.cumsum(np.pad(margins, ((0, 0), (1, 0))), 1), ((0, 0), (0, 2980)), "edge")
    assert best_placement(curves).revenue == pytest.approx(np.sort(margins, None)[-3000:].sum())


def best_by_trying_everything(env, steps):
    if steps == 0:
        return 0
    twins = [copy.deepcopy(env) for _ in range(env.action_space.n)]
    return max(twin.step(a)[1] + best_by_trying_everything(twin, steps - 1) for a, twin in enumerate(twins))


@pytest.mark.parametrize("auction", AUCTIONS)
@pytest.mark.parametrize("kind", ["equal", "matrix"])
def test_hindsight_equals_brute_force(auction, kind):
    demand = {"stations": 3, "stay": 2, "period": 4}
    env = gym.make("VMShareDynamic-v0", demand=demand, vms=5, horizon=3, start="random", **auction, **costs(kind, 3, 0))
    env.reset(seed=1)
    assert hindsight(env).value == pytest.approx(best_by_trying_everything(env.unwrapped, 3))


@pytest.mark.parametrize("env_id", ["VMShare-v0", "VMSharePUFF-v0", "VMShareDynamic-v0"])
@pytest.mark.parametrize("actions", ["flat", "pair"])
def test_the_plan_replays_to_its_value(env_id, actions):
    env = gym.make(env_id, actions=actions)
    env.reset(seed=3)
    best = hindsight(env)
    steps = [env.step(action) for action in best.actions]
    assert best.exact
    assert sum(step[1] for step in steps) == pytest.approx(best.value)
    assert [step[4]["revenue"] for step in steps] == pytest.approx(best.revenue)
    assert hindsight(env).value == best.value


@pytest.mark.parametrize("auction", AUCTIONS)
@pytest.mark.parametrize("kind", ["free", "equal", "matrix", "distance"])
def test_the_bound_is_never_below_the_optimum_and_close_to_it(auction, kind):
    totals = np.zeros(2)
    for seed in range(6):
        demand = {"stations": 4, "users_per_station": 1 + seed % 3, "stay": 5, "period": 20}
        settings = {"vms": 4 + 2 * seed, "horizon": 30, "start": "random", **auction, **costs(kind, 4, seed)}
        env = gym.make("VMShareDynamic-v0", demand=demand, **settings)
        env.reset(seed=seed)
        bound = upper_bound(env.unwrapped.episode())[0]
        exact = hindsight(env).value
        assert bound >= exact - 1e-9
        totals += bound, exact
    assert totals[0] < 1.03 * totals[1]


def test_the_bound_lets_a_station_without_users_relay_a_vm():
    detour = [[0, 0, 99], [99, 0, 0], [99, 99, 0]]
    env = gym.make("VMShare-v0", demand=Demand(lambda rng: [(2, 1, 1)], 3, 1), vms=1, horizon=9, migration_cost=detour)
    env.reset(options={"placement": [1, 0, 0]})
    assert hindsight(env).value == 8
    assert upper_bound(env.unwrapped.episode())[0] >= 8


def test_fees_by_station_are_tighter_than_the_cheapest_cost(monkeypatch):
    env = gym.make("VMShareCity-v0", horizon=100, start="random")
    env.reset(seed=0)
    tight = hindsight(env)
    monkeypatch.setattr(bound_module, "_MOST_PAIR_STEPS", 0)
    assert (tight.exact, tight.actions) == (False, None)
    assert tight.value < 0.99 * hindsight(env).value


def test_hindsight_ends_at_a_shorter_time_limit():
    env = gym.make("VMShare-v0", max_episode_steps=5)
    env.reset(seed=0)
    best = hindsight(env)
    assert len(best.actions) == 5
    assert sum(env.step(action)[1] for action in best.actions) == pytest.approx(best.value)
