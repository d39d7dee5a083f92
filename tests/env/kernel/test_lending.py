"""Lending, against a search of all supplies under the plain auctions."""

import itertools
import math
import pickle

import gymnasium as gym
import numpy as np
import pytest

from vmshare_baselines import best_placement
from vmshare_env import Demand, Observation, Scenario, opa, random_scenario
from vmshare_env.wrappers import ShapedReward


def tiny_market(seed):
    """Round bids make ties, and PUFF's curves then fall here and there."""
    rng = np.random.default_rng(seed)
    bids = [0.25, 0.5, 1.0] if seed % 3 else rng.random(9)

    def draw(rng):
        start = rng.integers(0, 3, 9)
        columns = (
            rng.integers(0, 3, 9),
            rng.integers(1, 3, 9),
            rng.choice(bids, 9),
            start,
            start + rng.integers(1, 5, 9),
        )
        return dict(zip(("station", "vms", "bid", "start", "end"), columns, strict=True))

    options = {
        "auction": ["opa", "puff"],
        "vms": [1, 3, 5, 6],
        "lending_cost": [0, 0.1, 0.25, 0.5],
        "migration_cost": [0, 0.3, [[0, np.inf, 0.1], [0.2, 0, np.inf], [np.inf, 0.3, 0]]],
        "capacity": [None, None, [4, 0, 3]],
        "moves_per_auction": [1, 1, 2],
        "migration_time": [0, 0, 1, 2],
        "move_budget": [None, None, 2],
        "lookahead": [1, 3],
    }
    settings = {name: values[rng.integers(len(values))] for name, values in options.items()}
    return Scenario(demand=Demand(draw, 3, 1.0), horizon=4, actions="pair", **settings)


def best_by_search(curves, landed, fee):
    """The most that can be earned net of fees, and the fewest loans that earn it."""
    total = landed.sum()
    supplies = np.array([w for w in itertools.product(range(total + 1), repeat=len(landed)) if sum(w) == total])
    loans = np.maximum(supplies - landed, 0).sum(1)
    net = curves[range(len(landed)), supplies].sum(1) - fee * loans
    return net.max(), loans[net > net.max() - 1e-9].min()


@pytest.mark.parametrize("seeds", [range(first, first + 100) for first in (0, 100, 200)])
def test_rewards_and_loans_are_those_of_a_search_of_all_supplies(seeds):
    lent = 0
    for seed in seeds:
        scenario = tiny_market(seed)
        env, fee = scenario.make(), scenario.lending_cost
        observation, _ = env.reset(seed=seed)
        sent = []  # each VM's destination and first auction
        for step, move in enumerate(np.random.default_rng(seed).integers(3, size=(scenario.steps, 2))):
            auction, moves_made = divmod(step, scenario.moves_per_auction)
            seen, curves = Observation(env, observation), env.revenue_curves()
            observation, reward, _, _, info = env.step(move)
            sent += [(move[1], auction + scenario.migration_time)] * info["moved"]
            if moves_made + 1 < scenario.moves_per_auction:
                assert (reward, info["lending_cost"], *info["borrowed"]) == (-info["migration_cost"], 0, 0, 0, 0)
                continue
            landed = info["placement"] - np.bincount([k for k, first in sent if first > auction], minlength=3)
            net, loans = best_by_search(curves, landed, fee)
            assert reward == pytest.approx(net - info["migration_cost"], abs=1e-9)
            assert (info["borrowed"].clip(0).sum(), info["borrowed"].sum()) == (loans, 0)
            assert info["lending_cost"] == fee * loans
            sales = env.last_sales()
            assert [sale.supply for sale in sales] == (landed + info["borrowed"]).tolist()
            assert sum(sale.revenue for sale in sales) == pytest.approx(info["revenue"])
            if not info["moved"]:
                assert seen.borrowed.tolist() == info["borrowed"].tolist()
                assert seen.revenue == pytest.approx([sale.revenue for sale in sales], abs=1e-6)
            if scenario.auction == "opa":
                plain = [opa(sale.users["vms"], sale.users["bid"], sale.supply).revenue for sale in sales]
                assert sum(plain) == pytest.approx(info["revenue"])
            lent += loans
    assert lent > 100


