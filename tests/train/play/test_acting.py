"""An agent gets the arguments that it takes and is reset for each episode, or is told why not."""

from functools import partial

import gymnasium as gym
import numpy as np
import pytest

from vmshare_env import Scenario
from vmshare_train import Wrapped
from vmshare_train.evaluate.evaluation_set import EvaluationSet
from vmshare_train.play.batch import WrappedBatch, Wrappers
from vmshare_train.play.loading import load_agent

EVAL_SET = EvaluationSet(Scenario(horizon=6), 4, 0)


def evaluate(agent):
    return EVAL_SET.evaluate(load_agent(agent, EVAL_SET.scenario))


def by_hand(choose):
    env = EVAL_SET.scenario.make()
    totals = []
    for episode in range(EVAL_SET.episodes):
        env.reset(seed=EVAL_SET.first_seed + episode)
        totals.append(sum(env.step(choose(step, env.action_masks()))[1] for step in range(6)))
    return totals


class Counter:
    """It plays actions 1, 2, 3, … by counting the observations that it has had."""

    def __init__(self):
        self.episodes = []

    def reset(self):
        self.episodes.append(0)

    def act(self, observation):
        self.episodes[-1] += 1
        return self.episodes[-1]

    __call__ = act


class BatchCounter(Counter):
    def predict(self, observations, state=None, episode_start=None, deterministic=True):
        return np.array([self.act(one) for one in observations]), None


class BareCounter(Counter):
    def predict(self, observations):
        return np.array([self.act(one) for one in observations])


@pytest.mark.parametrize(
    "agent", [Counter(), Counter().act, partial(Counter().act), BatchCounter(), BatchCounter().predict, BareCounter()]
)
def test_an_agent_with_its_own_memory_is_reset_for_each_episode(agent):
    assert evaluate(agent).record.returns == pytest.approx(by_hand(lambda step, masks: step + 1))


def test_each_stations_agent_is_reset():
    class Idle(Counter):
        def __call__(self, observation):
            return 0 * self.act(observation)

    agents = {f"station_{k}": Idle() for k in range(5)}
    evaluate(Wrapped(agents, per_station=True))
    assert [agent.episodes for agent in agents.values()] == [[6] * 4] * 5
    for shared in Idle(), dict.fromkeys(agents, Idle()):
        with pytest.raises(ValueError, match="share its memory"):
            evaluate(Wrapped(shared, per_station=True))


def test_a_reset_that_is_out_of_reach_is_refused():
    class NeedsSeed:
        def reset(self, seed):
            pass

        def __call__(self, observation):
            return 0

    with pytest.raises(ValueError, match="needs seed"):
        evaluate(NeedsSeed())
    counter = Counter()
    counter.reset()

    def hidden(observation):
        return counter(observation) % 21

    for agent in hidden, partial(lambda inner, observation: inner(observation), counter):
        with pytest.raises(ValueError, match="Counter, whose reset"):
            evaluate(agent)
    hidden.reset = counter.reset
    assert evaluate(hidden).record.returns == pytest.approx(by_hand(lambda step, masks: step + 1))


def test_masks_reach_whatever_names_them():
    def last_legal(observation, action_masks=None):
        return np.flatnonzero(action_masks)[-1]

    class OnlyMasks:
        def predict(self, observations, *, action_masks):
            return [last_legal(None, masks) for masks in action_masks]

    for agent in last_legal, OnlyMasks():
        assert evaluate(agent).record.returns == pytest.approx(by_hand(last_legal))
    with pytest.raises(ValueError, match="name it action_masks"):
        evaluate(lambda observation, mask=None: 0)
    with pytest.raises(ValueError, match="needs info"):
        evaluate(lambda observation, info: 0)


def test_open_keywords_hold_the_masks_unless_only_a_model_without_them_gets_them():
    class Model:
        def predict(self, observations, state=None, episode_start=None, deterministic=True):
            return np.full(len(observations), 3), None

    class Subclass(Model):
        def predict(self, observations, **options):
            return super().predict(observations, **options)

    class Ensemble:
        def __init__(self):
            self.members = [Model().predict]

        def predict(self, observations, **options):
            return self.members[0](observations, **options)

    class Masking(Ensemble):
        def predict(self, observations, **options):
            return self.last_legal(**options), None

        def last_legal(self, action_masks=None, **options):
            return [np.flatnonzero(masks)[-1] for masks in action_masks]

    for agent in Subclass(), Ensemble():
        assert evaluate(agent).record.returns == pytest.approx(by_hand(lambda step, masks: 3))
    assert evaluate(Masking()).record.returns == pytest.approx(by_hand(lambda step, masks: np.flatnonzero(masks)[-1]))


def test_a_predict_for_one_observation_is_told_the_way():
    class Single:
        def predict(self, observation):
            return 3

    with pytest.raises(ValueError, match="give agent.predict"):
        evaluate(Single())
    assert evaluate(Single().predict).record.returns == pytest.approx(by_hand(lambda step, masks: 3))


def test_sampling_takes_effect():
    outcome = evaluate(Wrapped(lambda observation, deterministic=True: 0 if deterministic else 3, deterministic=False))
    assert outcome.play == "sampled"
    assert outcome.record.returns == pytest.approx(by_hand(lambda step, masks: 3))


def test_a_tuple_is_its_own_terminal_observation():
    def paired(env):
        return gym.wrappers.TransformObservation(env, lambda o: (o, -o), gym.spaces.Tuple([env.observation_space] * 2))

    made = []
    scenario = Scenario(horizon=1)
    WrappedBatch(Wrappers(paired, lambda envs: made.append(envs) or envs, width=3), scenario).reset(0)
    (first, second), _, _, infos = made[0].step(np.zeros(3, int))
    for n, info in enumerate(infos):
        assert np.array_equal(info["terminal_observation"], (first[n], second[n]))
