"""Transit and the budget of moves, against a simulator that follows each VM and runs the plain auctions."""

import copy

import gymnasium as gym
import numpy as np
import pytest

from vmshare_env import Observation, Sale, Scenario, opa, uniform
from vmshare_env.wrappers import ShapedReward


def costly_opa(vms, bids, supply):
    """A curve that falls, so that no reading of it at a wrong supply goes unseen."""
    sale = opa(vms, bids, supply)
    return Sale(sale.price, sale.revenue - 0.1 * supply, sale.allocation, sale.payments)


def tiny_market(seed):
    rng = np.random.default_rng(seed)
    stations = int(rng.integers(2, 5))
    vms = int(rng.integers(1, 7))
    costs = rng.choice([0, 0.1, 0.3, np.inf], (stations, stations))
    settings = {
        "demand": {"stations": stations, "stay": 3, "users_per_station": 2, "period": 5},
        "vms": vms,
        "horizon": int(rng.integers(1, 9)),
        "start": "random",
        "migration_time": int(rng.choice([0, 1, 2, 3, 12])),
        "move_budget": [None, 0, 1, 3, 6][rng.integers(5)],
        "moves_per_auction": int(rng.choice([1, 1, 2, 3])),
        "capacity": [None, -(-vms // stations), vms // stations + 2][rng.integers(3)],
        "migration_cost": [0, 0.2, costs][rng.integers(3)],
        "lookahead": int(rng.choice([0, 1, 3])),
        "actions": str(rng.choice(["flat", "pair"])),
    }
    auctions = [{}, {"auction": "puff"}, {"auction": "uniform", "price": 0.4}, {"auction": costly_opa}]
    return settings | auctions[rng.integers(4)]


class Reference:
    """Each station is a list of its VMs, and each VM the first auction in which it takes part."""

    def __init__(self, env):
        self.scenario = env.scenario
        self.episode = env.episode()
        self.vms = [[0] * held for held in self.episode.start]
        self.moves = self.steps = 0

    @property
    def auction(self):
        return self.steps // self.scenario.moves_per_auction

    def held(self):
        return np.array([len(vms) for vms in self.vms])

    def landed(self):
        return np.array([sum(first <= self.auction for first in vms) for vms in self.vms])

    def revenues(self, supplies):
        scenario = self.scenario
        if scenario.auction == "puff":  # its coins are tested with the plain step
            return self.episode.curves(self.auction)[range(scenario.stations), supplies]
        rule = {"opa": opa, "own": costly_opa, "uniform": lambda *book: uniform(*book, 0.4)}[scenario.auction]
        users = self.episode.users
        users = users[(users["start"] <= self.auction) & (self.auction < users["end"])]
        books = [users[users["station"] == k] for k in range(scenario.stations)]
        return np.array([rule(book["vms"], book["bid"], v).revenue for book, v in zip(books, supplies, strict=True)])

    def is_legal(self, source, destination):
        scenario = self.scenario
        return (
            source != destination
            and self.landed()[source] > 0
            and self.moves != scenario.move_budget
            and (scenario.capacity is None or self.held()[destination] < scenario.capacity[destination])
            and scenario.costs.matrix()[source, destination] < np.inf
        )

    def step(self, source, destination):
        reward = 0.0
        if self.is_legal(source, destination):
            self.vms[source].remove(min(self.vms[source]))
            self.vms[destination].append(self.auction + self.scenario.migration_time)
            self.moves += 1
            reward -= self.scenario.costs.matrix()[source, destination]
        if (self.steps + 1) % self.scenario.moves_per_auction == 0:
            self.last_revenues = self.revenues(self.landed())
            reward += self.last_revenues.sum()
        self.steps += 1
        return reward


def check_observation(seen, reference):
    scenario = seen.scenario
    held = reference.held()
    assert seen.held.tolist() == held.tolist()
    assert seen.incoming.tolist() == (held - reference.landed()).tolist()
    if scenario.move_budget is not None:
        assert seen.budget_left == scenario.move_budget - reference.moves
        assert seen.time_left == scenario.horizon - reference.auction
    if scenario.lookahead:
        gains = reference.revenues(np.minimum(held + 1, scenario.vms)) - reference.revenues(held)
        assert seen.revenue == pytest.approx(reference.revenues(reference.landed()), abs=1e-5)
        assert seen.gains[:, 0] == pytest.approx(gains, abs=1e-5)
    elif reference.auction:
        assert seen.revenue == pytest.approx(reference.last_revenues, abs=1e-5)


def check_mask(mask, seen, reference):
    scenario = seen.scenario
    stations = range(scenario.stations)
    legal = {(i, j) for i in stations for j in stations if reference.is_legal(i, j)}
    assert mask.tolist() == scenario.masks(seen.held[None], seen.movable[None])[0].tolist()
    if scenario.actions.name == "flat":
        assert mask.tolist() == [True, *((i, j) in legal for i in stations for j in stations if i != j)]
        return
    sources, destinations = mask.reshape(2, -1)
    allowed = {(i, j) for i in stations for j in stations if sources[i] and destinations[j]}
    assert legal <= allowed
    assert (sources & destinations).any()
    assert all(reference.landed()[i] and reference.moves != scenario.move_budget for i, j in allowed if i != j)


@pytest.mark.parametrize("first", range(0, 300, 50))
def test_rewards_observations_and_masks_equal_the_reference(first):
    for seed in range(first, first + 50):
        env = Scenario("VMShareDynamic-v0", **tiny_market(seed)).make()
        scenario = env.scenario
        rng = np.random.default_rng(seed)
        for episode_seed in seed, None:  # the second episode must not inherit the first one's VMs or budget
            observation, _ = env.reset(seed=episode_seed)
            reference = Reference(env)
            for step in range(1, scenario.steps + 1):
                seen = Observation(scenario, observation)
                check_observation(seen, reference)
                check_mask(env.action_masks(), seen, reference)
                move = rng.integers(scenario.stations, size=2)
                observation, reward, terminated, truncated, info = env.step(scenario.actions.encode(move))
                assert reward == pytest.approx(reference.step(*move), abs=1e-9)
                assert info["placement"].tolist() == reference.held().tolist()
                is_last = step == scenario.steps
                has_budget = scenario.move_budget is not None
                assert (terminated, truncated) == (is_last and has_budget, is_last and not has_budget)
            check_observation(Observation(scenario, observation), reference)


def test_shaped_rewards_sum_to_the_discounted_gain_over_staying_put():
    for seed in range(150):
        env = Scenario("VMShareDynamic-v0", **tiny_market(seed)).make()
        scenario = env.scenario
        rng = np.random.default_rng(seed)
        actions = scenario.actions.encode(rng.integers(scenario.stations, size=(scenario.steps, 2)))
        env.reset(seed=seed)
        wrapped_at = rng.integers(scenario.steps) if seed % 2 else 0  # so that some VMs are on their way already
        for action in actions[:wrapped_at]:
            env.step(action)
        staying = copy.deepcopy(env)
        shaped = ShapedReward(env, gamma=0.8)
        paid = gained = 0.0
        for step, action in enumerate(actions[wrapped_at:]):
            _, reward, _, _, info = shaped.step(action)
            stayed = staying.step(scenario.actions.encode(np.zeros(2, int)))[1]
            paid += shaped.step_gamma**step * reward
            gained += shaped.step_gamma**step * (info["revenue"] - info["migration_cost"] - stayed)
        assert paid == pytest.approx(gained, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "value"),
    [("migration_time", value) for value in (-1, 1.5, 1001, "2", True)]
    + [("move_budget", value) for value in (-1, 0.5, np.inf, np.nan, False)],
)
def test_a_bad_value_is_refused_by_name(name, value):
    with pytest.raises(ValueError, match=f"{name} must be a whole number"):
        gym.make("VMShare-v0", **{name: value})


def test_none_lifts_the_budget_of_an_id():
    scenario = Scenario("VMShareBudget-v0", move_budget=None, migration_time=0)
    assert (scenario.rules, scenario.columns) == (set(), Scenario("VMShareRoad-v0").columns)