@pytest.mark.parametrize(("stations", "vms", "requests"), [(40, 150, 3), (4, 900, 200), (30, 20_000, 3)])
@pytest.mark.parametrize("auction", ["opa", "puff"])
def test_large_markets_earn_what_the_plain_knapsack_finds(stations, vms, requests, auction):
    demand = {"kind": "ring", "stations": stations, "requests": (1, requests), "stay": 1}
    env = gym.make("VMShare-v0", demand=demand, vms=vms, auction=auction, lending_cost=0.1, actions="pair").unwrapped
    env.reset(seed=0, options={"placement": [vms // 2, vms - vms // 2] + [0] * (stations - 2)})
    for _ in range(3):
        curves = env.revenue_curves()
        _, reward, _, _, info = env.step([0, 1])
        fees = 0.1 * np.maximum(np.arange(vms + 1) - info["placement"][:, None], 0)
        reach = np.maximum(info["placement"], curves.argmax(1))  # more could only add fees
        assert reward == pytest.approx(best_placement(curves - fees, capacity=reach).revenue)


def test_gains_and_losses_are_those_of_trading_at_the_pools_price():
    supplies = np.arange(13)
    env = gym.make("VMShareLending-v0").unwrapped
    observation, _ = env.reset(seed=0)
    prices = []
    for _ in range(150):
        curves, seen = env.revenue_curves(), Observation(env, observation)
        slopes = (curves[:, :, None] - curves[:, None]) / np.maximum(supplies[:, None] - supplies, 1)
        candidates = np.unique(slopes.clip(0))
        wanted = (curves - (candidates[:, None, None] + 1e-9) * supplies).argmax(2).sum(1)
        prices.append(max(candidates[wanted <= 12][0] - 0.125, 0))
        bought = supplies - supplies[:, None]
        traded = (curves[:, None] - prices[-1] * bought - 0.25 * bought.clip(0)).max(2)
        margins = np.diff(np.take_along_axis(traded, (seen.held[:, None] + np.arange(-3, 4)).clip(0, 12), 1))
        assert np.hstack([seen.losses[:, ::-1], seen.gains]) == pytest.approx(margins, abs=1e-6)
        observation = env.step(3)[0]
    assert min(prices) == 0 < max(prices)


@pytest.mark.parametrize("gamma", [1, 0.8])
def test_shaped_rewards_sum_to_the_discounted_gain_over_staying(gamma):
    for seed in range(40):
        scenario = tiny_market(seed)
        moves = np.random.default_rng(seed).integers(3, size=(scenario.steps, 2))
        shaped = ShapedReward(scenario.make(), gamma)
        sums = []
        for env, played in (shaped, moves), (scenario.make(), moves), (scenario.make(), 0 * moves):
            env.reset(seed=seed)
            sums.append([env.step(move)[1] for move in played] @ shaped.step_gamma ** np.arange(len(moves)))
        assert sums[0] == pytest.approx(sums[1] - sums[2], abs=1e-9)


def test_the_vector_forms_and_a_pickle_play_as_the_single_environment():
    settings = {"horizon": 5, "migration_time": 1}
    native = ShapedReward(gym.make_vec("VMShareLending-v0", 3, **settings))
    single = gym.make_vec("VMShareLending-v0", 3, "sync", wrappers=[ShapedReward], **settings)
    native.reset(seed=0)
    single.reset(seed=0)
    for actions in np.random.default_rng(0).integers(31, size=(14, 3)):
        native = pickle.loads(pickle.dumps(native))
        *ours, our_infos = native.step(actions)
        *theirs, their_infos = single.step(actions)
        for key in "borrowed", "lending_cost":
            ours.append(our_infos[key])
            theirs.append(their_infos[key])
        np.testing.assert_equal(ours, theirs)


def test_a_fee_above_every_bid_changes_nothing_and_none_lifts_the_ids():
    envs = [gym.make("VMShareLending-v0", lending_cost=fee) for fee in (1e100, None)] + [gym.make("VMShareRoad-v0")]
    for env in envs:
        env.reset(seed=0)
    for action in range(31):
        dear, off, road = (env.step(action) for env in envs)
        assert dear[1] == road[1]
        np.testing.assert_equal(off, road)


def test_a_random_market_like_one_with_lending_has_its_columns():
    assert random_scenario(0, like="VMShareLending-v0").columns == Scenario("VMShareLending-v0").columns


@pytest.mark.parametrize(
    "settings",
    [
        *({"lending_cost": fee} for fee in (-0.1, math.nan, math.inf, "0.1", True, [0.1])),
        {"lookahead": 0},
        {"auction": opa},
    ],
)
def test_a_bad_fee_blind_play_and_an_own_auction_are_refused_by_name(settings):
    with pytest.raises(ValueError, match="lending_cost"):
        gym.make("VMShareLending-v0", **settings)
