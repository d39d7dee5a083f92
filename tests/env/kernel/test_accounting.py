"""An episode's running totals, prices and costs, against the plain auctions and plain arithmetic."""

import math

import gymnasium as gym
import numpy as np
import pytest

from vmshare_env import opa

POSITIONS = [(0, 0, 0), (1, 2, 2), (3, 0, 4)]


def plain_sales(users, auction, held):
    present = users[(users["start"] <= auction) & (auction < users["end"])]
    books = [present[present["station"] == k] for k in range(len(held))]
    return [opa(book["vms"], book["bid"], supply) for book, supply in zip(books, held, strict=True)]


@pytest.mark.parametrize("moves_per_auction", [1, 3])
def test_totals_and_prices_are_those_of_the_plain_auctions_in_every_episode(moves_per_auction):
    settings = {"demand": {"stations": 3}, "vms": 6, "horizon": 5, "positions": POSITIONS, "migration_cost": 0.25}
    env = gym.make("VMShareDynamic-v0", actions="pair", moves_per_auction=moves_per_auction, **settings).unwrapped
    rng = np.random.default_rng(0)
    for seed in range(3):
        held = env.reset(seed=seed)[1]["placement"].tolist()
        users = env.episode().users
        revenue = cost = 0
        # One step short of the end, so that the next reset comes between two auctions.
        for step in range(1, 5 * moves_per_auction):
            source, destination = rng.permutation(3)[:2]
            if held[source]:
                held[source] -= 1
                held[destination] += 1
                cost += 0.25 * math.dist(POSITIONS[source], POSITIONS[destination])
            prices = [0, 0, 0]
            if step % moves_per_auction == 0:
                sales = plain_sales(users, step // moves_per_auction - 1, held)
                revenue += sum(sale.revenue for sale in sales)
                prices = [sale.price for sale in sales]

            info = env.step([source, destination])[4]
            totals = env.markets.state.money[0]
            assert info["prices"] == pytest.approx(prices)
            assert (totals["total_revenue"], totals["total_cost"]) == pytest.approx((revenue, cost))
            assert env.markets.returns()[0] == pytest.approx(revenue - cost)
        assert min(revenue, cost) > 0
