"""The compiled step against the plain auctions, and the rules of a step."""

import collections
import itertools

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from vmshare_env import Demand, opa, uniform
from vmshare_env.auctions import puff_with_halves
from vmshare_env.kernel.state import NOBODY

VMS, STEPS = 7, 5
row = st.tuples(st.integers(0, 2), st.integers(1, 3), st.integers(0, 10), st.integers(0, 4), st.integers(1, 6))


def market(rows, stations=3, max_bid=2, **settings):
    return gym.make("VMShare-v0", demand=Demand(lambda rng: rows, stations, max_bid), **settings).unwrapped


def book(env, k):
    """The users in a station's book, which only tells which half of PUFF's split each is in."""
    state = env.markets.state
    index, users = state.stations[0, k]["top"], []
    while index != NOBODY:
        users.append(state.users[0, index].copy())
        index = users[-1]["next"]
    return users


def plain_sales(env, rows, k, step):
    """The plain auction's sale at every supply."""
    present = sorted(((bid, vms) for at, vms, bid, start, end in rows if at == k and start <= step < end))
    users = book(env, k)
    assert sorted((user["bid"], user["vms"]) for user in users) == present
    vms, bids = np.array([user["vms"] for user in users], int), np.array([user["bid"] for user in users])
    if env.scenario.auction == "puff":
        first = np.array([user["in_first_half"] and len(users) > 1 for user in users], bool)
        assert first.sum() == len(users) // 2
        halves = np.flatnonzero(first), np.flatnonzero(~first)
        return [puff_with_halves(vms, bids, v, *halves) for v in range(VMS + 1)]
    return [opa(vms, bids, v) if env.scenario.auction == "opa" else uniform(vms, bids, v, 0.5) for v in range(VMS + 1)]


@pytest.mark.parametrize("auction", [{"auction": "opa"}, {"auction": "puff"}, {"auction": "uniform", "price": 0.5}])
@settings(max_examples=40)
@given(drawn=st.lists(row, max_size=24), seed=st.integers(0, 1000))
def test_the_compiled_step_agrees_with_the_plain_auctions(auction, drawn, seed):
    rows = [(k, vms, tenths / 10, start, start + stay) for k, vms, tenths, start, stay in drawn]
    env = market(rows, vms=VMS, horizon=STEPS, migration_cost=0.25, **auction)
    observation, info = env.reset(seed=seed)
    env.action_space.seed(seed)
    for step in range(STEPS):
        sales = [plain_sales(env, rows, k, step) for k in range(3)]
        curves = np.array([[sale.revenue for sale in station] for station in sales])
        prices = [[sale.price if sale.allocation.any() else 0 for sale in station] for station in sales]
        assert env.revenue_curves() == pytest.approx(curves)
        for k, (observed, v) in enumerate(zip(observation.reshape(3, -1), info["placement"], strict=True)):
            margins = np.diff(curves[k].take(range(v - 3, v + 4), mode="clip"))
            money = np.array([curves[k, v], prices[k][v], *margins[3:], *margins[2::-1]]) / 2
            requested = sum(user["vms"] for user in book(env, k))
            assert observed == pytest.approx([v, requested, *money, 0, 0], abs=1e-6)

        observation, reward, _, _, info = env.step(env.action_space.sample())
        assert reward == pytest.approx(curves[range(3), info["placement"]].sum() - 0.25 * info["moved"])
        assert info["prices"] == pytest.approx(np.array(prices)[range(3), info["placement"]])


def test_actions_are_the_pairs_in_order_and_pay_their_own_cost():
    costs = np.arange(9).reshape(3, 3)
    flat, pair = (market([], vms=3, migration_cost=costs, actions=form) for form in ("flat", "pair"))
    for action, move in enumerate([(1, 1), *itertools.permutations(range(3), 2)]):
        for env, chosen in (flat, action), (pair, move):
            env.reset(options={"placement": [2, 1, 0]})
            _, reward, _, _, info = env.step(chosen)
            moves = move[0] != move[1] and move[0] != 2
            assert list(info["placement"]) == list([2, 1, 0] + moves * np.diff(np.eye(3)[list(move)], axis=0)[0])
            assert (reward, info["moved"]) == (-costs[move] * moves, moves)


def test_masks_rule_out_empty_sources():
    flat, pair = market([], vms=3), market([], vms=3, actions="pair")
    infos = [env.reset(options={"placement": [2, 0, 1]})[1] for env in (flat, pair)]
    assert list(infos[0]["action_mask"]) == list(flat.action_masks()) == [1, 1, 1, 0, 0, 1, 1]
    assert list(np.concatenate(infos[1]["action_mask"])) == list(pair.action_masks()) == [1, 0, 1, 1, 1, 1]
    assert pair.action_space.sample(mask=infos[1]["action_mask"])[0] != 1


def test_positions_charge_by_distance():
    env = market([], vms=3, start="even", positions=[(0, 0), (3, 4), (9, 9)], migration_cost=2, actions="pair")
    env.reset()
    assert env.step([0, 1])[1] == -10


def test_bids_not_yet_auctioned_change_nothing_when_blind():
    past = [(0, 2, 0.9, 0, 9), (1, 3, 0.4, 1, 9)]
    one, other = (market(past + future, lookahead=0, start="even") for future in ([], [(0, 3, 1.7, 3, 9)]))
    observed = [[env.reset(seed=0)[0], *(env.step(1)[0] for _ in range(4))] for env in (one, other)]
    assert not observed[0][0].reshape(3, -1)[:, 1:].any()
    assert observed[0][1][:4] == pytest.approx([3, 2, 0.9, 0.45])
    assert np.array_equal(observed[0][:4], observed[1][:4])
    assert not np.array_equal(observed[0][4], observed[1][4])


def test_puff_splits_are_uniform_and_new_each_step():
    env = market([(0, 1, bid) for bid in (0.1, 0.2, 0.3, 0.4, 0.5)], auction="puff", horizon=3000)
    env.reset(seed=0)
    splits = collections.Counter()
    for _ in range(3000):
        splits[tuple(bool(user["in_first_half"]) for user in book(env, 0))] += 1
        env.step(0)
    assert len(splits) == 10
    assert stats.chisquare(list(splits.values())).pvalue > 0.001


def test_a_random_start_is_uniform_over_placements():
    envs = gym.make_vec("VMShare-v0", 5000, demand={"users": [1, 1, 1]}, vms=4)
    _, counts = np.unique(envs.reset(seed=0)[1]["placement"], axis=0, return_counts=True)
    assert len(counts) == 15
    assert stats.chisquare(counts).pvalue > 0.001


def test_even_and_proportional_starts():
    starts = [gym.make("VMShare-v0", vms=12, start=start).reset()[1]["placement"] for start in ("even", "proportional")]
    assert np.array_equal(starts, [[3, 3, 2, 2, 2], [3, 0, 3, 6, 0]])


def test_the_clock_follows_the_period():
    env = gym.make("VMShareDynamic-v0")
    env.reset(seed=0)
    clocks = [env.step(0)[0].reshape(5, -1)[:, -2:] for _ in range(50)]
    assert clocks[24] == pytest.approx(np.tile([1, 0], (5, 1)), abs=1e-6)
    assert clocks[49] == pytest.approx(np.tile([0, -1], (5, 1)), abs=1e-6)
