"""What Gymnasium and Stable-Baselines3 expect of every id."""

import copy
import pickle
import subprocess
import sys

import gymnasium as gym
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from stable_baselines3.common.env_checker import check_env as sb3_check_env

from vmshare_env.model.presets import PRESETS

every_id = pytest.mark.parametrize("env_id", PRESETS)


@every_id
@pytest.mark.parametrize("actions", ["flat", "pair"])
@pytest.mark.filterwarnings("error")
def test_both_checkers_pass_without_a_warning(env_id, actions):
    check_env(gym.make(env_id, actions=actions).unwrapped)
    sb3_check_env(gym.make(env_id, actions=actions))


@every_id
def test_an_episode_ends_at_its_horizon(env_id):
    env = gym.make(env_id)
    env.reset(seed=2**64 - 1)
    ends = [env.step(0)[2:4] for _ in range(env.unwrapped.scenario.horizon)]
    last = (True, False) if env_id == "VMShareBudget-v0" else (False, True)
    assert ends == [(False, False)] * (len(ends) - 1) + [last]
    with pytest.raises(gym.error.ResetNeeded, match="ended"):
        env.step(0)


@every_id
def test_actions_do_not_change_later_episodes(env_id):
    idle, busy = gym.make(env_id), gym.make(env_id)
    first = idle.reset(seed=5)
    busy.reset(seed=5)
    for _ in range(20):
        busy.step(busy.action_space.sample())
    second = idle.reset()
    assert data_equivalence(second, busy.reset(), exact=True)
    assert idle.step(0)[1] == busy.step(0)[1]
    assert env_id == "VMShareBlind-v0" or not data_equivalence(first, second)


@every_id
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_goes_on_from_mid_episode(env_id, clone):
    env = gym.make(env_id)
    env.reset(seed=1)
    env.step(3)
    twin = clone(env)
    for action in range(15):
        assert data_equivalence(env.step(action), twin.step(action), exact=True)


def test_the_import_is_light_and_registers_by_prefix():
    heavy = "{'torch', 'pandas', 'matplotlib', 'PIL', 'pygame', 'vmshare_baselines'}"
    script = f"import sys, gymnasium; gymnasium.make('vmshare_env:VMShare-v0'); print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
