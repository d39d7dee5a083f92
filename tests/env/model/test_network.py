"""The compiled step and its masks obey `Network`, and the auctions have the traits that they declare."""

import gymnasium as gym
import numpy as np
import pytest

from vmshare_env import Demand
from vmshare_env.auctions import AUCTIONS


@pytest.mark.parametrize("actions", ["flat", "pair"])
def test_the_compiled_step_moves_exactly_where_the_network_allows(actions):
    envs = gym.make_vec("VMShare-v0", 64, vms=4, actions=actions)
    scenario = envs.scenario
    _, info = envs.reset(seed=0)
    envs.action_space.seed(0)
    outcomes = set()
    for _ in range(40):
        held = info["placement"]
        assert np.array_equal(envs.action_masks(), scenario.masks(held))
        chosen = envs.action_space.sample()
        *_, info = envs.step(chosen)
        assert np.array_equal(info["moved"], scenario.network.is_legal(held, scenario.actions.decode(chosen, 64)))
        outcomes.update(info["moved"])
    assert outcomes == {True, False}


@pytest.mark.parametrize("auction", AUCTIONS)
def test_an_auction_has_its_traits(auction):
    # Round bids, since it is a tie between its halves that makes PUFF's curve fall.
    demand = Demand(lambda rng: [(0, rng.integers(1, 4), rng.integers(1, 3) / 2) for _ in range(4)], 2, 1)
    env = gym.make("VMShare-v0", demand=demand, auction=auction, price=0.4 if auction == "uniform" else None)
    curves = []
    for seed in range(20):
        env.reset(seed=seed)
        curves.append([env.unwrapped.episode().curves(step) for step in range(5)])
    assert AUCTIONS[auction].never_falls == (np.diff(curves) >= 0).all()
    assert AUCTIONS[auction].is_redrawn == np.diff(curves, axis=1).any()
