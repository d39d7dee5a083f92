"""Our policy and agents in the hands of Stable-Baselines3."""

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import SubprocVecEnv, VecFrameStack, VecNormalize

from vmshare_baselines import Agent
from vmshare_env import Demand, Scenario
from vmshare_train import StationPolicy, make_vec_env, pretrained


def test_a_station_policy_is_saved_without_its_live_environment(tmp_path):
    demand = Demand(lambda rng: {"station": [0, 1], "vms": [1, 2], "bid": rng.random(2)}, 3, 1)
    workers = SubprocVecEnv([lambda: gym.make("VMShare-v0", demand=demand)], start_method="fork")
    envs = VecFrameStack(VecNormalize(workers, norm_obs=False), 2)
    given = {"env": envs}
    try:
        model = MaskablePPO(StationPolicy, envs, policy_kwargs=given, n_steps=8, batch_size=8, n_epochs=1, seed=0)
        model.learn(8).save(tmp_path / "model")
        observations = envs.reset()
    finally:
        envs.close()
    loaded = MaskablePPO.load(tmp_path / "model")
    assert given["env"] is envs
    assert isinstance(model.policy_kwargs["env"], Scenario)
    assert loaded.predict(observations, deterministic=True)[0] == model.predict(observations, deterministic=True)[0]


def test_a_station_policy_refuses_normalised_observations():
    envs = VecNormalize(make_vec_env("VMShare-v0", 1))
    with pytest.raises(ValueError, match="norm_obs=False"):
        MaskablePPO(StationPolicy, envs, policy_kwargs={"env": envs})


@pytest.mark.parametrize("actions", ["flat", "pair"])
def test_masked_evaluation_takes_the_shipped_policy(actions):
    def returns(use_masking):
        envs = make_vec_env("VMShare-v0", 2, seed=0, actions=actions)
        return evaluate_policy(pretrained(envs), envs, 2, use_masking=use_masking, warn=False)

    assert returns(True) == returns(False)


class OneToTwo(Agent):
    def decide(self, seen, memory):
        return np.tile([1, 2], (len(seen), 1)), None


@pytest.mark.parametrize(("actions", "entry", "expected"), [("flat", 6, [6, 0]), ("pair", 7, [[1, 2], [0, 0]])])
def test_an_agent_stays_where_its_move_is_masked(actions, entry, expected):
    envs = gym.make_vec("VMShare-v0", 2, actions=actions)
    observations, _ = envs.reset(seed=0)
    masks = np.ones_like(envs.action_masks())
    masks[1, entry] = False
    agent = OneToTwo(envs)
    assert agent.predict(observations, action_masks=masks)[0].tolist() == expected
    with pytest.raises(ValueError, match="both the agent's move and staying"):
        agent.predict(observations, action_masks=np.zeros_like(masks))
