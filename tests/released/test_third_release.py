"""What the third release stored still opens. See make_third_fixtures.py."""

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
    assert finished() == before
    assert third_probes.benchmark_scores(name) == released(ANSWERS["benchmarks"][name])


@pytest.mark.parametrize("name", ANSWERS["datasets"])
def test_a_released_dataset_loads_and_rebuilds_its_own_market(name):
    assert third_probes.dataset_of(name) == released(ANSWERS["datasets"][name])
