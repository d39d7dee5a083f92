"""While an agent is scored, its wrappers cannot read or copy the episode's future."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from pettingzoo.utils import BaseParallelWrapper
from stable_baselines3.common.vec_env import VecEnvWrapper

from vmshare_baselines import hindsight
from vmshare_baselines.protocol import Purpose
from vmshare_env import Scenario, multiagent
from vmshare_env.wrappers import ShapedReward
from vmshare_train import Wrapped, audit, score

pytestmark = pytest.mark.filterwarnings("ignore:.*episodes are too few")

MARKET = Scenario("VMShareDynamic-v0", horizon=6, vms=6, demand={"stations": 3})
READINGS = {
    "markets": lambda env: env.unwrapped.markets.state.users,
    "deepcopy": copy.deepcopy,
    "pickle": lambda env: pickle.dumps(env.unwrapped),
    "episode": lambda env: env.unwrapped.episode(),
    "hindsight": hindsight,
}


def stay(observation):
    return 0


def watching(look, base=gym.Wrapper):
    """A wrapper that calls `look(env, seed, observation)` after each reset."""

    class Watching(base):
        def reset(self, seed=None, options=None):
            observation, info = self.env.reset(seed=seed, options=options)
            look(self.env, seed, observation)
            return observation, info

    return Watching


@pytest.mark.parametrize("name", READINGS)
def test_reading_the_future_is_refused_in_every_form(name):
    def look(env, *_):
        READINGS[name](env)

    class Vector(VecEnvWrapper):
        def reset(self):
            observations = self.venv.reset()
            look(self.venv.envs[0])
            return observations

        def step_wait(self):
            return self.venv.step_wait()

    agents = [Wrapped(stay, watching(look)), Wrapped(stay, vec_wrapper=Vector)]
    if name != "episode":
        agents.append(Wrapped(stay, watching(look, BaseParallelWrapper), per_station=True))
    for agent in agents:
        with pytest.raises(ValueError, match="future"):
            score(MARKET, agent, episodes=2)
    with pytest.raises(ValueError, match="future"):
        audit(MARKET, agents[0], bidders=2, quiet=True)


def test_the_coming_auction_is_hidden_only_from_blind_agents():
    agent = Wrapped(stay, watching(lambda env, *_: env.unwrapped.revenue_curves()))
    assert score(MARKET, agent, episodes=2) == score(MARKET, stay, episodes=2)
    with pytest.raises(ValueError, match="future"):
        score(MARKET, agent, episodes=2, lookahead=0)


@pytest.mark.parametrize("per_station", [False, True])
def test_the_seed_starts_the_episode_in_no_other_environment(per_station):
    is_same = []

    def look(env, seed, observation):
        bare = env.unwrapped
        for known in seed, bare.np_random.bit_generator.seed_seq.entropy:
            other = multiagent.parallel_env(bare.scenario) if per_station else bare.scenario.make()
            is_same.append(repr(other.reset(seed=known)[0]) == repr(observation))

    wrapper = watching(look, BaseParallelWrapper if per_station else gym.Wrapper)
    score(MARKET, Wrapped(stay, wrapper, per_station=per_station), episodes=3)
    assert is_same == [False] * 6


def test_the_scenario_that_wrappers_get_plays_no_test_day():
    days = [{"station": [0, 1], "vms": [1, 1], "bid": [1.0, 1 / (2 + day)]} for day in range(5)]
    market = Scenario(demand={"kind": "tables", "tables": days, "labels": ["a", "b"]}, vms=2, start="even", horizon=2)
    is_same = []

    def look(env, seed, observation):
        for other in env.unwrapped.scenario.make(), gym.make(env.spec):
            is_same.extend(np.array_equal(other.reset(seed=seed + n)[0], observation) for n in range(5))

    score(market, Wrapped(stay, watching(look)), episodes=2, split="test")
    assert is_same
    assert not any(is_same)


def test_playing_ahead_and_starting_again_is_refused():
    def look(env, seed, _):
        env.step(0)
        env.reset(seed=seed)

    with pytest.raises(ValueError, match="reset once"):
        score(MARKET, Wrapped(stay, watching(look)), episodes=2)


def test_neither_rewards_nor_sales_tell_what_comes():
    seen = []

    class Curious(gym.Wrapper):
        def step(self, action):
            outcome = _, reward, _, _, info = self.env.step(action)
            ends = {end for sale in self.unwrapped.last_sales() for end in sale.users["end"]}
            seen.append(len(ends) <= 1 and reward == pytest.approx(info["revenue"] - info["migration_cost"]))
            return outcome

    agent = Wrapped(lambda observation: 1, lambda env: Curious(ShapedReward(env)))
    assert score(MARKET, agent, episodes=2) == score(MARKET, agent.agent, episodes=2)
    assert seen == [True] * 12


def test_a_wrapper_that_draws_random_numbers_plays_as_it_does_by_hand():
    class Noisy(gym.ObservationWrapper):
        def observation(self, observation):
            return observation * self.np_random.uniform(0.1, 2, observation.shape).astype(np.float32)

    def rule(observation):
        return int(observation.sum() * 100) % 7

    env = Noisy(MARKET.make())
    earned = best = 0
    for episode in range(3):
        observation, _ = env.reset(seed=Purpose.TUNE.seed(0) + episode)
        best += hindsight(env).value
        for _ in range(6):
            observation, reward, *_ = env.step(rule(observation))
            earned += reward
    assert score(MARKET, Wrapped(rule, Noisy), episodes=3).value == pytest.approx(earned / best)
