import copy
import itertools

import gymnasium as gym
import numpy as np
import pytest

from vmshare_baselines import best_placement, hindsight
from vmshare_baselines.optimum import bound as bound_module
from vmshare_baselines.optimum import placement as placement_module
from vmshare_baselines.optimum import problem as problem_module
from vmshare_baselines.optimum.bound import curve_widths, upper_bound
from vmshare_baselines.optimum.hindsight import solve, solve_many
from vmshare_baselines.optimum.problem import Problem
from vmshare_baselines.optimum.subproblems import solve_migrations
from vmshare_baselines.protocol import Purpose
from vmshare_env import Demand, Scenario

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
        bound = upper_bound(Problem.of(env.unwrapped.episode()))[0]
        exact = hindsight(env).value
        assert bound >= exact - 1e-9
        totals += bound, exact
    assert totals[0] < 1.03 * totals[1]


def test_the_bound_lets_a_station_without_users_relay_a_vm():
    detour = [[0, 0, 99], [99, 0, 0], [99, 99, 0]]
    env = gym.make("VMShare-v0", demand=Demand(lambda rng: [(2, 1, 1)], 3, 1), vms=1, horizon=9, migration_cost=detour)
    env.reset(options={"placement": [1, 0, 0]})
    assert hindsight(env).value == 8
    assert upper_bound(Problem.of(env.unwrapped.episode()))[0] >= 8


def test_multipliers_by_station_are_tighter_than_the_cheapest_cost(monkeypatch):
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


def test_of_equally_good_plans_hindsight_takes_the_one_that_moves_last():
    late = Demand(lambda rng: [(1, 1, 1, 4, 6)], 3, 1)
    env = gym.make("VMShare-v0", demand=late, vms=1, horizon=6, actions="pair")
    env.reset(options={"placement": [1, 0, 0]})
    assert hindsight(env).actions.tolist() == [[0, 0]] * 4 + [[0, 1], [0, 0]]


@pytest.mark.parametrize("auction", AUCTIONS)
@pytest.mark.parametrize("kind", ["equal", "matrix"])
def test_a_huge_pool_is_solved_within_reach_of_its_start(auction, kind, monkeypatch):
    monkeypatch.setattr(problem_module, "_BLOCK_CELLS", 1)
    users = Demand(lambda rng: [(k, 300_000, rng.random()) for k in (0, 0, 0, 1, 1, 2, 2)], 3, 1)
    env = gym.make("VMShare-v0", demand=users, vms=1_000_000, horizon=3, **auction, **costs(kind, 3, 0))
    env.reset(seed=1, options={"placement": [600_001, 399_998, 1]})
    best = hindsight(env)
    assert best.exact
    assert best.value == pytest.approx(best_by_trying_everything(env.unwrapped, 3), rel=1e-12)
    assert best.value <= upper_bound(Problem.of(env.unwrapped.episode()))[0] < best.value * (1 + 1e-5)
    assert [env.step(action)[4]["revenue"] for action in best.actions] == pytest.approx(best.revenue, rel=1e-12)


@pytest.mark.parametrize("settings", [{"vms": 1_000_000}, {"vms": 2000, "horizon": 2000, "auction": "puff"}])
def test_idle_vms_cost_the_bound_nothing(settings):
    env = gym.make("VMShare-v0", start="even", **settings)
    env.reset(seed=0)
    assert (curve_widths(env.unwrapped.episode()) == 1).all()
    staying = sum(env.step(0)[1] for _ in range(env.unwrapped.scenario.horizon))
    assert staying <= hindsight(env).value < staying * (1 + 1e-6)


def test_the_bound_lets_a_station_shed_a_vm_where_its_curve_falls():
    # With 2 VMs PUFF's halves tie, and both sell. With 3 only one does.
    tie = Demand(lambda rng: [(0, 1, 1), (0, 2, 1)], 3, 1)
    env = gym.make("VMShare-v0", demand=tie, vms=3, horizon=5, auction="puff")
    env.reset(seed=0, options={"placement": [3, 0, 0]})
    assert upper_bound(Problem.of(env.unwrapped.episode()))[0] >= hindsight(env).value == 10


def test_a_bound_that_cannot_fit_is_refused():
    users = Demand(lambda rng: [(k, 1_000_000, 1) for k in range(3)], 3, 1)
    env = gym.make("VMShare-v0", demand=users, vms=1_000_000, horizon=100_000, start="even")
    env.reset(seed=0)
    with pytest.raises(ValueError, match="lower horizon or vms"):
        hindsight(env)


@pytest.mark.parametrize("stations", [2, 5, 19])
def test_the_migration_subproblem_takes_the_best_pair(stations):
    rng = np.random.default_rng(stations)
    mu = rng.normal(size=(2, 40, stations))
    matrix = rng.random((stations, stations)) * 6 + np.diag([np.inf] * stations)
    margins = mu[0][:, :, None] + mu[1][:, None, :] - matrix
    best = margins.max((1, 2)).clip(0)
    moves = np.empty((40, 2), np.int64)
    assert solve_migrations(mu, matrix.T.copy(), np.empty(stations), moves) == pytest.approx(best.sum())
    assert margins[range(40), moves[:, 0], moves[:, 1]].clip(0) == pytest.approx(best)


@pytest.mark.parametrize("vms", [6, 60])
def test_many_episodes_are_solved_as_each_is_alone(vms, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    episodes = list(Purpose.TUNE.episodes(Scenario("VMShareDynamic-v0", vms=vms, horizon=20), 0, 11))
    done = []
    solved = solve_many(iter(episodes), lambda: done.append(1))
    assert [best.value for best in solved] == [solve(episode).value for episode in episodes]
    assert len(done) == 11


@pytest.mark.parametrize("seed", range(40))
def test_pruning_keeps_the_best_placement(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    margins = rng.choice([-1, 0, 0, 0.5, 1, 1] if seed % 2 else rng.random(4), (rng.integers(1, 6), 8))
    curves = np.repeat(margins, 5, axis=1).cumsum(1)
    plain = best_placement(curves)
    monkeypatch.setattr(placement_module, "_LONG_CURVE", -1)
    monkeypatch.setattr(placement_module, "_SUMS_PER_CALL", -1)
    pruned = best_placement(curves)
    assert pruned.placement.sum() == 39
    assert pruned.revenue == pytest.approx(plain.revenue)


def test_best_placement_of_a_million_vms_takes_the_largest_margins():
    margins = -np.sort(-np.random.default_rng(0).random((3, 1_000_000)))
    curves = np.pad(margins, ((0, 0), (1, 0))).cumsum(1)
    assert best_placement(curves).revenue == pytest.approx(np.sort(margins, None)[-1_000_000:].sum(), rel=1e-12)


@pytest.mark.parametrize("auction", AUCTIONS)
def test_curves_read_from_a_low_supply_are_those_of_the_episode(auction, monkeypatch):
    monkeypatch.setattr("vmshare_env.kernel.jit.WORK", 2000)
    episode = next(Purpose.TUNE.episodes(Scenario("VMShareDynamic-v0", horizon=40, **auction), 0, 1))
    lows = np.array([0, 1, 3, 7, 16])
    expected = [[episode.curves(t)[k, low : low + 5] for k, low in enumerate(lows)] for t in range(11, 40)]
    assert np.array_equal(Problem.of(episode).curves(slice(11, 40), lows, 5), expected)
