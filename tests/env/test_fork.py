"""A fork copies the present, and the true future is one more draw among its copies."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from scipy import stats

from vmshare_env import Demand, MixedMarkets, Observation, Scenario, opa, read_bids
from vmshare_env.wrappers import ShapedReward

RING = {"kind": "ring", "stations": 3, "stay": 4, "mobility": 0.3, "period": 8, "users_per_station": 2}
ROAD = {"kind": "road", "stations": 3, "stay": (2, 5), "convoys_per_step": 0.3, "users_per_convoy": 2}
LAWS = {
    "ring": {"demand": RING},
    "city": {"demand": {"kind": "city", "stay": 3, "period": 6}, "positions": [(0, 0), (1, 0), (3, 0)]},
    "road": {"demand": ROAD},
    "fixed, under PUFF": {"demand": {"kind": "fixed", "users": (3, 0, 4)}, "auction": "puff"},
    "a law of bids": {"demand": RING | {"bids": stats.expon()}, "auction": "puff"},
    "a budget": {"demand": ROAD, "move_budget": 4, "migration_time": 2},
    "a trace": {"demand": {"kind": "trace", "load": [[[1, 5, 2], [6, 1, 1], [1, 1, 7]] * 3], "labels": list("abc")}},
}


def started(seed=0, steps=3, **settings):
    env = gym.make("VMShare-v0", **{"demand": RING, "vms": 6, "horizon": 9, "migration_cost": 0.1} | settings).unwrapped
    observation, _ = env.reset(seed=seed)
    for action in range(1, steps + 1):
        observation = env.step(action)[0]
    return env, observation


def course(env, actions):
    """For each copy: each step's reward, and the VMs then requested at each station."""
    steps = [env.step(action) for action in actions]
    return np.concatenate([[step[1], *Observation(env, step[0]).requested.T] for step in steps]).T


@pytest.mark.parametrize("law", LAWS)
def test_the_true_future_is_one_more_draw(law):
    """Then the truth's rank among the copies is uniform, and it is no nearer to them than they are to each other."""
    copies, ranks = 7, []
    rng = np.random.default_rng(0)
    env, _ = started(**LAWS[law])
    for seed in range(300):
        env.reset(seed=seed)
        for action in range(seed % 5):
            env.step(action)
        forked = course(env.fork(copies, seed), np.full((4, copies), 3))
        futures = np.vstack([course(env, [3] * 4).ravel(), forked])
        distances = abs(futures[:, None] - futures).sum((1, 2))
        measures = np.column_stack([futures, distances]).round(6) + 1e-7 * rng.random((1 + copies, 1))
        ranks.append((measures[1:] < measures[0]).sum(0))
    counts = np.array([np.bincount(column, minlength=1 + copies) for column in np.transpose(ranks)])
    assert stats.chisquare(counts, axis=1).pvalue.min() > 1e-4


def odds_of_lengths(law, start):
    """Of a stay's length, from 1 up to 400."""
    lengths = np.arange(1, 401)
    if law in ("road", "a budget"):  # one that is under way at step 0 has r steps left as often as a stay is r or more
        return np.clip(6 - lengths, 0, 4) if start == 0 else (lengths >= 2) & (lengths <= 5)
    return {"ring": 0.75 * 0.7, "city": 2 / 3, "a trace": 11 / 12}[law] ** lengths


@pytest.mark.parametrize("law", ["ring", "city", "road", "a budget", "a trace"])
def test_each_present_user_leaves_by_the_law_and_not_at_their_true_end(law):
    """Copies that all kept the true ends would still look like the truth, so the ranks above cannot tell."""
    chances = []
    for now in 0, 1, 4:
        envs = started(now, now, **LAWS[law])[0].fork(150, seed=0)
        envs.step(np.zeros(150, int))
        users = np.array([np.concatenate([sale.users for sale in sales]) for sales in envs.last_sales()])
        for start, ends in zip(users["start"][0], users["end"].T, strict=True):
            odds = odds_of_lengths(law, start)[now - start :]
            for steps in 1, 2, 3:
                expected = odds[:steps].sum() / odds.sum()
                chances.append(stats.binomtest(int((ends <= now + steps).sum()), 150, expected).pvalue)
    assert len(chances) > 20
    assert min(chances) > 1e-4


def test_puffs_later_splits_are_drawn_anew_in_each_copy():
    envs = started(**LAWS["fixed, under PUFF"])[0].fork(20, seed=0)
    coming, later = (envs.step(np.zeros(20, int))[1] for _ in range(2))
    assert len(set(coming)) == 1 < len(set(later))


