"""Whatever takes an environment plays that environment, or refuses it."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from pettingzoo.utils import BaseParallelWrapper
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnvWrapper, VecNormalize

from vmshare_baselines import Greedy, hindsight
from vmshare_env import Demand, MixedMarkets, Observation, Scenario, multiagent
from vmshare_env.wrappers import MarketContext, ScaledObservation, ShapedReward
from vmshare_train import Controller, audit, compare, make_vec_env, pretrained, score, size

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*episodes are too few")

ID = "VMShareDynamic-v0"
Base = type(Scenario().make())


class Capped(gym.ActionWrapper):
    def action(self, action):
        return action if action < 5 else 0


class Crowded(gym.ObservationWrapper):
    def observation(self, observation):
        return observation

    def reset(self, *, seed=None, options=None):
        return super().reset(seed=seed, options={"placement": [self.unwrapped.scenario.vms, 0, 0, 0, 0]})


class Fee(Base):
    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, reward - 1, *rest


class Halved(VecEnvWrapper):
    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        observations, rewards, *rest = self.venv.step_wait()
        return observations, rewards / 2, *rest


class Idle(BaseParallelWrapper):
    def step(self, actions):
        return super().step(dict.fromkeys(actions, 0))


class Drawn(Base):
    def render(self):
        return "a picture"


class Named(gym.Wrapper):
    name = "mine"


def short(**settings):
    return gym.make(ID, **{"horizon": 4} | settings)


def limited():
    return gym.make(ID, max_episode_steps=4)


@pytest.fixture(autouse=True)
def own_ids(monkeypatch):
    for name, entry_point in {"Fee-v0": Fee, "Capped-v0": lambda: Capped(short()), "Short-v0": limited}.items():
        monkeypatch.setitem(gym.registry, name, gym.envs.registration.EnvSpec(name, entry_point))


PLAYERS = {
    "score": lambda env: score(env, "stay", episodes=2),
    "compare": lambda env: compare(env, episodes=2, quiet=True),
    "size": lambda env: size(env, vm_cost=0.1, quiet=True),
    "audit": lambda env: audit(env, "stay", quiet=True),
    "Controller": lambda env: Controller(env, "stay"),
    "make_vec_env": make_vec_env,
    "MixedMarkets": lambda env: MixedMarkets([env]),
    "parallel_env": multiagent.parallel_env,
    "tuned": Greedy.tuned,
    "pretrained": pretrained,
}
OTHER_MARKETS = [
    ("Capped", lambda: wrappers.RecordEpisodeStatistics(Capped(short()))),
    ("Crowded", lambda: Crowded(short())),
    ("ClipReward", lambda: wrappers.ClipReward(short(), 0, 1)),
    ("Fee", Fee),
    ("Fee", lambda: "Fee-v0"),
    ("Capped", lambda: "Capped-v0"),
    ("Capped", lambda: gym.vector.SyncVectorEnv([short, lambda: Capped(short())])),
    ("Halved", lambda: Halved(make_vec_env(ID))),
    ("Idle", lambda: Idle(multiagent.parallel_env(ID))),
    ("2 markets|differ", lambda: DummyVecEnv([short, lambda: short(vms=7)])),
    ("differ", lambda: gym.vector.SyncVectorEnv([short, lambda: short(max_episode_steps=2)])),
]


@pytest.mark.parametrize("play", PLAYERS.values(), ids=PLAYERS)
def test_what_cannot_be_applied_is_refused_by_name(play):
    for name, make in OTHER_MARKETS:
        with pytest.raises(ValueError, match=name):
            play(make())


@pytest.mark.parametrize(("name", "make"), OTHER_MARKETS[:4])
def test_hindsight_solves_no_other_market(name, make):
    env = make()
    env.reset(seed=0)
    with pytest.raises(ValueError, match=name):
        hindsight(env)


def test_copies_in_other_processes_are_held_to_the_same_rule():
    for makers, cause in ([limited, limited], None), ([Base, Fee], "Fee"), ([limited, lambda: gym.make(ID)], "differ"):
        envs = gym.vector.AsyncVectorEnv(makers, context="fork")
        try:
            if cause:
                with pytest.raises(ValueError, match=cause):
                    make_vec_env(envs)
            else:
                assert score(envs, "stay", episodes=2) == score(short(), "stay", episodes=2)
        finally:
            envs.close()


def test_what_leaves_the_market_alone_is_played():
    def own_demand():
        return short(demand=Demand(lambda rng: {"station": [0, 1], "vms": [1, 1], "bid": [1, 1]}, 2, 1))

    same = [
        Drawn(ID, horizon=4),
        Named(Monitor(short())),
        ActionMasker(short(), lambda env: env.unwrapped.action_masks()),
        ScaledObservation(ShapedReward(short())),
        VecNormalize(DummyVecEnv([short, lambda: Monitor(short())])),
        multiagent.env(short()),
        limited(),
        "Short-v0",
        wrappers.TimeLimit(wrappers.TimeLimit(Scenario(ID).make(), 4), 20),
        gym.make_vec(ID, 2, max_episode_steps=4),
    ]
    assert {score(env, "stay", episodes=2) for env in same} == {score(short(), "stay", episodes=2)}
    assert Scenario.of(DummyVecEnv([own_demand, own_demand])).stations == 2


def test_an_agent_is_built_on_any_environment_whose_observations_it_can_read():
    for env in Capped(short()), Fee(), wrappers.FlattenObservation(ShapedReward(short())):
        observation, _ = env.reset(seed=0)
        assert Observation(env, observation).held.sum() == env.unwrapped.scenario.vms
        assert Greedy(env).predict(observation)[0] == Greedy(Scenario.of(env)).predict(observation)[0]
    for build in Greedy, Greedy.tuned, pretrained:
        for env in ScaledObservation(short()), make_vec_env(ID, scaled=True), VecNormalize(make_vec_env(ID)):
            with pytest.raises(ValueError, match="raw observations"):
                build(env)


def test_a_time_limit_ends_the_episodes_of_what_is_built_from_it():
    def rewards(env):
        env.reset(seed=3)
        return [env.step(0)[1:4] for _ in range(4)]

    assert rewards(MixedMarkets([limited()])) == rewards(limited())
    stations = multiagent.parallel_env(limited())
    stations.reset(seed=3)
    steps = [stations.step(dict.fromkeys(stations.agents, 0))[1:4] for _ in range(4)]
    assert [tuple(part["station_0"] for part in step) for step in steps] == rewards(limited())
    assert Greedy.tuned(limited()).tuning == Greedy.tuned(short()).tuning
    with pytest.raises(ValueError, match=r"max_episode_steps=7 .* move_budget .* set horizon=7"):
        score(gym.make("VMShareBudget-v0", max_episode_steps=7), "stay")


def test_minus_one_is_no_time_limit():
    vector = gym.make_vec(ID, 1, horizon=6, max_episode_steps=-1)
    vector.reset(seed=0)
    assert [vector.step(np.zeros(1, int))[3][0] for _ in range(6)] == [False] * 5 + [True]
    envs = make_vec_env(limited(), horizon=6, max_episode_steps=-1)
    envs.reset()
    assert [envs.step(np.zeros(1, int))[2][0] for _ in range(6)] == [False] * 5 + [True]
    assert score(short(max_episode_steps=2), "stay", episodes=2, max_episode_steps=-1) == score(
        short(), "stay", episodes=2
    )


def test_a_new_environment_loses_no_wrapper(tmp_path):
    for build in multiagent.parallel_env, lambda env: MixedMarkets([env]):
        for wrapper in ScaledObservation, ShapedReward, MarketContext:
            with pytest.raises(ValueError, match=wrapper.__name__):
                build(wrapper(short()))
    for env in (
        wrappers.NormalizeReward(short()),
        wrappers.TimeAwareObservation(short()),
        Monitor(short(), str(tmp_path)),
    ):
        with pytest.raises(ValueError, match=f"cannot apply {type(env).__name__}"):
            make_vec_env(env)
        env.close()
    assert make_vec_env(Monitor(ShapedReward(short(), 0.8)), shaping=0.5).shaping == 0.5


def test_shaping_refuses_an_episode_that_ends_before_what_it_has_paid_for():
    class Impatient(gym.Wrapper):
        def step(self, action):
            observation, reward, _, truncated, info = self.env.step(action)
            return observation, reward, True, truncated, info

    for env, action in (Impatient(short()), 0), (gym.make_vec(ID, 1, "sync", wrappers=[Impatient]), np.zeros(1, int)):
        shaped = ShapedReward(env)
        shaped.reset(seed=0)
        with pytest.raises(ValueError, match="ends the episode early"):
            shaped.step(action)
