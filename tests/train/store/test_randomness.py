"""A seeded score repeats, whatever the agent draws from and whichever thread asks."""

import random
import time
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest
import torch

from vmshare_train import score
from vmshare_train.store import process

pytestmark = pytest.mark.filterwarnings("ignore:.*intervals")


def scored(agent, seed=0):
    return score("VMShare-v0", agent, episodes=2, horizon=5, seed=seed).value


def sampling(observation):
    time.sleep(0.001)  # lets another thread run
    return (random.randrange(21) + np.random.randint(21) + int(torch.randint(21, ()))) % 21  # noqa: NPY002


def test_threads_get_the_scores_that_each_gets_alone():
    alone = [scored(sampling, seed) for seed in range(4)]
    before = random.getstate()
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(scored, [sampling] * 4, range(4))) == alone
    assert random.getstate() == before


def test_the_generators_that_a_function_refers_to_are_restored():
    rng = np.random.default_rng(0)
    env = gym.make("VMShare-v0")
    env.action_space.seed(0)
    for agent in lambda observation: rng.integers(21), lambda observation: env.action_space.sample():
        assert scored(agent) == scored(agent)


def test_a_score_within_a_score_disturbs_neither():
    inner = []

    def nesting(observation):
        inner.append(scored(sampling, 1))
        return sampling(observation)

    assert scored(nesting) == scored(sampling)
    assert set(inner) == {scored(sampling, 1)}


def test_an_agent_that_waits_for_a_score_in_another_thread_is_refused(monkeypatch):
    monkeypatch.setattr(process, "_PATIENCE", 0.02)
    with ThreadPoolExecutor(1) as pool, pytest.raises(ValueError, match="waits for another thread"):
        scored(lambda observation: pool.submit(scored, sampling).result())
