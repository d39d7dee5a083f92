import pytest
import torch
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.vec_env import VecNormalize
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from vmshare_env import Scenario
from vmshare_train import ScoreCallback, compare, make_vec_env, score

SCENARIO = Scenario(horizon=10)


def learner(algorithm=PPO, **settings):
    envs = VecNormalize(make_vec_env(SCENARIO, 4, shaping=0.9, scaled=True))
    small = {"n_steps": 16, "n_epochs": 1} if algorithm is PPO else {}
    return algorithm("MlpPolicy", envs, seed=0, device="cpu", **small, **settings)


@pytest.mark.parametrize("algorithm", [PPO, DQN])
def test_scoring_does_not_change_what_is_learnt(algorithm):
    alone = learner(algorithm).learn(256).policy.state_dict()
    watched = learner(algorithm).learn(256, ScoreCallback(SCENARIO, 100, episodes=4)).policy.state_dict()
    assert all(torch.equal(alone[name], watched[name]) for name in alone)


def test_the_curve_reaches_tensorboard_and_the_zip_and_goes_on_with_the_model(tmp_path):
    callback = ScoreCallback(SCENARIO, 100, episodes=4)
    model = learner(tensorboard_log=str(tmp_path)).learn(256, callback)
    curve = model.vmshare_scores
    assert [steps for steps, _ in curve] == [0, 100, 200, 256]
    assert curve[-1][1] == score(SCENARIO, model, episodes=4).value
    logged = EventAccumulator(str(tmp_path / "PPO_1")).Reload().Scalars("eval/score")
    assert [[event.step, pytest.approx(event.value)] for event in logged] == curve
    model.save(tmp_path / "model")
    assert PPO.load(tmp_path / "model").vmshare_scores == curve

    model.learn(64, callback, reset_num_timesteps=False)
    assert [steps for steps, _ in model.vmshare_scores] == [0, 100, 200, 256, 300, 320]
    model.learn(64, callback)
    assert [steps for steps, _ in model.vmshare_scores] == [0, 64]


def test_a_curve_is_drawn_only_on_the_market_that_it_was_scored_on():
    model = learner().learn(64, ScoreCallback(SCENARIO, 100, episodes=4))

    def curves(**settings):
        return compare(SCENARIO, {"mine": model}, episodes=4, quiet=True, **settings)["agents"][-1]["score_curves"]

    assert curves() == [model.vmshare_scores]
    assert curves(horizon=9) == []


@pytest.mark.parametrize("option", [{"every": 0}, {"split": "test"}, {"horizn": 5}])
def test_a_bad_argument_is_refused_before_training(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        ScoreCallback(SCENARIO, **option)
