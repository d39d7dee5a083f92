"""Programs written for the second release keep working, and what it stored still opens. See make_second_fixtures.py."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO

from vmshare_train import make_vec_env

from . import probes, second_probes

ANSWERS = probes.stored_json(second_probes.RELEASE, "answers")

pytestmark = pytest.mark.filterwarnings("error:Could not deserialize")


def released(answer):
    return pytest.approx(answer, abs=1e-4)


@pytest.fixture(autouse=True)
def _among_the_stored_files(tmp_path, monkeypatch):
    probes.unpack(second_probes.RELEASE, tmp_path)
    monkeypatch.chdir(tmp_path)


class TiesAsReleased:
    """Of two moves between stations that look the same, rounding picks one, and it differs between processors."""

    def __init__(self, model, actions):
        self.model = model
        self.actions = map(int, actions.split())

    def predict(self, observations, **options):
        ours, state = self.model.predict(observations, **options)
        theirs = np.fromiter(self.actions, int, ours.size).reshape(ours.shape)
        distribution = self.model.policy.get_distribution(self.model.policy.obs_to_tensor(observations)[0])
        gap = distribution.log_prob(torch.as_tensor(ours)) - distribution.log_prob(torch.as_tensor(theirs))
        return np.where(gap.abs().detach().numpy() < 1e-5, theirs.T, ours.T).T, state


@pytest.mark.parametrize("name", ANSWERS["zips"])
def test_a_released_zip_plays_as_it_did_and_can_be_saved_again(name):
    answer = ANSWERS["zips"][name]
    model = MaskablePPO.load(f"{name}.zip")
    model.save("again.zip")
    for one in model, MaskablePPO.load("again.zip"):
        assert probes.play_of(TiesAsReleased(one, answer["actions"]), model.policy_kwargs["env"]) == released(answer)


def test_a_released_zip_trains_on():
    envs = make_vec_env(MaskablePPO.load("make_vec_env.zip").policy_kwargs["env"], 2)
    model = MaskablePPO.load("make_vec_env.zip", envs).learn(8, reset_num_timesteps=False)
    assert model.num_timesteps == 16


def test_a_released_zip_trained_under_the_aids_scores_as_it_did():
    assert second_probes.score_of_zip("mlp") == released(ANSWERS["mlp"])


@pytest.mark.parametrize("name", ANSWERS["environments"])
def test_a_released_environment_goes_on_from_the_middle_of_its_episode(name):
    assert second_probes.rest_of(name) == released(ANSWERS["environments"][name])


def test_a_released_scenario_plays_as_it_did():
    assert probes.episodes_of(second_probes.unpickled("scenario").make()) == released(ANSWERS["scenario"])


@pytest.mark.parametrize("name", ANSWERS["agents"])
def test_a_released_agent_plays_as_it_did(name):
    assert second_probes.play_of_agent(name) == released(ANSWERS["agents"][name])


def test_a_released_pickle_loads_before_any_import_of_ours():
    script = "import pickle; pickle.load(open('planner.pkl', 'rb'))"
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("name", ANSWERS["runs"])
def test_a_released_run_plays_as_it_did_and_resumes(name):
    assert probes.play_of_run(name, second_probes.RUNS[name]) == released(ANSWERS["runs"][name])
    probes.vmshare(f"{second_probes.TRAIN[name]} --steps 200 --resume")
    assert json.loads(Path(name, "run.json").read_text())["steps"] >= 200  # PPO finishes its last rollout


@pytest.mark.parametrize("name", ANSWERS["benchmarks"])
def test_a_released_benchmark_resumes_without_redoing_a_job(name):
    def finished():
        return {path: path.stat().st_mtime_ns for path in Path(name).glob("jobs/*/*/result.json")}

    if name == "learners" and list(sys.version_info[:2]) != ANSWERS["python"]:
        pytest.skip("a user's learner is known by its bytecode, which differs between versions of Python")
    before = finished()
    second_probes.BENCHMARKS[name]()
    assert finished() == before
    assert probes.benchmark_scores(name) == released(ANSWERS["benchmarks"][name])


@pytest.mark.parametrize("name", ANSWERS["datasets"])
def test_a_released_dataset_loads_and_its_environment_plays_as_it_did(name):
    assert second_probes.dataset_of(name) == released(ANSWERS["datasets"][name])
