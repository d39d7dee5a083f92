"""Capacities, links, several moves to an auction and a user's auction, against a market written in plain Python."""

import collections
import copy
import itertools
import json

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy import stats

from vmshare_env import Demand, Observation, Sale, Scenario, opa


def wasteful(vms, bids, supply):
    """It serves users in table order, and its curve falls for every idle VM."""
    sale = opa(vms[:2], bids[:2], supply)
    allocation = np.pad(sale.allocation, (0, len(vms) - len(sale.allocation)))
    return Sale(sale.price, sale.revenue - 0.1 * (supply - allocation.sum()), allocation, sale.price * allocation)


def mixed_settings(seed):
    rng = np.random.default_rng(seed)
    costs = np.where(rng.random((4, 4)) < 0.3, np.inf, rng.random((4, 4)))
    return {
        "demand": {"stations": 4, "stay": 3, "period": 5},
        "vms": 7,
        "horizon": 6,
        "start": "random",
        "capacity": [None, [2, 3, 1, 2], {"1": 0, "2": 2}][seed % 3],
        "migration_cost": costs if seed % 2 else 0.25,
        "moves_per_auction": [1, 3][seed // 2 % 2],
        "auction": ["opa", wasteful][seed // 4 % 2],
        "actions": ["flat", "pair"][seed // 8 % 2],
        "lookahead": rng.integers(0, 3),
    }


@pytest.mark.parametrize("seed", range(24))
def test_every_mix_of_settings_follows_the_plain_rules(seed):
    settings = mixed_settings(seed)
    env = gym.make("VMShareDynamic-v0", **settings).unwrapped
    scenario, moves_each = env.scenario, settings["moves_per_auction"]
    rule = opa if settings["auction"] == "opa" else wasteful
    capacity = [[7] * 4, [2, 3, 1, 2], [7, 0, 2, 7]][seed % 3]
    costs = np.broadcast_to(settings["migration_cost"], (4, 4))
    observation, info = env.reset(seed=seed)
    env.action_space.seed(seed)
    users, held = env.episode().users, info["placement"].copy()

    def revenue(k, auction, supply):
        book = users[(users["station"] == k) & (users["start"] <= auction) & (auction < users["end"])]
        return rule(book["vms"].astype(int), book["bid"], int(np.clip(supply, 0, 7))).revenue

    for step in range(6 * moves_each):
        auction, made = divmod(step, moves_each)
        observed = Observation(env, observation)
        assert list(observed.held) == list(held)
        assert list(observed.room) == list(capacity - held)
        assert observed.moves_left == moves_each - made
        assert observed.step_of_period == auction % 5
        assert np.array_equal(env.action_masks(), scenario.masks(held[None])[0])
        curves = np.array([[revenue(k, auction, v) for v in range(8)] for k in range(4)])
        assert env.revenue_curves() == pytest.approx(curves)
        if scenario.lookahead:
            gains = [revenue(k, auction, held[k] + 1) - revenue(k, auction, held[k]) for k in range(4)]
            assert observed.gains[:, 0] == pytest.approx(gains, abs=1e-6)

        action = env.action_space.sample()
        i, j = action if scenario.actions.name == "pair" else [(0, 0), *itertools.permutations(range(4), 2)][action]
        is_legal = i != j and held[i] > 0 and held[j] < capacity[j] and costs[i, j] < np.inf
        assert scenario.network.is_legal(held, np.array([i, j])) == is_legal
        if scenario.actions.name == "flat":
            assert env.action_masks()[action] == (is_legal or action == 0)
        held[i] -= is_legal
        held[j] += is_legal
        earned = curves[range(4), held].sum() if made == moves_each - 1 else 0
        observation, reward, _, truncated, info = env.step(action)
        assert reward == pytest.approx(earned - (costs[i, j] if is_legal else 0))
        assert (info["moved"], truncated) == (is_legal, step == 6 * moves_each - 1)


@pytest.mark.parametrize("seed", [7, 13])
@pytest.mark.filterwarnings("error")
def test_the_interfaces_agree_and_pass_the_checker(seed):
    settings = mixed_settings(seed)
    check_env(gym.make("VMShareDynamic-v0", **settings).unwrapped, skip_render_check=True)
    native, sync = (gym.make_vec("VMShareDynamic-v0", 20, mode, **settings) for mode in (None, "sync"))
    assert np.array_equal(native.reset(seed=0)[0], sync.reset(seed=0)[0])
    sync.action_space.seed(0)
    for _ in range(25):
        actions = sync.action_space.sample()
        for ours, theirs in zip(native.step(actions)[:4], sync.step(actions)[:4], strict=True):
            assert np.array_equal(ours, theirs)
        native = copy.deepcopy(native)


def test_opa_as_a_function_gives_the_built_ins_rewards_and_is_called_only_for_new_books():
    calls = collections.Counter()

    def counted(vms, bids, supply):
        calls[bids.tobytes(), supply] += 1
        return opa(vms, bids, supply)

    own, built_in = (gym.make("VMShareDynamic-v0", auction=rule, horizon=40) for rule in (counted, "opa"))
    assert own.reset(seed=0)[0] == pytest.approx(built_in.reset(seed=0)[0])
    for step in range(40):
        ours, theirs = own.step(step % 21), built_in.step(step % 21)
        assert ours[1] == pytest.approx(theirs[1], rel=1e-12)
        assert ours[0] == pytest.approx(theirs[0], abs=1e-6)
    # The first 16 books and every 32nd are asked twice more, at up to 9 supplies, to see that the answer is the same.
    books = len({bids for bids, _ in calls})
    assert set(calls.values()) == {1, 3}
    assert calls.total() <= len(calls) + 2 * 9 * (17 + books // 16)


@pytest.mark.parametrize(("vms", "capacity"), [(4, [1, 2, 3, 0]), (2, [1, 2, 3, 1]), (6, [1, 2, 3, 0])])
def test_random_starts_are_uniform_under_capacities(vms, capacity):
    legal = [held for held in itertools.product(*(range(most + 1) for most in capacity)) if sum(held) == vms]
    envs = gym.make_vec("VMShare-v0", 6000, demand={"users": [1] * 4}, vms=vms, capacity=capacity)
    counts = collections.Counter(map(tuple, envs.reset(seed=0)[1]["placement"].tolist()))
    assert sorted(counts) == legal
    assert len(legal) == 1 or stats.chisquare(list(counts.values())).pvalue > 0.001


def test_what_a_full_station_cannot_start_with_goes_to_the_others():
    starts = [Scenario(vms=12, capacity=[1, 9, 9, 2, 9], start=start).usual_start for start in ("even", "proportional")]
    assert np.array_equal(starts, [[1, 3, 3, 2, 3], [1, 0, 9, 2, 0]])
    assert list(Scenario(vms=12, capacity=3, start="proportional").usual_start) == [3, 2, 3, 3, 1]


def test_a_pair_mask_always_leaves_a_way_to_stay():
    env = Scenario(demand={"users": [1, 1, 1]}, vms=2, capacity=2, actions="pair").make()
    env.reset(options={"placement": [2, 0, 0]})
    assert list(env.action_masks()) == [1, 0, 0, 1, 1, 1]
    env.step([0, 1])
    env.step([0, 1])
    assert list(env.action_masks()) == [0, 1, 0, 1, 1, 1]


def test_a_time_limit_counts_moves():
    envs = gym.make_vec("VMShare-v0", 1, moves_per_auction=4, max_episode_steps=6)
    envs.reset(seed=0)
    assert [envs.step([0])[3][0] for _ in range(6)] == [False] * 5 + [True]


def test_the_settings_survive_json():
    scenario = Scenario("VMShareDynamic-v0", **mixed_settings(11) | {"lookahead": 1})
    again = Scenario("VMShareDynamic-v0", **json.loads(json.dumps(scenario.json_settings(), allow_nan=False)))
    assert np.array_equal(again.costs.table, scenario.costs.table)
    assert str(again) == str(scenario)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"capacity": 1}, "capacity adds up to 5 VMs.*vms=10"),
        ({"capacity": [3, 3]}, "capacity must be a number, 5 numbers"),
        ({"capacity": 2.5}, "capacity.*whole"),
        ({"capacity": {"North": 3}}, "unknown station in capacity 'North'"),
        ({"moves_per_auction": 0}, "moves_per_auction"),
        ({"moves_per_auction": 10**5}, "horizon × moves_per_auction"),
        ({"migration_cost": np.inf}, "migration_cost"),
        ({"auction": lambda bids: 0}, r"must take \(vms, bids, supply\)"),
        ({"auction": lambda vms, bids, supply: 3.0}, "must return a Sale"),
        ({"auction": lambda vms, bids, supply: Sale.at(1, vms)}, "more than the supply"),
        ({"auction": lambda vms, bids, supply: Sale.at(1, vms + 1)}, "from 0 to their request"),
        ({"auction": lambda vms, bids, supply: Sale.at(np.nan, 0 * vms)}, "nan as its price"),
        ({"auction": lambda vms, bids, supply: Sale.at(1, [0] * 9)}, "an entry for each"),
        ({"auction": lambda vms, bids, supply: opa(vms, bids * np.random.default_rng().random(), supply)}, "determin"),
    ],
)
def test_what_cannot_work_is_refused_by_name(settings, cause):
    with pytest.raises(ValueError, match=cause):
        gym.make("VMShare-v0", start="proportional", **settings).reset(seed=0)


def test_a_start_above_a_capacity_is_refused():
    env = gym.make("VMShare-v0", demand=Demand(lambda rng: [], ["a", "b"], 1), vms=4, capacity={"b": 1})
    with pytest.raises(ValueError, match=r"placement\[1\] is 2, above that station's capacity of 1"):
        env.reset(options={"placement": [2, 2]})
