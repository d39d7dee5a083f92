"""What a user gets by subclassing `Agent`."""

import gymnasium as gym
import numpy as np
import pytest

from vmshare_baselines import Agent
from vmshare_env import Demand, Scenario

# Only station 2 has users, and every VM starts elsewhere or there.
SCENARIO = Scenario(demand=Demand(lambda rng: [(2, 9, 1.0)], 4, 1), vms=8, horizon=10, start="even")


class Pour(Agent):
    def __init__(self, env, destination=0, source="emptiest"):
        super().__init__(env)
        self.destination = destination
        self.sign = 1 if source == "fullest" else -1

    @classmethod
    def grid(cls, scenario):
        return {"destination": range(scenario.stations), "source": ["emptiest", "fullest"]}

    def decide(self, seen, memory):
        others = np.where(np.arange(4) == self.destination, -99, self.sign * seen.held)
        return np.stack([others.argmax(1), np.full(len(seen), self.destination)], 1), None


def test_tuning_finds_the_best_of_a_users_grid_and_keeps_what_is_given():
    tuned = Pour.tuned(SCENARIO)
    assert tuned.tuning.chosen == {"destination": 2, "source": "fullest"}
    assert tuned.tuning.mean_return == sum(min(3 + step, 8) for step in range(10))
    assert Pour.tuned(SCENARIO, destination=1).destination == 1


def test_an_agent_with_no_grid_tunes_to_itself():
    class Idle(Agent):
        def decide(self, seen, memory):
            return [(0, 0)] * len(seen), None

    assert Idle.tuned(SCENARIO).tuning.mean_return == 20


@pytest.mark.parametrize(("actions", "expected"), [("flat", 2), ("pair", [0, 2])])
def test_one_rule_serves_single_observations_batches_and_both_forms(actions, expected):
    envs = gym.make_vec("VMShare-v0", 3, **SCENARIO.settings, actions=actions)
    observations, _ = envs.reset(seed=0)
    agent = Pour(envs, 2, "fullest")
    assert agent.predict(observations[0])[0].tolist() == expected
    assert agent.predict(observations)[0].tolist() == [expected] * 3


@pytest.mark.parametrize("destination", [4, -1, 0.5])
def test_a_move_that_names_no_station_is_refused(destination):
    observation, _ = SCENARIO.make().reset()
    with pytest.raises(ValueError, match=r"Pour\.decide"):
        Pour(SCENARIO, destination).predict(observation)
