import json
import shutil

import numpy as np
import pytest
import torch
from safetensors.torch import load_file, save_file

from vmshare_baselines import Planner
from vmshare_baselines.agents.simple import Stay
from vmshare_baselines.protocol import play
from vmshare_env import Scenario
from vmshare_env.model.presets import PRESETS
from vmshare_env.wrappers import Scaling
from vmshare_train import Controller, load_policy, make_vec_env, pretrained, train
from vmshare_train.learn import trainers, training
from vmshare_train.learn.recipe import Recipe
from vmshare_train.learn.shipped import PRETRAINED

SCENARIO = Scenario(horizon=10)


def small(learner, **hyper):
    return {"steps": 640, "n_envs": 16, **({"n_steps": 10, "batch_size": 80} if "ppo" in learner else {}), **hyper}


def trained(folder, learner="fvi", seed=0, **hyper):
    return train(SCENARIO, learner, hyper=small(learner, **hyper), seed=seed, out=folder, quiet=True)


def weights(folder):
    return (folder / "policy.safetensors").read_bytes()


def run_in(folder):
    return load_policy(folder, SCENARIO).run


@pytest.mark.parametrize(("learner", "steps"), [("ppo-station", 10_000), ("ppo", 10_000), ("fvi", 10_000)])
def test_a_short_training_beats_staying_put(learner, steps, tmp_path):
    policy = load_policy(trained(tmp_path, learner, steps=steps), SCENARIO)
    learnt = play(SCENARIO, policy.act, 0, 50).returns
    idle = play(SCENARIO, Stay(SCENARIO).act, 0, 50).returns
    assert learnt.mean() > 1.4 * idle.mean()
    assert policy.run.curve[-1][1] > policy.run.curve[0][1]
    assert policy.run.recipe.method == learner[:3]
    assert any(path.stat().st_size > 1000 for path in (tmp_path / "tensorboard").iterdir())


@pytest.mark.parametrize("learner", ["fvi", "ppo-station", "ppo", "a2c", "dqn"])
def test_equal_seeds_give_equal_weights_that_reload_to_the_same_actions(learner, tmp_path, monkeypatch):
    models = []
    build = trainers.build_model
    monkeypatch.setattr(trainers, "build_model", lambda *arguments: models.append(build(*arguments)) or models[-1])
    first, again, other = (trained(tmp_path / name, learner, seed) for name, seed in [("a", 0), ("b", 0), ("c", 1)])
    assert weights(first) == weights(again) != weights(other)
    if learner == "fvi":
        assert not models
        return

    envs = make_vec_env(SCENARIO, 50, seed=0, actions=models[0].env.get_attr("scenario")[0].actions.name)
    observations = envs.reset()
    shown = observations if learner == "ppo-station" else Scaling(envs)(observations)
    decode = envs.scenario.actions.decode
    masks = {"action_masks": envs.action_masks()} if "ppo" in learner else {}
    expected = decode(models[0].predict(shown, deterministic=True, **masks)[0], 50)
    assert np.array_equal(decode(load_policy(first, envs).predict(observations)[0], 50), expected)


@pytest.mark.parametrize(("learner", "last_step"), [("ppo-station", 720), ("fvi", 640)])
def test_ctrl_c_keeps_the_policy_and_resume_goes_on_from_it(learner, last_step, tmp_path):
    def interrupt(steps):
        if steps >= 400:
            raise KeyboardInterrupt

    recipe = Recipe.build(SCENARIO, network=learner.removeprefix("ppo-"), hyper=small(learner))
    with pytest.raises(KeyboardInterrupt):
        training.train(SCENARIO, recipe, tmp_path, on_steps=interrupt)
    assert run_in(tmp_path).steps == 400
    before = weights(tmp_path)
    for other, cause in [
        ({"hyper": {"gamma": 0.5}}, "gamma"),
        ({"steps": 100}, "400 steps already"),
        ({"seed": 1}, "seed=0, not 1"),
        ({"vms": 7}, "vms"),
        ({"learner": "dqn"}, "not dqn"),
    ]:
        with pytest.raises(ValueError, match=cause):
            train(SCENARIO, out=tmp_path, resume=True, **other)
    train(SCENARIO, steps=400, out=tmp_path, resume=True)
    assert weights(tmp_path) == before
    train(SCENARIO, out=tmp_path, resume=True)
    assert run_in(tmp_path).steps == last_step
    assert "resumed by train('VMShare-v0'" in run_in(tmp_path).command
    assert weights(tmp_path) != before


