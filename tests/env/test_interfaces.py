"""The single environment, the Gymnasium vector environment and the SB3 VecEnv play identical episodes."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import vector as wrappers
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv

from vmshare_env import Observation
from vmshare_env.engine import calls
from vmshare_env.model.presets import PRESETS
from vmshare_train import make_vec_env

every_id = pytest.mark.parametrize("env_id", PRESETS)
both_forms = pytest.mark.parametrize("actions", ["flat", "pair"])


def plain(value):
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items() if key != "t"}  # "t" is Monitor's clock
    if isinstance(value, list | tuple) or getattr(value, "dtype", None) == np.dtype(object):
        return [plain(item) for item in value]
    return (value.dtype.name, value.tolist()) if isinstance(value, np.ndarray) else value


@every_id
@both_forms
@pytest.mark.parametrize("mode", AutoresetMode)
def test_the_vector_environment_equals_sync_vector_env(env_id, actions, mode):
    native = gym.make_vec(env_id, 3, autoreset_mode=mode, horizon=6, actions=actions)
    sync = gym.make_vec(env_id, 3, "sync", {"autoreset_mode": mode}, horizon=6, actions=actions)
    assert type(native).__name__ == "VMShareVectorEnv"
    assert native.metadata["autoreset_mode"] is mode
    assert plain(native.reset(seed=7)) == plain(sync.reset(seed=7))
    sync.action_space.seed(0)
    for step in range(22):
        chosen = sync.action_space.sample()
        outcome = native.step(chosen)
        assert plain(outcome) == plain(sync.step(chosen))
        assert np.array_equal(native.action_masks(), sync.call("action_masks"))
        ended = outcome[2] | outcome[3]
        restart = np.array([False, True, False]) if step == 2 else ended & (mode is AutoresetMode.DISABLED)
        if restart.any():
            options = {"reset_mask": restart}
            assert plain(native.reset(options=options)) == plain(sync.reset(options=dict(options)))
            assert "reset_mask" in options


@every_id
@both_forms
def test_the_sb3_vec_env_equals_dummy_vec_env(env_id, actions):
    native = make_vec_env(env_id, 3, seed=7, horizon=6, actions=actions)
    dummy = DummyVecEnv([lambda: Monitor(gym.make(env_id, horizon=6, actions=actions))] * 3)
    dummy.seed(7)
    assert plain(native.reset()) == plain(dummy.reset())
    dummy.action_space.seed(0)
    for _ in range(15):
        chosen = np.array([dummy.action_space.sample() for _ in range(3)])
        outcome = native.step(chosen)
        for info in outcome[3]:
            if "episode" in info:  # the keys that Monitor lacks
                assert info["episode"].pop("shaped") is False
                assert info["episode"].pop("max_bid") == native.scenario.max_bid
        assert plain(outcome) == plain(dummy.step(chosen))
        assert plain(native.reset_infos) == plain(dummy.reset_infos)
        assert np.array_equal(native.env_method("action_masks"), dummy.env_method("action_masks"))
    assert plain(native.reset()) == plain(dummy.reset())


def test_sb3_options_apply_once_and_unknown_attributes_raise():
    envs = make_vec_env("VMShare-v0", 2, seed=0)
    envs.set_options({"placement": [10, 0, 0, 0, 0]})
    assert list(envs.reset()[:, 0]) == [10, 10]
    assert list(envs.reset()[:, 0]) != [10, 10]
    assert envs.env_is_wrapped(gym.Wrapper) == [False, False]
    with pytest.raises(AttributeError):
        envs.get_attr("nothing")


def test_a_list_of_seeds_and_a_shorter_time_limit():
    native, sync = (gym.make_vec("VMShareDynamic-v0", 2, mode, max_episode_steps=3) for mode in (None, "sync"))
    assert plain(native.reset(seed=[2**64 - 1, 4])) == plain(sync.reset(seed=[2**64 - 1, 4]))
    for _ in range(8):
        assert plain(native.step(np.array([1, 2]))) == plain(sync.step(np.array([1, 2])))


@pytest.mark.parametrize(("limit", "flags"), [(3, (False, True)), (6, (True, True)), (7, (True, False))])
@pytest.mark.parametrize("mode", AutoresetMode)
def test_a_time_limit_on_a_budget_changes_the_flags_but_not_the_time_left(limit, flags, mode):
    settings = {"horizon": 6, "move_budget": 2, "max_episode_steps": limit}
    native = gym.make_vec("VMShareBudget-v0", 2, autoreset_mode=mode, **settings)
    sync = gym.make_vec("VMShareBudget-v0", 2, "sync", {"autoreset_mode": mode}, **settings)
    observations, _ = native.reset(seed=0)
    sync.reset(seed=0)
    assert Observation(native, observations).time_left.tolist() == [6, 6]
    for _ in range(min(limit, 6)):
        outcome = native.step(np.array([1, 8]))
        assert plain(outcome) == plain(sync.step(np.array([1, 8])))
    assert (outcome[2][0], outcome[3][0]) == flags


def test_a_batch_stepped_in_pieces_keeps_each_markets_transit_and_budget(monkeypatch):
    settings = {"horizon": 6, "move_budget": 4, "moves_per_auction": 2}
    whole = gym.make_vec("VMShareBudget-v0", 5, **settings)
    first = whole.reset(seed=0)
    actions = np.random.default_rng(0).integers(31, size=(20, 5))
    expected = [whole.step(chosen) for chosen in actions]
    monkeypatch.setattr(calls, "step_pieces", lambda state: [slice(0, 2), slice(2, 3), slice(3, 5)])
    in_pieces = gym.make_vec("VMShareBudget-v0", 5, **settings)
    assert plain(in_pieces.reset(seed=0)) == plain(first)
    assert plain([in_pieces.step(chosen) for chosen in actions]) == plain(expected)


@both_forms
def test_gymnasiums_vector_wrappers(actions):
    envs = wrappers.RecordEpisodeStatistics(gym.make_vec("VMShare-v0", 2, horizon=4, actions=actions))
    envs = wrappers.DictInfoToList(wrappers.NormalizeObservation(envs))
    envs.reset(seed=0)
    steps = [envs.step(envs.action_space.sample()) for _ in range(4)]
    assert steps[-1][4][1]["episode"]["r"] == pytest.approx(sum(step[1][1] for step in steps))


def test_without_autoreset_an_ended_environment_refuses_to_step():
    envs = gym.make_vec("VMShare-v0", 2, horizon=1, autoreset_mode=AutoresetMode.DISABLED)
    envs.reset()
    envs.step([0, 0])
    with pytest.raises(gym.error.ResetNeeded, match="reset_mask"):
        envs.step([0, 0])
