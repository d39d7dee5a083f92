"""The fvi learner under transit and a budget, against a tiny market that is solved exactly."""

import functools

import numpy as np
import pandas as pd
import pytest
import torch
from stable_baselines3.common.logger import Logger

from vmshare_env import Observation, Scenario, read_bids
from vmshare_train import make_vec_env
from vmshare_train.learn.fvi.inputs import REACH, WINDOW, Inputs
from vmshare_train.learn.recipe import Recipe
from vmshare_train.learn.threads import one_thread
from vmshare_train.learn.trainers import FviTrainer

HORIZON = 6
SWAP = 3  # the auction at which the two stations swap their users
COST = 0.1
ENVS = 64
USERS = [(0, 1.0), (0, 0.9), (1, 0.2), (1, 0.2)]
BUSY = [0, 1, 2 * 0.9]  # the revenue of 0, 1 and 2 VMs
QUIET = [0, 0.2, 2 * 0.2]


def market(**settings):
    rows = [(station, 1, bid, 0, SWAP) for station, bid in USERS]
    rows += [(1 - station, 1, bid, SWAP, HORIZON) for station, bid in USERS]
    demand = read_bids(pd.DataFrame(rows, columns=["station", "vms", "bid", "start", "end"]))
    return Scenario(demand=demand, vms=2, migration_cost=COST, actions="pair", **settings)


def sent(vms, vm, auction, time):
    return tuple(sorted([vms[1 - vm], (1 - vms[vm][0], auction + time)]))


@functools.cache
def exact_value(vms, auction, budget, time):
    """The best return from this auction on, once its move is made. Each VM is (its station, its first auction)."""
    supplies = [sum(station == k and first <= auction for station, first in vms) for k in range(2)]
    busy = int(auction >= SWAP)
    revenue = BUSY[supplies[busy]] + QUIET[supplies[1 - busy]]
    auction += 1
    if auction == HORIZON:
        return revenue
    options = [exact_value(vms, auction, budget, time)]
    for vm in range(2):
        if budget and vms[vm][1] <= auction:
            options.append(exact_value(sent(vms, vm, auction, time), auction, budget - 1, time) - COST)
    return revenue + max(options)


def fitted(scenario):
    """It trains for long enough to converge, since a shorter fit depends on how the processor rounds."""
    hyper = {"gamma": 1, "hidden": 96, "forecast": False, "learning_rate": 0.0007}
    trainer = FviTrainer(scenario, Recipe.build(scenario, hyper={**hyper, "n_envs": ENVS, "steps": ENVS * 3000}), 0)
    with one_thread():
        trainer.learn(0, Logger(None, []), lambda steps: None)
    return trainer.policy


def found_and_exact(scenario, policy):
    """Along hesitant play: the gain of each legal move over staying, and the price, each as (fitted, exact)."""
    time = scenario.migration_time
    envs = make_vec_env(scenario, ENVS, seed=1)
    inputs = Inputs(scenario, forecast=False, transit_and_budget=True)
    rng = np.random.default_rng(0)
    seen = Observation(scenario, envs.reset())
    states = [((0, 0),) * held[0] + ((1, 0),) * held[1] for held in seen.held]
    memory = None
    gains = []
    prices = []
    for auction in range(HORIZON):
        features, memory = inputs.features(seen, memory)
        with torch.no_grad():
            values = policy.values(torch.from_numpy(features))
        moves = np.zeros((ENVS, 2), int)
        for n in np.flatnonzero(seen.budget_left):
            vms = states[n]
            budget = int(seen.budget_left[n])
            stay = exact_value(vms, auction, budget, time)
            prices.append((values.price[n].item(), stay - exact_value(vms, auction, budget - 1, time)))
            for vm, (source, first) in enumerate(vms):
                if first <= auction:
                    gain = values.sent[n, 1 - source, REACH] - values.landed[n, source, REACH - 1] - values.price[n]
                    after = sent(vms, vm, auction, time)
                    exact_gain = exact_value(after, auction, budget - 1, time) - stay
                    gains.append((gain.item(), exact_gain))
                    if exact_gain > COST and rng.random() < 0.5:
                        moves[n] = source, 1 - source
                        states[n] = after
        seen = Observation(scenario, envs.step(moves)[0])
    return np.array(gains).T, np.array(prices).T


def test_the_fit_finds_each_moves_exact_gain_and_price():
    scenario = market(migration_time=2, move_budget=2)
    assert scenario.bid_scale == 1
    policy = fitted(scenario)
    # With one move left from the start, that move has a high price.
    by_budget = [found_and_exact(scenario.replace(move_budget=budget), policy) for budget in (1, 2)]
    for pairs in zip(*by_budget, strict=True):
        found, exact = np.hstack(pairs)
        errors = np.abs(found - exact)
        assert errors.mean() < 0.05
        assert errors[np.abs(exact) > 0.5].mean() < 0.15  # most prices are 0, and would hide a price never learnt


def test_without_the_rules_the_inputs_are_the_usual_ones_and_zeros():
    scenario = Scenario("VMShareRoad-v0", horizon=20)
    seen = Observation(scenario, make_vec_env(scenario, 4, seed=0).reset())
    usual, general = (Inputs(scenario, False, flag).features(seen, None)[0] for flag in (False, True))
    assert np.array_equal(general[..., : usual.shape[2]], usual)
    assert not general[..., usual.shape[2] :].any()


def test_the_coming_margins_are_those_of_the_vms_that_have_landed():
    scenario = market(migration_time=2)
    env = scenario.make()
    env.reset(seed=0, options={"placement": [0, 2]})
    seen = Observation(scenario, env.step([1, 0])[0][None])
    features, _ = Inputs(scenario, False, transit_and_budget=True).features(seen, None)
    assert features[0, 0, :WINDOW] == pytest.approx([0, 0, 0, 1, 0.8, 0])
