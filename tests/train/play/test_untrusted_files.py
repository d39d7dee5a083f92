"""Loading a zip or a normaliser runs no code and reads no other file, unless the user trusts it."""

import base64
import json
import pickle
import sys
import zipfile
from pathlib import Path

import cloudpickle
import pytest
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import VecNormalize

from vmshare_env import Scenario
from vmshare_train import StationPolicy, Wrapped, make_vec_env, score
from vmshare_train.play.wrapped import policies_from

MARKET = Scenario(horizon=4)


class Touch:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def scored(agent):
    return score(MARKET, agent, episodes=2).value


def saved(path, envs=None, **options):
    model = PPO("MlpPolicy", envs or make_vec_env(MARKET, 2), n_steps=4, batch_size=8, n_epochs=1, seed=0, **options)
    model.learn(8).save(path)
    return model


def with_entry(path, name, data):
    with zipfile.ZipFile(path) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    if name.endswith(".pth"):
        files[name] = data
    else:
        files["data"] = json.dumps(
            json.loads(files["data"]) | {name: {":serialized:": base64.b64encode(data).decode()}}
        )
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return path


@pytest.fixture
def path(tmp_path):
    saved(tmp_path / "model.zip")
    return tmp_path / "model.zip"


@pytest.mark.parametrize("name", ["policy_class", "policy_kwargs", "observation_space", "_last_obs", "policy.pth"])
def test_a_payload_is_refused_by_name(name, path):
    marker = path.with_name("marker")
    with_entry(path, name, pickle.dumps({"net_arch": [Touch(marker)]}, protocol=2 if "." in name else 5))
    with pytest.raises(ValueError, match=r"damaged" if "." in name else r"pathlib.*Path\.touch.*trusted=True"):
        scored(path)
    assert not marker.exists()


def test_trust_lets_a_zip_run_its_code(path):
    expected, marker = scored(path), path.with_name("marker")
    with_entry(path, "policy_kwargs", pickle.dumps({"optimizer_kwargs": Touch(marker)}))
    assert (scored(path), marker.exists()) == (expected, False)
    assert (scored(policies_from([str(path)], (), False, trust=True)["model"]), marker.exists()) == (expected, True)


def test_an_ordinary_zip_needs_no_trust(tmp_path):
    layers = {"net_arch": {"pi": [8], "vf": [4]}, "activation_fn": torch.nn.GELU}
    parts = {"optimizer_class": torch.optim.RMSprop, "features_extractor_class": FlattenExtractor}
    model = saved(tmp_path / "model", learning_rate=lambda left: left / 99, policy_kwargs=layers | parts)
    assert scored(tmp_path / "model.zip") == scored(model)


def test_naming_a_class_imports_nothing_and_changes_no_class(path, monkeypatch):
    path.with_name("never_imported.py").touch()
    monkeypatch.syspath_prepend(path.parent)
    with pytest.raises(ValueError, match="never_imported.Policy"):
        scored(with_entry(path, "_last_obs", b"cnever_imported\nPolicy\n."))
    assert "never_imported" not in sys.modules
    with pytest.raises(ValueError, match="would change"):
        scored(with_entry(path, "_last_obs", b"cgymnasium.spaces.box\nBox\n(N}Vmark\nI1\nstb."))


def test_a_stored_scenario_imports_and_reads_nothing(tmp_path, monkeypatch):
    path, envs = tmp_path / "model.zip", make_vec_env(MARKET, 1)
    MaskablePPO(StationPolicy, envs, policy_kwargs={"env": envs}).save(path)
    (tmp_path / "bids.csv").write_text("bid\n1\n2\n3\n")
    state = {"preset": "VMShare-v0", "settings": {"demand": {"bids": str(tmp_path / "bids.csv")}}}
    with monkeypatch.context() as patch:
        patch.setattr(Scenario, "__getstate__", lambda self: state)
        pickles = [cloudpickle.dumps({"env": env}) for env in (MARKET, state, "never_imported:VMShare-v0")]
    for data in pickles:
        with pytest.raises(ValueError, match="(read a file|imports).*trusted=True"):
            scored(with_entry(path, "policy_kwargs", data))


def test_a_normaliser_runs_code_only_if_it_is_the_trusted_zips(tmp_path):
    path, marker = tmp_path / "model.zip", tmp_path / "marker"
    model = saved(path, VecNormalize(make_vec_env(MARKET, 2)))
    (tmp_path / "Other-v1").mkdir()
    (tmp_path / "Other-v1/vecnormalize.pkl").write_bytes(pickle.dumps(Touch(marker)))
    with pytest.raises(ValueError, match="none is known to be its own"):
        scored(Wrapped(path, trusted=True))
    model.env.extra = Touch(marker)
    model.env.save(tmp_path / "vecnormalize.pkl")
    with pytest.raises(ValueError, match=r"vecnormalize.pkl.*Path\.touch"):
        scored(path)
    assert not marker.exists()
    model.env.extra = None
    assert (scored(Wrapped(path, trusted=True)), marker.exists()) == (scored(model), True)


def test_a_built_in_name_beats_a_file(path, monkeypatch):
    monkeypatch.chdir(path.parent)
    ours, theirs = scored("generalist"), scored(path)
    path.rename("generalist.zip")
    assert ours == scored("generalist") != scored("./generalist") == scored(Path("generalist")) == theirs
