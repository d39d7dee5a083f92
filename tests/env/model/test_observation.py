"""`Observation` reads by name what the compiled step writes by index."""

import gymnasium as gym
import numpy as np
import pytest

from vmshare_env import Demand, Observation, Scenario, opa


@pytest.mark.parametrize("lookahead", [1, 3])
def test_each_name_is_what_the_plain_auction_gives(lookahead):
    env = gym.make("VMShareDynamic-v0", demand={"bids": (0, 4)}, lookahead=lookahead)
    env.reset(seed=0)
    for step in range(1, 120):
        observation, *_, info = env.step(step % 21)
        observed = Observation(env, observation)
        assert (observed.step_of_period, list(observed.held)) == (step % 100, list(info["placement"]))
    users = env.unwrapped.episode().users
    for k, held in enumerate(observed.held):
        own = users[(users["station"] == k) & (users["start"] <= step) & (step < users["end"])]
        sales = {m: opa(own["vms"], own["bid"], max(held + m, 0)) for m in range(-lookahead, lookahead + 1)}
        assert (observed.requested[k], observed.sold[k]) == (own["vms"].sum(), sales[0].allocation.sum())
        assert (4 * observed.revenue[k], 4 * observed.price[k]) == pytest.approx((sales[0].revenue, sales[0].price))
        for m in range(lookahead):
            assert 4 * observed.gains[k, m] == pytest.approx(sales[m + 1].revenue - sales[m].revenue)
            assert 4 * observed.losses[k, m] == pytest.approx(sales[-m].revenue - sales[-m - 1].revenue)
    assert observed.clock == pytest.approx([np.sin(0.38 * np.pi), np.cos(0.38 * np.pi)])


def test_batches_keep_their_axes_and_a_blind_one_has_no_gains():
    envs = gym.make_vec("VMShareBlind-v0", 6)
    observations, info = envs.reset(seed=0)
    observed = Observation(envs, observations.reshape(2, 3, -1))
    assert np.array_equal(observed.held, info["placement"].reshape(2, 3, 5))
    assert (len(observed), observed.gains.shape, observed.clock.shape) == (2, (2, 3, 5, 0), (2, 3, 2))
    with pytest.raises(ValueError, match="60 entries"):
        Observation("VMShare-v0", observations)


def test_the_episode_has_the_users_the_start_and_the_curves():
    env = Scenario(demand=Demand(lambda rng: [(1, 2, 0.5, 3, 6)], 2, 1), vms=3, horizon=9).make()
    env.reset(options={"placement": [3, 0]})
    env.step(1)
    episode = env.episode()
    assert episode.users[["station", "vms", "bid", "start", "end"]].tolist() == [(1, 2, 0.5, 3, 6)]
    assert list(episode.start) == [3, 0]
    assert [episode.curves(step)[1, 3] for step in (2, 3, 5, 6)] == [0, 1, 1, 0]
    for step in -1, 10:
        with pytest.raises(ValueError, match="step"):
            episode.curves(step)
