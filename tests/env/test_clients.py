"""What other libraries do to an environment, tried without those libraries."""

import copy
import json
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.wrappers import TimeAwareObservation
from sb3_contrib.common.wrappers import TimeFeatureWrapper

from vmshare_env import Demand, Observation, Scenario, multiagent
from vmshare_env.model import observation as station_view

INTERFACES = {
    "single": lambda: gym.make("VMShareDynamic-v0"),
    "vector": lambda: gym.make_vec("VMShareDynamic-v0", 2),
    "stations": lambda: multiagent.parallel_env("VMShareDynamic-v0"),
    "turns": lambda: multiagent.env("VMShareDynamic-v0"),
}
every_interface = pytest.mark.parametrize("make", INTERFACES.values(), ids=INTERFACES)
every_copy = pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])


def next_episode(env, **arguments):
    env.reset(**arguments)
    return env.unwrapped.markets.observations().tobytes()


def length(env):
    env.reset(seed=0)
    steps = 1
    while not np.any(env.step(env.action_space.sample())[3]):
        steps += 1
    return steps


@pytest.mark.parametrize("make", [gym.make, gym.make_vec, multiagent.parallel_env])
def test_an_unknown_keyword_is_refused_in_the_words_that_torchrl_retries_on(make):
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'") as refusal:
        make("VMShare-v0", frameskip=1)
    assert isinstance(refusal.value, ValueError)


@every_interface
@every_copy
def test_copies_differ_before_the_first_reset_and_agree_after_it(make, clone):
    env = make()
    assert env.unwrapped.np_random is not None
    assert len({next_episode(clone(env)), next_episode(clone(env)), next_episode(env)}) == 3
    assert next_episode(clone(env)) == next_episode(env)


@every_interface
def test_an_assigned_generator_picks_the_episodes_until_a_seed_is_given(make):
    def episodes(seed):
        env.unwrapped.np_random = np.random.default_rng(seed)
        return [next_episode(env), next_episode(env)]

    env = make()
    seeded = [next_episode(env, seed=3), next_episode(env)]
    assert env.unwrapped.np_random.random() == np.random.default_rng(3).random()
    assert episodes(1) == episodes(1)
    assert len({*episodes(1), *episodes(2)}) == 4
    assert [next_episode(env, seed=3), next_episode(env)] == seeded


@pytest.mark.parametrize(
    ("settings", "horizon"),
    [
        ({}, 50),
        ({"horizon": 70}, 70),
        ({"max_episode_steps": 9}, 9),
        ({"demand": Demand(lambda rng: {"station": [0], "vms": [1], "bid": [1]}, 2, 1, None, 12)}, 12),
    ],
)
def test_time_wrappers_see_the_horizon(settings, horizon):
    assert TimeAwareObservation(gym.make("VMShare-v0", **settings)).max_timesteps == horizon
    env = TimeFeatureWrapper(gym.make("VMShare-v0", **settings))
    env.reset(seed=0)
    assert env.step(0)[0][-1] == pytest.approx(1 - 1 / horizon)


@pytest.mark.parametrize("make", [gym.make, gym.make_vec])
def test_a_spec_caps_a_longer_horizon_only_with_a_limit_that_was_set(make):
    spec = gym.make("VMShare-v0").spec
    limited = gym.make("VMShare-v0", max_episode_steps=9).spec
    assert length(make(spec, horizon=70)) == 70
    assert length(make(limited, horizon=70)) == 9
    assert [json.loads(one.to_json())["max_episode_steps"] for one in (spec, limited)] == [None, 9]
    assert gym.make(spec).spec == spec


@every_interface
@pytest.mark.parametrize("name", ["horizon", "demand", "scenario"])
def test_a_setting_cannot_be_assigned(make, name):
    with pytest.raises(ValueError, match=f"{name} is fixed"):
        setattr(make().unwrapped, name, 5)


def test_set_attr_refuses_a_setting_and_applies_a_render_mode():
    envs = gym.make_vec("VMShare-v0", 2, vectorization_mode="sync")
    with pytest.raises(ValueError, match="horizon is fixed"):
        envs.set_attr("horizon", 5)
    env = envs.envs[0].unwrapped
    env.render_mode = "ansi"
    env.reset(seed=0)
    assert isinstance(env.render(), str)


class Small(type(Scenario().make())):
    def __init__(self, pool=4):
        super().__init__("VMSharePUFF-v0", vms=pool)
        self.price = "an attribute of its own"


class Generous(Small):
    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, reward + 1, *rest


@pytest.fixture
def register(monkeypatch):
    def add(env_id, entry_point, **kwargs):
        monkeypatch.setitem(gym.registry, env_id, gym.envs.registration.EnvSpec(env_id, entry_point, kwargs=kwargs))

    return add


@pytest.mark.parametrize(
    ("env_id", "entry_point", "kwargs"),
    [
        ("Mine-v0", "vmshare_env._env:VMShareEnv", {"preset": "VMSharePUFF-v0", "vms": 4, "render_mode": "ansi"}),
        ("VMSharePUFF-v0", "vmshare_env._env:VMShareEnv", {"auction": "puff", "vms": 4}),
        ("me/Mine-v0", Small, {}),
        ("Mine-v0", lambda: gym.make("VMSharePUFF-v0", vms=4), {}),
    ],
)
def test_a_registered_id_gives_its_scenario(register, env_id, entry_point, kwargs):
    wanted = Scenario("VMSharePUFF-v0", vms=4, horizon=7)
    register("VMShare-v0", "vmshare_env._env:VMShareEnv", migration_cost=3)
    register(env_id, entry_point, **kwargs)
    scenario = Scenario.of(f"json:{env_id}", horizon=7)
    assert str(scenario) == str(scenario.make().scenario) == str(wanted)
    assert multiagent.parallel_env(env_id).scenario.vms == 4


def test_a_subclass_gets_its_own_arguments(register):
    register("Mine-v0", Generous)
    assert Scenario.of("Mine-v0", pool=6).vms == 6
    with pytest.raises(ValueError, match=r"Generous .* own step"):
        multiagent.parallel_env("Mine-v0", pool=6)


@pytest.mark.parametrize(("env_id", "cause"), [("CartPole-v1", "unknown environment id"), ("absent:A-v0", "absent")])
def test_an_id_that_is_not_ours_is_refused(env_id, cause):
    with pytest.raises(ValueError, match=cause):
        Scenario.of(env_id)


def test_the_batched_station_forms_equal_the_pettingzoo_environment():
    scenario = Scenario("VMShareDynamic-v0", vms=3)
    envs = [multiagent.parallel_env(scenario) for _ in range(4)]
    resets = [env.reset(seed=seed) for seed, env in enumerate(envs)]
    woken = np.array([station_view.wake_order(scenario, env.markets.state.keys[0])[0] for env in envs])
    observed = Observation(scenario, [env.state() for env in envs])
    views = [list(observations.values()) for observations, _ in resets]
    masks = [[info["action_mask"] for info in infos.values()] for _, infos in resets]
    assert np.array_equal(station_view.station_observations(observed, woken), views)
    assert np.array_equal(station_view.station_masks(observed, woken), masks)
    assert station_view.moves_of(np.array([0, 1, 10]), np.array([2, 2, 3]), 5).tolist() == [[2, 2], [2, 0], [4, 3]]
    with pytest.raises(ValueError, match="from 0 to 10"):
        station_view.moves_of(np.array([-1]), np.array([0]), 5)
