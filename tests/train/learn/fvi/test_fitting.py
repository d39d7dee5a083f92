"""Fitted value iteration against tiny markets whose values are known exactly."""

import numpy as np
import pytest
import torch
from stable_baselines3.common.logger import Logger

from vmshare_env import Demand, Scenario
from vmshare_train.learn.fvi.inputs import REACH
from vmshare_train.learn.recipe import Recipe
from vmshare_train.learn.threads import one_thread
from vmshare_train.learn.trainers import FviTrainer

GAMMA = 0.5
COST = 0.3
# Station 0 has users who bid 1 and 0.9, and station 1 has two who bid 0.2. Each wants one VM, and all pay one price.
USERS = [(0, 1.0), (0, 0.9), (1, 0.2), (1, 0.2)]
REVENUES = np.array([2 * 0.2, 1 + 0.2, 2 * 0.9])  # with 0, 1 or 2 of the two VMs at station 0


def market(horizon, swap_chance=0, **settings):
    """With `swap_chance`, the two stations swap their users for a whole episode."""

    def users(rng):
        swap = int(rng.random() < swap_chance)
        return [(station ^ swap, 1, bid, 0, horizon) for station, bid in USERS]

    demand = Demand(users, 2, 1, horizon=horizon)
    return Scenario(demand=demand, vms=2, migration_cost=COST, actions="pair", **settings)


def exact_values(moves_per_auction):
    """By value iteration: for each move before an auction, the value of each placement that it may lead to."""
    distances = np.abs(np.subtract.outer(range(3), range(3)))
    costs = np.where(distances <= 1, COST * distances, np.inf)
    values = np.zeros((moves_per_auction, 3))
    for _ in range(100):
        before_move = (values[:, None] - costs).max(2)
        values = np.vstack([before_move[1:], REVENUES + GAMMA * before_move[0]])
    return values


def is_at_best(seen):
    """Whether station 0 has both VMs and the high bidders."""
    return (seen.held[:, 0] == 2) & (seen.losses[:, 0, 0] > 0.5)


def fitted_values(scenario):
    """For each move before an auction, the fitted value of 0, 1 and 2 VMs at station 0, less that of 2."""
    hyper = {"gamma": GAMMA, "hidden": 16, "forecast": False, "learning_rate": 0.02}
    trainer = FviTrainer(scenario, Recipe.build(scenario, hyper={**hyper, "n_envs": 32, "steps": 32 * 400}), seed=0)
    with one_thread():
        trainer.learn(0, Logger(None, []), lambda steps: None)
    found = [trainer.step(np.tile([1, 0], (32, 1)))[:2] for _ in range(scenario.moves_per_auction)]
    values = []
    for moves_left in range(scenario.moves_per_auction, 0, -1):
        features = torch.cat([rows[(seen.moves_left == moves_left) & is_at_best(seen)] for rows, seen in found])
        windows = trainer.values(features).landed.detach().numpy().mean(0) * scenario.bid_scale
        first, second = windows[1, REACH : REACH + 2] - windows[0, [REACH - 1, REACH - 2]]
        values.append([first + second, first, 0])
    return np.array(values)


@pytest.mark.parametrize(
    "settings",
    [
        {"horizon": 50, "moves_per_auction": 2},
        {"horizon": 50, "lookahead": 1},  # the targets need margins that the policy does not see
        {"horizon": 4, "swap_chance": 0.5},  # no target may come from the next episode
    ],
)
def test_the_fit_finds_the_exact_values(settings):
    scenario = market(**settings)
    exact = exact_values(scenario.moves_per_auction)
    assert fitted_values(scenario) == pytest.approx(exact - exact[:, 2:], abs=0.03)
