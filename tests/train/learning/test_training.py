import json
from functools import partial

import numpy as np
import pytest
import torch
from safetensors.torch import load_file

from vmshare_baselines.agents.simple import Stay
from vmshare_baselines.protocol.rollout import play
from vmshare_env.model.scenario import Scenario
from vmshare_train import load_policy, make_vec_env
from vmshare_train.learning import training
from vmshare_train.learning.recipe import Recipe
from vmshare_train.learning.training import train

SCENARIO = Scenario(horizon=10)


def recipe(algorithm="ppo", network=None, seed=0, **hyper):
    small = {"n_steps": 10, "batch_size": 80} if algorithm == "ppo" else {}
    return Recipe.build(SCENARIO, algorithm, network, seed, {"steps": 640, "n_envs": 16, **small, **hyper})


def weights(folder):
    return (folder / "policy.safetensors").read_bytes()


@pytest.mark.parametrize(("network", "steps"), [("station", 10_000), ("fvi", 20_000)])
def test_a_short_training_beats_staying_put(network, steps, tmp_path):
    run = train(SCENARIO, recipe(network=network, steps=steps), tmp_path)
    learnt = play(SCENARIO, load_policy(tmp_path, SCENARIO).act, 0, 50).returns
    idle = play(SCENARIO, Stay(SCENARIO).act, 0, 50).returns
    assert learnt.mean() > 1.4 * idle.mean()
    assert run.curve[-1][1] > run.curve[0][1]
    assert any(path.stat().st_size > 1000 for path in (tmp_path / "tensorboard").iterdir())


@pytest.mark.parametrize("kind", [("ppo", "station"), ("ppo", "mlp"), ("a2c", "mlp"), ("dqn", "mlp")])
def test_equal_seeds_give_equal_weights_that_reload_to_the_same_actions(kind, tmp_path, monkeypatch):
    models = []
    build = training.build_model
    monkeypatch.setattr(training, "build_model", lambda *arguments: models.append(build(*arguments)) or models[-1])
    for name, seed in ("a", 0), ("b", 0), ("c", 1):
        train(SCENARIO, recipe(*kind, seed=seed), tmp_path / name)
    assert weights(tmp_path / "a") == weights(tmp_path / "b") != weights(tmp_path / "c")

    envs = make_vec_env(SCENARIO, 50, seed=0, actions=models[0].env.get_attr("scenario")[0].actions.name)
    observations = envs.reset()
    decode = envs.scenario.actions.decode
    masks = {"action_masks": envs.action_masks()} if kind[0] == "ppo" else {}
    trained = decode(models[0].predict(observations, deterministic=True, **masks)[0], 50)
    assert np.array_equal(decode(load_policy(tmp_path / "a", envs).predict(observations)[0], 50), trained)


@pytest.mark.parametrize(("network", "last_step"), [("station", 720), ("fvi", 640)])
def test_ctrl_c_keeps_the_policy_and_resume_goes_on_from_it(network, last_step, tmp_path):
    asked = partial(recipe, network=network)

    def interrupt(steps):
        if steps >= 400:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(SCENARIO, asked(), tmp_path, on_steps=interrupt)
    assert load_policy(tmp_path, SCENARIO).run.steps == 400
    before = weights(tmp_path)
    seen = []
    with pytest.raises(ValueError, match="gamma"):
        train(SCENARIO, asked(gamma=0.5), tmp_path, resume=True)
    with pytest.raises(ValueError, match="400 steps already"):
        train(SCENARIO, asked(steps=100), tmp_path, resume=True)
    train(SCENARIO, asked(steps=400), tmp_path, resume=True)
    assert weights(tmp_path) == before
    run = train(SCENARIO, asked(), tmp_path, resume=True, on_steps=seen.append)
    assert (seen[0], run.steps) == (416, last_step)
    assert weights(tmp_path) != before


def test_a_stored_run_refuses_other_formats_and_unfit_scenarios(tmp_path):
    train(SCENARIO, recipe(network="mlp"), tmp_path)
    with pytest.raises(ValueError, match="stations=5, not 64"):
        load_policy(tmp_path, "VMShareCity-v0")
    (tmp_path / "policy.safetensors").write_text("broken")
    with pytest.raises(ValueError, match="damaged"):
        load_policy(tmp_path, SCENARIO)
    (tmp_path / "run.json").write_text(json.dumps({"format": 2}))
    with pytest.raises(ValueError, match="format 2"):
        load_policy(tmp_path, SCENARIO)


def test_loading_a_policy_leaves_torchs_random_state_alone(tmp_path):
    train(SCENARIO, recipe(), tmp_path)
    state = torch.get_rng_state()
    load_policy(tmp_path, SCENARIO)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(("network", "fewer"), [("station", 6), ("fvi", 18)])
def test_a_policy_without_the_forecast_reads_fewer_features(network, fewer, tmp_path):
    sizes = []
    for forecast in True, False:
        train(SCENARIO, recipe(network=network, forecast=forecast), tmp_path)
        assert load_policy(tmp_path, SCENARIO).run.recipe.hyper["forecast"] is forecast
        sizes.append(load_file(tmp_path / "policy.safetensors")["network.encode.weight"].shape[1])
    assert sizes[0] - sizes[1] == fewer
