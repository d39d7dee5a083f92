"""What is given to `make_vec_env` or an evaluation takes effect, or is refused."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec, WrapperSpec
from stable_baselines3.common.vec_env import DummyVecEnv

from vmshare_env.wrappers import ScaledObservation, ShapedReward
from vmshare_train import compare, make_vec_env, score

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def aided():
    return ScaledObservation(ShapedReward(gym.make("VMShare-v0", max_episode_steps=7), gamma=0.8))


def aided_vector():
    return ScaledObservation(ShapedReward(gym.make_vec("VMShare-v0", 3, max_episode_steps=7), gamma=0.8))


@pytest.mark.parametrize("make", [aided, aided_vector, lambda: make_vec_env(aided())])
def test_make_vec_env_plays_as_the_wrapped_environment_does(make):
    native, plain = make_vec_env(make(), 2, seed=3), DummyVecEnv([aided] * 2)
    plain.seed(3)
    assert native.reset() == pytest.approx(plain.reset())
    for actions in np.random.default_rng(0).integers(21, size=(16, 2)):
        for ours, theirs in zip(native.step(actions)[:3], plain.step(actions)[:3], strict=True):
            assert ours == pytest.approx(theirs, abs=1e-5)


def test_a_registered_ids_wrappers_apply(monkeypatch):
    scaled = WrapperSpec("ScaledObservation", "vmshare_env.wrappers:ScaledObservation", {})
    spec = EnvSpec("Own-v0", gym.spec("VMShare-v0").entry_point, max_episode_steps=4, additional_wrappers=(scaled,))
    monkeypatch.setitem(gym.registry, "Own-v0", spec)
    envs = make_vec_env("Own-v0")
    assert (envs.scaled, envs.markets.last_step) == (True, 4)


def test_what_would_be_lost_is_refused():
    with pytest.raises(ValueError, match="two agents are named '1'"):
        compare("VMShare-v0", {1: "stay", "1": "random"})
    with pytest.raises(TypeError, match="indices="):
        make_vec_env().env_method("revenue_curves", 0)
    with pytest.raises(ValueError, match="max_episode_steps"):
        score("VMShare-v0", "stay", max_episode_steps=0)