@pytest.mark.parametrize(
    "settings",
    [
        *LAWS.values(),
        {"migration_time": 2, "moves_per_auction": 2, "capacity": 3, "actions": "flat"},
        {"lending_cost": 0.1, "migration_time": 1, "auction": "puff"},
        {"auction": opa, "migration_time": 2},
        {"demand": RING | {"users_per_station": 250}},
        {"demand": RING | {"users_per_station": 0}},
    ],
)
def test_every_copy_is_the_present_and_the_episode_goes_on_unchanged(settings):
    (env, observation), (twin, _) = started(**settings), started(**settings)
    envs = env.fork(7)
    for _ in range(2):
        observations, infos = envs.reset()
        assert (observations == observation).all()
        assert (envs.action_masks() == env.action_masks()).all()
        _, rewards, _, _, infos = envs.step(np.arange(7))
    for action in range(7):  # the coming auction is known
        _, reward, _, _, info = pickle.loads(pickle.dumps(env)).step(action)
        assert (rewards[action], *infos["placement"][action]) == (reward, *info["placement"])
    np.testing.assert_equal(course(env, [1] * 5), course(twin, [1] * 5))


def test_where_nothing_is_left_to_chance_a_copy_plays_as_the_episode_to_its_end():
    settings = {"move_budget": 6, "migration_time": 3, "moves_per_auction": 2, "lending_cost": 0.2}
    env, _ = started(demand={"kind": "fixed", "users": (3, 0, 4)}, **settings)
    envs = pickle.loads(pickle.dumps(env.fork(2)))
    assert envs.last_sales() == [[], []]
    for action in np.random.default_rng(0).integers(7, size=15):
        np.testing.assert_equal([part[1] for part in envs.step(np.full(2, action))[:4]], env.step(action)[:4])
    assert [sale.revenue for sale in envs.last_sales()[0]] == [sale.revenue for sale in env.last_sales()]


def test_a_reset_repeats_the_futures_and_a_seed_draws_others():
    env, observation = started(move_budget=5, migration_time=1, auction="puff")
    envs, actions = env.fork(4, seed=0), np.full((6, 4), 2)
    first = course(envs, actions)
    assert (envs.step(actions[0])[0] == observation).all()  # the autoreset
    assert (course(envs, actions) == first).all()
    envs.reset(seed=1)
    second = course(envs, actions)
    envs.reset(options={"reset_mask": np.ones(4, bool)})
    assert (course(envs, actions) == second).all()
    assert (course(env.fork(4, seed=0), actions) == first).all()
    truth = course(env, actions[:, 0]).ravel()  # whose seed is 0 too
    assert len(np.unique([*first, *second, truth], axis=0)) == 9


def test_shaped_rewards_of_a_fork_sum_to_the_gain_over_staying():
    envs = started(migration_time=2)[0].fork(3, seed=0)
    returns = []
    for wrapped, action in (ShapedReward(envs, 1), 4), (envs, 4), (envs, 0):
        wrapped.reset()
        returns.append(sum(wrapped.step(np.full(3, action))[1] for _ in range(6)))
    assert returns[0] == pytest.approx(returns[1] - returns[2], abs=1e-4)


def test_on_a_test_day_the_future_load_is_that_of_training_days():
    load = np.zeros((5, 288, 3))
    load[:2, :, 0] = load[2, :, 1] = load[3:, :, 2] = 1  # three days train
    demand = {"kind": "trace", "load": load, "labels": list("abc"), "stay": 1}
    envs = started(demand=demand, split="test")[0].fork(60, seed=0)
    is_busy = course(envs, np.zeros((4, 60), int)).reshape(60, 4, 4)[..., 1:].any(1)
    assert is_busy.sum(0) == pytest.approx([40, 20, 0], abs=10)
    assert not is_busy[:, 2].any()
    assert envs.scenario.split == "train"


def test_under_an_outage_the_future_is_that_of_the_base_demand():
    outage = {"kind": "disrupted", "base": RING, "factor": 0, "share_of_stations": 1, "share_of_time": 1}
    env, observation = started(demand=outage, split="test")
    assert not Observation(env, observation).requested.any()
    assert course(env.fork(8, seed=0), np.zeros((5, 8), int))[:, -3:].any(1).all()


def test_a_mix_forks_the_market_in_play():
    env = MixedMarkets([Scenario(vms=4), Scenario(vms=9)])
    observation, _ = env.reset(seed=0)
    assert (env.fork(2).reset()[0] == observation).all()


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_what_cannot_fork_is_refused_by_name(tmp_path):
    (tmp_path / "bids.csv").write_text("station,vms,bid\na,1,0.5\nb,2,0.7\nc,1,0.2\n")
    own = Demand(lambda rng: [(0, 1, 0.5)], 3, 1.0)
    for settings, cause in [
        ({"lookahead": 0}, "lookahead=0"),
        ({"demand": own}, "of your own has no known law"),
        ({"demand": read_bids(tmp_path / "bids.csv")}, "bids.csv has no known law"),
    ]:
        with pytest.raises(ValueError, match=cause):
            started(**settings)[0].fork(2)
    env, _ = started()
    with pytest.raises(ValueError, match="n must"):
        env.fork(0)
    with pytest.raises(ValueError, match="placement"):
        env.fork(2).reset(options={"placement": [2, 2, 2]})
    with pytest.raises(ValueError, match="reset_mask"):
        env.fork(2).reset(seed=0, options={"reset_mask": np.array([True, False])})
    course(env, [0] * 6)
    for unready in env, gym.make("VMShare-v0").unwrapped:
        with pytest.raises(ResetNeeded):
            unready.fork(2)
