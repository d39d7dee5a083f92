"""The episodes that an environment is scored on."""

import gymnasium as gym
import pytest

from vmshare_train import compare, score

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*episodes are too few")


def test_a_limit_beyond_the_horizon_changes_nothing_and_a_setting_lengthens_it():
    def stay(env, **settings):
        return score(env, "stay", episodes=2, **settings)

    env_id = "VMShareDynamic-v0"
    assert stay(gym.make(env_id, horizon=5, max_episode_steps=99)) == stay(env_id, horizon=5)
    assert stay(gym.make(env_id, horizon=5), horizon=7) == stay(env_id, horizon=7) != stay(env_id, horizon=5)


def test_score_plays_tuning_episodes_unless_asked_for_those_of_compare():
    small = {"episodes": 4, "horizon": 5}
    stay = compare("VMShare-v0", quiet=True, **small)["agents"][0]
    assert score("VMShare-v0", "stay", split="test", **small) == (stay["score"], stay["low"], stay["high"])
    assert score("VMShare-v0", "stay", **small).value != stay["score"]
