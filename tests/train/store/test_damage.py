import json
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from safetensors.torch import load_file, save_file
from stable_baselines3 import DQN
from stable_baselines3.common.vec_env import VecNormalize

from vmshare_baselines.protocol import EpisodeTotals
from vmshare_env import Scenario
from vmshare_train import Wrapped, benchmark, compare, load_policy, make_vec_env, score
from vmshare_train.evaluate.evaluation_set import EvaluationSet
from vmshare_train.evaluate.outcomes import OptimalReturns, Replayed
from vmshare_train.evaluate.replay import Measured
from vmshare_train.evaluate.results import summarise
from vmshare_train.learn import training
from vmshare_train.learn.recipe import Recipe
from vmshare_train.learn.shipped import PRETRAINED
from vmshare_train.play.loading import BASELINES
from vmshare_train.report.tables import answer
from vmshare_train.store.files import LOCK

QUICK = {"episodes": 4, "horizon": 6, "quiet": True}
GONE = object()


def edit(path, place, value):
    data = part = json.loads(path.read_text())
    *outer, last = place.split("/")
    for key in outer:
        part = part[key]
    if value is GONE:
        del part[last]
    else:
        part[last] = value
    path.write_text(json.dumps(data))


@pytest.fixture
def run(tmp_path):
    return shutil.copytree(PRETRAINED / "VMShare-v0", tmp_path / "run")


def test_weights_that_are_not_finite_are_refused_by_name(run, tmp_path):
    weights = load_file(run / "policy.safetensors")
    save_file({name: tensor * torch.nan for name, tensor in weights.items()}, run / "policy.safetensors")
    model = DQN("MlpPolicy", gym.make("VMShare-v0"), buffer_size=1, device="cpu")
    next(model.policy.parameters()).data[0, 0] = torch.inf
    model.save(tmp_path / "model.zip")
    normalised = DQN("MlpPolicy", VecNormalize(make_vec_env()), buffer_size=1, device="cpu")
    normalised.env.obs_rms.mean[0] = np.nan
    for agent, cause in [
        (run, "policy.safetensors"),
        (tmp_path / "model.zip", "model.zip"),
        (model, "q_net"),
        (lambda observation: model.predict(observation)[0], "q_net"),
        (normalised, "VecNormalize"),
    ]:
        with pytest.raises(ValueError, match=f"'mine'.*{cause}.*(finite|infinity)"):
            compare(agents={"mine": agent}, **QUICK)
        with pytest.raises(ValueError, match=f"'mine'.*{cause}"):
            benchmark("VMShare-v0", policies={"mine": agent}, out=tmp_path / "out", **QUICK)


def test_a_wrapper_cannot_turn_nan_into_a_move():
    def continuous(env):
        return gym.wrappers.TransformAction(env, np.argmax, gym.spaces.Box(-1, 1, (21,)))

    with pytest.raises(ValueError, match="actions are not finite"):
        score("VMShare-v0", Wrapped(lambda observation: np.full(21, np.nan), continuous), episodes=2)


@pytest.mark.parametrize(
    ("place", "value", "cause"),
    [
        ("recipe", [], "recipe: Input should be an object"),
        ("recipe/algorithm", "sac", "algorithm must be one of"),
        ("recipe/algorithm", "dqn", "network must be one of mlp"),
        ("recipe/sead", 1, "recipe.sead: Unexpected"),
        ("recipe/hyper/hidden", "32", "hidden must be a whole number"),
        ("recipe/hyper/gamma", GONE, "gamma"),
        ("recipe/hyper/forcast", False, "did you mean 'forecast'"),
        ("scenario/lookahead", GONE, "scenario.lookahead: Field required"),
        ("steps", -1, "steps must be"),
        ("seconds", float("nan"), "NaN is not a finite number"),
        ("curve", [[1]], "curve.0.1: Field required"),
    ],
)
def test_an_edited_run_is_named(run, place, value, cause):
    edit(run / "run.json", place, value)
    with pytest.raises(ValueError, match=f"run.json.*{cause}"):
        load_policy(run, "VMShare-v0")


