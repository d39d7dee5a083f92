"""Users' agents earn under transit and a budget what they earn when played by hand."""

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib import MaskablePPO
from stable_baselines3.common.vec_env import VecFrameStack

from tests.train.play.test_adapter import by_hand, halved, trained
from vmshare_env import Scenario, multiagent
from vmshare_env.wrappers import ScaledObservation, ShapedReward
from vmshare_train import Wrapped, make_vec_env
from vmshare_train.evaluate.evaluation_set import EvaluationSet
from vmshare_train.play.loading import load_agent

SETTINGS = {"horizon": 8, "migration_time": 2, "move_budget": 3}
EVAL_SET = EvaluationSet(Scenario(**SETTINGS), 5, 0)


def make():
    return gym.make("VMShare-v0", **SETTINGS)


def returns(agent):
    return EVAL_SET.evaluate(load_agent(agent, EVAL_SET.scenario)).record.returns


STACKS = {
    "a wrapper of its own": lambda: halved(make()),
    "our aids": lambda: ScaledObservation(ShapedReward(make(), gamma=0.9)),
    "stacked natively": lambda: VecFrameStack(make_vec_env("VMShare-v0", 2, seed=0, **SETTINGS), 2),
}


@pytest.mark.parametrize("stack", STACKS)
def test_a_live_model_brings_its_wrappers(stack):
    model = trained(STACKS[stack](), MaskablePPO)
    assert returns(model) == pytest.approx(by_hand(model))


def test_a_model_trained_without_masks_plays_without():
    model = trained(make(), MaskablePPO, use_masking=False)
    assert returns(model) == pytest.approx(by_hand(model, with_masks=False))


def test_station_agents_earn_what_they_earn_in_pettingzoo():
    def fetch_from_the_first(view):
        return 6

    env = multiagent.parallel_env("VMShare-v0", **SETTINGS)
    totals = np.zeros(EVAL_SET.episodes)
    for episode in range(EVAL_SET.episodes):
        env.reset(seed=EVAL_SET.first_seed + episode)
        while env.agents:
            totals[episode] += env.step(dict.fromkeys(env.agents, 6))[1]["station_0"]
    assert returns(Wrapped(fetch_from_the_first, per_station=True)) == pytest.approx(totals)
