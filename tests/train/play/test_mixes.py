"""A model that was trained on a mix earns, on another market, what it earns there under that market's wrappers."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.wrappers import TransformObservation
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv

from vmshare_env import MixedMarkets, Scenario
from vmshare_env.wrappers import MarketContext, ScaledObservation
from vmshare_train import make_vec_env
from vmshare_train.evaluate.evaluation_set import EvaluationSet
from vmshare_train.play.loading import load_agent

BASE = Scenario("VMShareDynamic-v0", horizon=4, moves_per_auction=2)
MARKETS = [BASE.replace(vms=7, migration_cost=0), BASE.replace(vms=31, moves_per_auction=4)]
EVAL_SET = EvaluationSet(BASE.replace(vms=12, migration_cost=0.3, moves_per_auction=3), 3, 0)


def wrapped(env, scaled, context):
    env = ScaledObservation(env) if scaled else env
    return MarketContext(env) if context else env


FORMS = {
    "native": lambda **aids: make_vec_env(MARKETS, 2, **aids),
    "mixed": lambda **aids: DummyVecEnv([lambda: wrapped(MixedMarkets(MARKETS), **aids)] * 4),
    "copies": lambda **aids: DummyVecEnv([lambda one=one: wrapped(one.make(), **aids) for one in MARKETS[::-1]]),
}


def trained(envs):
    model = PPO("MlpPolicy", envs, n_steps=4, batch_size=4, n_epochs=1, seed=0, policy_kwargs={"net_arch": [16]})
    model.learn(8)
    # Opinionated weights, so that other inputs lead to other actions.
    for weights in model.policy.parameters():
        torch.nn.init.normal_(weights, std=0.3 * (weights.ndim > 1) + 1e-9)
    return model


def by_hand(model, env):
    totals = np.zeros(EVAL_SET.episodes)
    for episode in range(EVAL_SET.episodes):
        observation, _ = env.reset(seed=EVAL_SET.first_seed + episode)
        for _ in range(EVAL_SET.scenario.steps):
            observation, reward, *_ = env.step(model.predict(observation, deterministic=True)[0])
            totals[episode] += reward
    return totals


@pytest.mark.parametrize(
    ("form", "scaled", "context"),
    [
        *((form, scaled, True) for form in FORMS for scaled in (False, True)),
        *((form, scaled, False) for form in ("native", "mixed") for scaled in (False, True)),
    ],
)
def test_live_models_and_zips_get_the_inputs_of_the_market_under_test(form, scaled, context, tmp_path):
    model = trained(FORMS[form](scaled=scaled, context=context))
    model.save(tmp_path / "model.zip")
    expected = by_hand(model, wrapped(EVAL_SET.scenario.make(), scaled, context))
    for agent in model, tmp_path / "model.zip":
        outcome = EVAL_SET.evaluate(load_agent(agent, EVAL_SET.scenario))
        np.testing.assert_allclose(outcome.record.returns, expected)


@pytest.mark.parametrize("scaled", [False, True])
def test_a_zip_with_an_unknown_wrapper_is_still_refused(scaled, tmp_path):
    env = wrapped(MixedMarkets(MARKETS), scaled, context=True)
    changed = TransformObservation(env, lambda observation: observation - 1.7, env.observation_space)
    trained(DummyVecEnv([lambda: changed])).save(tmp_path / "model.zip")
    with pytest.raises(ValueError, match="wrappers that it does not hold"):
        EVAL_SET.evaluate(load_agent(tmp_path / "model.zip", EVAL_SET.scenario))


def test_the_context_takes_a_time_limit_for_the_horizon():
    expected, _ = MarketContext(gym.make("VMShare-v0", horizon=7)).reset(seed=0)
    single = MarketContext(gym.make("VMShare-v0", max_episode_steps=7)).reset(seed=0)[0]
    vector = MarketContext(gym.make_vec("VMShare-v0", 1, "sync", max_episode_steps=7)).reset(seed=0)[0][0]
    native = make_vec_env("VMShare-v0", 1, seed=0, context=True, max_episode_steps=7).reset()[0]
    for observation in single, vector, native:
        np.testing.assert_array_equal(observation, expected)


def test_one_scaling_is_refused_for_copies_of_different_pools():
    envs = gym.vector.SyncVectorEnv([BASE.replace(vms=vms).make for vms in (5, 10)])
    with pytest.raises(ValueError, match="each copy"):
        ScaledObservation(envs)