def test_a_damaged_benchmark_is_named_and_can_be_mended(tmp_path, monkeypatch, no_processes):
    monkeypatch.setattr("vmshare_train.report.document.Report.files", lambda report: {})  # drawing is slow
    (tmp_path / LOCK).touch()  # as a kill leaves it
    whole = benchmark("VMShare-v0", out=tmp_path, **QUICK)
    stay = "jobs/1-VMShare-v0/stay/result.json"
    for file, place, value in [
        ("benchmark.json", "scenarios", [{}]),
        ("benchmark.json", "episodes", []),
        ("benchmark.json", "training", {"x": {}}),
        ("jobs/1-VMShare-v0/optimum/result.json", "optimum", [1.0]),
        (stay, "record/cost", GONE),
        (stay, "record/revenue", [None] * 4),
        (stay, "extra", 1),
    ]:
        text = (tmp_path / file).read_text()
        edit(tmp_path / file, place, value)
        with pytest.raises(ValueError, match=f"{file} is damaged"):
            benchmark("VMShare-v0", out=tmp_path, **QUICK)
        (tmp_path / file).write_text(text)
    (tmp_path / stay).write_text("{")
    with pytest.raises(ValueError, match="result.json is not valid JSON.*Delete it"):
        benchmark("VMShare-v0", out=tmp_path, **QUICK)
    (tmp_path / stay).unlink()
    assert benchmark("VMShare-v0", out=tmp_path, **QUICK)["overall"] == whole["overall"]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("kind", [("fvi", "fvi"), ("ppo", "station"), ("ppo", "mlp"), ("a2c", "mlp"), ("dqn", "mlp")])
def test_a_diverged_training_keeps_its_last_good_checkpoint(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(training, "_CHECKPOINT_SECONDS", 0)
    scenario = Scenario(horizon=6)
    recipe = Recipe.build(scenario, *kind, hyper={"steps": 20_000, "n_envs": 160, "learning_rate": 1e30})
    with pytest.raises(ValueError, match="diverged by step.*last good checkpoint"):
        training.train(scenario, recipe, tmp_path)
    assert 0 < load_policy(tmp_path, scenario).run.steps < 20_000


@pytest.mark.parametrize(
    "command",
    [
        "train --hyper hidden=1e7",
        "train --network mlp --hyper n_steps=1e12",
        "train --network station --hyper history=1e12",
        "train --algorithm dqn --hyper buffer_size=1e13",
        "train --algorithm dqn --hyper batch_size=1e13",
        "compare --hyper n_envs=1e12",
        "benchmark VMShare-v0 --hyper hidden=1e7",
    ],
)
def test_a_hyperparameter_too_large_for_memory_is_named(vmshare, command):
    status, _, err = vmshare(*command.split())
    assert (status, err.count("\n")) == (2, 1)
    assert command.split()[-1].partition("=")[0] in err
    assert not Path("runs").exists()


@pytest.mark.parametrize(("bound", "earned"), [(-1e-13, 0), (3e-8, 0), (3e-8, 1e-8)])
def test_a_bound_within_a_hair_of_nothing_is_nothing_unless_someone_earns(bound, earned):
    eval_set = EvaluationSet(Scenario("VMShareCity-v0", horizon=6), 4, 0)
    outcomes = {name: [Replayed(EpisodeTotals.empty(eval_set.scenario, 4))] for name in BASELINES}
    outcomes["random"][0].record.cost += 5
    outcomes["planner"][0].record.revenue += earned
    results = summarise(Measured(eval_set, OptimalReturns(np.full(4, bound), np.arange(4), np.zeros(6)), outcomes))
    for said in answer(results), " ".join(results["caveats"]):
        assert ("Nothing can be earned" in said) == (not earned)
    assert any(agent["score"] for agent in results["agents"]) == bool(earned)
