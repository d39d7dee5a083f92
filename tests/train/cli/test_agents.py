import json
from pathlib import Path

import pytest
from stable_baselines3 import PPO

from vmshare_env import Scenario
from vmshare_train.play.wrapped import policies_from


def test_names_and_globs_group_seeds_and_plain_paths_do_not(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder in "a/run-0", "a/run-1", "b/run-0", "lr=0.1":
        Path(folder).mkdir(parents=True)
    texts = ["a/run-*", "a/run-0", "b/run-0", "lr=0.1", "mine=a/run-0", "mine=b/*"]
    assert policies_from(texts, (), sample=False) == {
        "run": ["a/run-0", "a/run-1"],
        "run-0": ["a/run-0"],
        "run-0-2": ["b/run-0"],
        "lr=0.1": ["lr=0.1"],
        "mine": ["a/run-0", "b/run-0"],
    }
    with pytest.raises(FileNotFoundError, match="no file matches"):
        policies_from(["c/*"], (), sample=False)
    with pytest.raises(ValueError, match="twice"):
        policies_from(["mine=a/*", "mine=a/run-0"], (), sample=False)


def test_compare_samples_the_seeds_of_a_glob(vmshare):
    for seed in range(2):
        PPO("MlpPolicy", Scenario().make(), seed=seed).save(f"mine-{seed}.zip")
    quick = ["--steps", 0, "--episodes", 4, "--set", "horizon=6", "--policy", "mine-*.zip"]
    scores = {}
    for out, extra in ("greedy", []), ("sampled", ["--sample"]):
        assert vmshare("compare", *quick, *extra, "--out", out)[0] == 0
        scores[out] = json.loads(Path(out, "results.json").read_text())["agents"][-1]["seed_scores"]
    assert len(scores["sampled"]) == 2
    assert scores["sampled"] != scores["greedy"]
