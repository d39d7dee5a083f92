"""What the third release stored still opens. See make_third_fixtures.py."""

import json
import sys
from pathlib import Path

import pytest

from . import probes, third_probes

ANSWERS = probes.stored_json(third_probes.RELEASE, "answers")


def released(answer):
    return pytest.approx(answer, abs=1e-4)


@pytest.fixture(autouse=True)
def _among_the_stored_files(tmp_path, monkeypatch):
    probes.unpack(third_probes.RELEASE, tmp_path)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", ANSWERS["zips"])
def test_a_released_zip_scores_as_it_did(name):
    stored = ANSWERS["zips"][name]
    assert third_probes.score_of(f"{name}.zip", stored["market"]) == released(stored["score"])


@pytest.mark.parametrize("name", ANSWERS["runs"])
def test_a_released_run_scores_as_it_did_and_resumes(name):
    assert third_probes.score_of(f"run-{name}", name) == released(ANSWERS["runs"][name])
    probes.vmshare(f"{third_probes.TRAIN[name]} --steps 200 --resume")
    assert third_probes.steps_of_run(name) >= 200


def test_a_released_generalist_scores_as_it_did():
    assert third_probes.score_of("any", "dynamic") == released(ANSWERS["generalist"])


@pytest.mark.parametrize("name", ANSWERS["benchmarks"])
def test_a_released_benchmark_resumes_without_redoing_a_job(name):
    def finished():
        return {path: path.stat().st_mtime_ns for path in Path(name).glob("jobs/*/*/result.json")}

    if name != "generalists" and list(sys.version_info[:2]) != ANSWERS["python"]:
        pytest.skip("a user's function is known by its bytecode, which differs between versions of Python")
    before = finished()
    third_probes.BENCHMARKS[name]()
    assert finished().items() >= before.items()
    # The generalist that ships is not the one of that release, which is stored as `any`.
    assert all(path.parent.name.startswith("generalist-") for path in finished().keys() - before.keys())
    scores, answers = third_probes.benchmark_scores(name), ANSWERS["benchmarks"][name]
    assert scores.keys() == answers.keys()
    same = [row for row in answers if not row.endswith(": generalist")]
    assert {row: scores[row] for row in same} == released({row: answers[row] for row in same})


def test_a_folders_old_default_learner_is_still_its_default_under_its_true_label():
    def learners(*flags):
        probes.vmshare(f"benchmark VMShare-v0 --set horizon=3 --workers 1 --out learners {' '.join(flags)}")
        return [(row["agent"], row["label"]) for row in probes.rows_of("learners/scores.csv")][8:]

    (stored,) = Path("learners").glob("jobs/*/ppo-0/run.json")
    run = json.loads(stored.read_text())
    run["recipe"]["hyper"] |= {"fitting": 0.5, "n_steps": 2}  # so that PPO had its share of these few steps
    result = json.loads(stored.with_name("result.json").read_text())
    result["training"]["recipe"] = run["recipe"]
    stored.with_name("result.json").write_text(json.dumps(result))
    assert learners("--seeds 1") == [("ppo", "fvi+ppo")]
    assert learners("--seeds 2") == [("ppo", "fvi or fvi+ppo")]


@pytest.mark.parametrize("name", ANSWERS["datasets"])
def test_a_released_dataset_loads_and_rebuilds_its_own_market(name):
    assert third_probes.dataset_of(name) == released(ANSWERS["datasets"][name])
