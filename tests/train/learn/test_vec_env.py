import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv

from vmshare_env.wrappers import ScaledObservation, ShapedReward
from vmshare_train import make_vec_env

ID = "VMShareDynamic-v0"


def test_the_native_aids_equal_the_wrappers_and_log_true_returns():
    native = make_vec_env(ID, 3, 7, shaping=0.9, scaled=True, horizon=6)
    dummy = DummyVecEnv([lambda: ScaledObservation(ShapedReward(Monitor(gym.make(ID, horizon=6)), 0.9))] * 3)
    dummy.seed(7)
    assert native.observation_space == dummy.observation_space
    assert np.array_equal(native.reset(), dummy.reset())
    for step, actions in enumerate(np.random.default_rng(0).integers(21, size=(13, 3)), 1):
        *outcome, infos = native.step(actions)
        *wanted, wanted_infos = dummy.step(actions)
        assert all(map(np.array_equal, outcome, wanted))
        for info, wanted_info in zip(infos, wanted_infos, strict=True):
            assert info.keys() == wanted_info.keys()
            assert not info["TimeLimit.truncated"]
            if step % 6 == 0:
                assert np.array_equal(info["terminal_observation"], wanted_info["terminal_observation"])
                true_return = pytest.approx(wanted_info["episode"]["r"])
                assert info["episode"] == {
                    "r": true_return,
                    "l": 6,
                    "t": info["episode"]["t"],
                    "shaped": True,
                    "max_bid": 1,
                }


def test_staggered_copies_end_in_turn_and_log_only_whole_episodes():
    envs = make_vec_env(ID, 3, 0, staggered=True, horizon=6)
    envs.reset()
    ends = []
    for step in range(1, 10):
        _, _, ended, infos = envs.step(np.zeros(3, int))
        ends += [(step, n, "episode" in infos[n]) for n in np.flatnonzero(ended)]
    assert ends == [(1, 0, False), (3, 1, False), (5, 2, False), (7, 0, True), (9, 1, True)]


@pytest.mark.parametrize("name", ["horizon", "migration_cost", "shaping", "scenario"])
def test_set_attr_refuses_what_it_would_ignore(name):
    envs = make_vec_env(ID)
    with pytest.raises(ValueError, match=f"{name} is fixed.*make_vec_env"):
        envs.set_attr(name, 5)
    envs.set_attr("note", 5)
    assert envs.get_attr("note") == [5]


@pytest.mark.parametrize("option", [{"shaping": True}, {"shaping": 2}, {"scaled": "no"}])
def test_a_bad_aid_is_refused(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        make_vec_env(ID, **option)