def test_a_run_is_replaced_only_on_request(tmp_path):
    before = weights(trained(tmp_path))
    with pytest.raises(FileExistsError):
        trained(tmp_path, seed=1)
    assert weights(tmp_path) == before
    train(SCENARIO, hyper=small("fvi"), seed=1, out=tmp_path, overwrite=True)
    assert weights(tmp_path) != before


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"learner": "worth"}, "learner must be"),
        ({"network": "worth"}, "network must be"),
        ({"algorithm": "ppo", "network": "fvi"}, "mlp or station"),
        ({"learner": "ppo", "network": "station"}, "either"),
        ({"hyper": {"fitting": 0.5}}, "fitting"),
        ({"hyper": {"history": 4}}, "history"),
        ({"learner": "ppo", "hyper": {"transit_and_budget": True}}, "transit_and_budget"),
        ({"steps": 5, "hyper": {"steps": 6}}, "contradicts"),
        ({"hyper": {"hidden": 1e7}}, "hidden"),
        ({"hyper": {"n_envs": 1e12}}, "GiB.*n_envs"),
        ({"learner": "dqn", "hyper": {"buffer_size": 1e13}}, "GiB.*buffer_size"),
    ],
)
def test_a_bad_request_is_refused_before_anything_is_written(arguments, cause, tmp_path):
    with pytest.raises(ValueError, match=cause):
        train(SCENARIO, out=tmp_path / "run", **arguments)
    assert not list(tmp_path.iterdir())


def as_released(folder, fitting, steps):
    """The run as releases stored their default learner, which had `steps` to train for."""
    stored = json.loads((folder / "run.json").read_text())
    hyper = {"steps": steps, "fitting": fitting, "history": 1, "shaping": True, "n_steps": 2, "batch_size": 32}
    stored["recipe"] |= {"algorithm": "ppo", "network": "worth", "hyper": stored["recipe"]["hyper"] | hyper}
    (folder / "run.json").write_text(json.dumps(stored))
    critic = {"network.critic.weight": torch.zeros(1, 48), "network.critic.bias": torch.zeros(1)}
    save_file(load_file(folder / "policy.safetensors") | critic, folder / "policy.safetensors")
    return folder


@pytest.mark.parametrize(
    ("fitting", "steps", "before", "after"),
    [
        (0.5, 640, "fvi+ppo", "fvi+ppo"),
        (0.5, 1600, "fvi+ppo", "fvi"),
        (1, 640, "fvi", "fvi"),
        (0, 640, "ppo", "fvi+ppo"),
    ],
)
def test_a_released_run_goes_on_by_fvi_and_its_label_stays_true(fitting, steps, before, after, tmp_path):
    as_released(trained(tmp_path), fitting, steps)
    assert run_in(tmp_path).recipe.method == before
    for total in 800, 960:
        train(SCENARIO, "fvi", steps=total, out=tmp_path, resume=True)
        assert (run_in(tmp_path).steps, run_in(tmp_path).recipe.method) == (total, after)
        assert run_in(tmp_path).recipe.hyper.get("shaping", False) == ("ppo" in after)


def test_a_stored_run_refuses_other_formats_and_unfit_scenarios(tmp_path):
    trained(tmp_path, "ppo")
    with pytest.raises(ValueError, match="stations=5, not 64"):
        load_policy(tmp_path, "VMShareCity-v0")
    (tmp_path / "policy.safetensors").write_text("broken")
    with pytest.raises(ValueError, match="damaged"):
        load_policy(tmp_path, SCENARIO)
    (tmp_path / "run.json").write_text(json.dumps({"format": 2}))
    with pytest.raises(ValueError, match="format 2"):
        load_policy(tmp_path, SCENARIO)


def test_fvi_leaves_torchs_random_state_alone(tmp_path):
    state = torch.get_rng_state()
    load_policy(trained(tmp_path), SCENARIO)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(("learner", "fewer"), [("ppo-station", 6), ("fvi", 18)])
def test_a_policy_without_the_forecast_reads_fewer_features(learner, fewer, tmp_path):
    sizes = []
    for forecast in True, False:
        folder = trained(tmp_path / str(forecast), learner, forecast=forecast)
        sizes.append(load_file(folder / "policy.safetensors")["network.encode.weight"].shape[1])
    assert sizes[0] - sizes[1] == fewer


@pytest.mark.parametrize("env_id", PRESETS)
def test_the_shipped_policy_is_of_the_default_recipe(env_id):
    recipe = pretrained(env_id).run.recipe
    assert recipe == Recipe.build(Scenario(env_id), seed=recipe.seed)
    assert recipe.method == "fvi"


@pytest.mark.parametrize("actions", ["flat", "pair"])
def test_fvi_moves_little_more_than_the_planner_and_loses_nothing_by_it(actions, tmp_path):
    scenario = Scenario(actions=actions)
    shipped = pretrained(scenario)
    folder = shutil.copytree(PRETRAINED / "VMShare-v0", tmp_path / "run")
    released = load_policy(as_released(folder, 1, 640), scenario)
    ours, earlier, planner = (play(scenario, agent.act, 0, 100) for agent in (shipped, released, Planner(scenario)))
    assert ours.migrations.mean() < 1.5 * planner.migrations.mean() < earlier.migrations.mean()
    assert ours.returns.mean() > 0.999 * earlier.returns.mean()


@pytest.mark.parametrize("env_id", ["VMShare-v0", "VMShareDynamic-v0", "VMShareBlind-v0", "VMShareRoad-v0"])
def test_fvi_comes_to_rest_while_no_user_is_present(env_id):
    scenario = Scenario(env_id, migration_cost=0)
    controller = Controller(scenario, pretrained(scenario, env_id))
    placements = [[scenario.vms // scenario.stations] * scenario.stations]
    for step in range(60):
        placements.append(controller.advise([], placements[-1], step=step).placement)
    assert placements[42:] == [placements[-1]] * 19
