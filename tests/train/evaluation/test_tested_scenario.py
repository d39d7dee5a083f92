"""What counts of the environment that a user hands over, and what is said of the rest."""

import gymnasium as gym
import pytest
from gymnasium import wrappers

from vmshare_baselines import hindsight
from vmshare_env.wrappers import ScaledObservation, ShapedReward
from vmshare_train import compare, score
from vmshare_train.evaluation.tested_scenario import market_to_test

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*episodes are too few")


class Capped(gym.ActionWrapper):
    def action(self, action):
        return action if action < 5 else 0


def test_a_wrapper_that_changes_the_market_is_warned_of_and_recorded():
    env = wrappers.RecordEpisodeStatistics(Capped(gym.make("VMShare-v0", horizon=3)))
    env.reset(seed=0)
    with pytest.warns(UserWarning, match="Capped"):
        hindsight(env)
    with pytest.warns(UserWarning, match="Capped"):
        assert "Capped" in compare(env, episodes=2, quiet=True)["caveats"][0]
    with pytest.warns(UserWarning, match="Capped"):
        market_to_test(gym.make_vec("VMShare-v0", 2, "sync", wrappers=[Capped]), {})


def test_training_aids_pass_in_silence_unless_an_agent_may_need_them():
    env = ScaledObservation(ShapedReward(gym.make("VMShare-v0", horizon=3), gamma=0.9))
    score(env, "stay", episodes=2)
    with pytest.warns(UserWarning, match="without the environment's wrappers .ScaledObservation"):
        score(env, lambda observation: 0, episodes=2)


def test_a_shorter_time_limit_is_honoured_in_every_form(monkeypatch):
    spec = gym.spec("VMShare-v0")
    mine = gym.envs.registration.EnvSpec("Mine-v0", spec.entry_point, max_episode_steps=7, kwargs={"vms": 4})
    monkeypatch.setitem(gym.registry, "Mine-v0", mine)
    limited = [
        gym.make("VMShare-v0", max_episode_steps=7),
        wrappers.TimeLimit(wrappers.TimeLimit(gym.make("VMShare-v0"), 7), 20),
        gym.make_vec("VMShare-v0", 2, max_episode_steps=7),
        "Mine-v0",
    ]
    assert [market_to_test(env, {})[0].horizon for env in limited] == [7] * 4
    assert market_to_test("Mine-v0", {})[0].vms == 4
    assert market_to_test(gym.make("VMShare-v0", max_episode_steps=99), {})[0].horizon == 50
    assert market_to_test(gym.make("VMShare-v0"), {"horizon": 70})[0].horizon == 70


def test_a_time_limit_that_would_change_the_time_left_is_refused():
    with pytest.raises(ValueError, match=r"max_episode_steps=7 .* move_budget .* set horizon=7"):
        market_to_test(gym.make("VMShareBudget-v0", max_episode_steps=7), {})
    assert market_to_test(gym.make("VMShareBudget-v0", max_episode_steps=200), {})[0].horizon == 200
    assert market_to_test(gym.make("VMShareBudget-v0", max_episode_steps=7, move_budget=None), {})[0].horizon == 7


def test_score_plays_tuning_episodes_unless_asked_for_those_of_compare():
    small = {"episodes": 4, "horizon": 5}
    stay = compare("VMShare-v0", quiet=True, **small)["agents"][0]
    assert score("VMShare-v0", "stay", split="test", **small) == (stay["score"], stay["low"], stay["high"])
    assert score("VMShare-v0", "stay", **small).value != stay["score"]
