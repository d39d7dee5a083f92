"""Programs written for the first release keep working, and what it stored still opens. See make_fixtures.py."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
from sb3_contrib import MaskablePPO

from vmshare_train import StationPolicy, make_vec_env

from . import probes

ANSWERS = probes.stored_json("afb3fd9", "answers")


def released(answer):
    return pytest.approx(answer, abs=1e-4)


@pytest.fixture(autouse=True)
def _among_the_stored_files(tmp_path, monkeypatch):
    probes.unpack("afb3fd9", tmp_path)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", probes.ENVIRONMENTS)
def test_released_episodes_never_change(name):
    env = probes.ENVIRONMENTS[name]()
    assert probes.spaces_of(env) == ANSWERS["spaces"][name]
    assert probes.episodes_of(env) == released(ANSWERS["episodes"][name])


@pytest.mark.parametrize("name", ANSWERS["zips"])
@pytest.mark.filterwarnings("error:Could not deserialize")
def test_a_released_zip_plays_as_it_did_and_can_be_saved_again(name):
    model = MaskablePPO.load(f"{name}.zip")
    assert probes.play_of_zip(model) == released(ANSWERS["zips"][name])
    model.save("again.zip")
    assert probes.play_of(MaskablePPO.load("again.zip"), model.policy_kwargs["env"]) == released(ANSWERS["zips"][name])


def test_a_released_zip_trains_on():
    envs = make_vec_env(MaskablePPO.load("make_vec_env.zip").policy_kwargs["env"], 2)
    model = MaskablePPO.load("make_vec_env.zip", envs).learn(8, reset_num_timesteps=False)
    assert model.num_timesteps == 16


def test_a_released_policy_file_plays_as_it_did():
    env = MaskablePPO.load("gym_make.zip").policy_kwargs["env"]
    assert probes.play_of(StationPolicy.load("gym_make.pth"), env) == released(ANSWERS["zips"]["gym_make"])


def test_a_released_zip_loads_before_any_import_of_ours():
    script = "from sb3_contrib import MaskablePPO; MaskablePPO.load('make_vec_env.zip')"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_environment_in_a_released_zip_says_why_it_cannot_be_played():
    env = MaskablePPO.load("make_vec_env.zip").policy_kwargs["env"]
    with pytest.raises(AttributeError, match="keeps only its scenario.*make_vec_env"):
        env.reset()


@pytest.mark.parametrize(("module", "name"), [("_auctions", "opa"), ("_files.bids", "read_bids")])
def test_a_released_pickle_finds_our_public_functions(module, name):
    assert pickle.loads(f"cvmshare_env.{module}\n{name}\n.".encode()).__name__ == name


@pytest.mark.parametrize("name", probes.RUNS)
def test_a_released_run_plays_as_it_did_and_resumes(name):
    assert probes.play_of_run(name, probes.RUNS[name]) == released(ANSWERS["runs"][name])
    probes.vmshare(f"{probes.TRAIN[name]} --steps 200 --resume")
    assert json.loads(Path(name, "run.json").read_text())["steps"] == 200


def test_a_released_benchmark_resumes():
    (unfinished,) = Path("bench").glob("jobs/*/stay/result.json")
    unfinished.unlink()
    finished = {path: path.stat().st_mtime_ns for path in Path("bench").glob("jobs/*/*/result.json")}
    probes.vmshare(probes.BENCHMARK)
    assert {path: path.stat().st_mtime_ns for path in finished} == finished
    scores = probes.benchmark_scores()
    assert {agent: scores[agent] for agent in ANSWERS["benchmark"]} == released(ANSWERS["benchmark"])
