"""What a saved `StationPolicy` holds, and what becomes of an attempt to export it."""

import base64
import json
import pickletools
import struct
import zipfile

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
import torch
from sb3_contrib import MaskablePPO

from vmshare_env import Demand, opa, read_bids, read_sessions
from vmshare_env.wrappers import ScaledObservation
from vmshare_train import StationPolicy, load_policy, make_vec_env, pretrained
from vmshare_train.learn.shipped import PRETRAINED

SECRET = 0.3141592653
STATIONS = ["Clinic", "Harbour"]
RNG = np.random.default_rng(0)


def bids():
    offers = [SECRET, *RNG.uniform(0.4, 1, 8), SECRET]  # on a training day and on the test day
    rows = {"episode": np.repeat(range(5), 2), "station": STATIONS * 5, "vms": 2, "bid": offers}
    return {"demand": read_bids(pd.DataFrame(rows)), "migration_cost": 0.1, "capacity": {"Clinic": 2}}


def trace():
    load = RNG.uniform(1, 2, (3, 6, 2))
    load[:, 2, 0] = SECRET
    return {"demand": {"kind": "trace", "load": load.tolist(), "labels": STATIONS}}


def sessions():
    rows = [
        (user, STATIONS[user], f"2024-03-0{day} 00:00", f"2024-03-0{day} 0{day}:00", 2, bid)
        for day in range(1, 6)
        for user, bid in enumerate([SECRET if day in (1, 5) else 0.5, 0.9])
    ]
    return {"demand": read_sessions(pd.DataFrame(rows, columns=["user", "station", "start", "end", "vms", "bid"]))}


def function():
    secret = SECRET
    return {"demand": Demand(lambda rng: [(0, 2, secret * rng.random()), (1, 2, rng.random())], STATIONS, 1)}


def auction():
    secret = SECRET
    return {"auction": lambda vms, bids, supply: opa(vms, bids, supply + int(secret)), "vms": 3}


def observed_bids():
    return {"demand": {"bids": [SECRET, *RNG.random(50)]}}


def model_on(env, **arguments):
    return MaskablePPO(StationPolicy, env, policy_kwargs={"env": env}, n_steps=4, batch_size=8, seed=0, **arguments)


@pytest.mark.parametrize("settings", [bids, trace, sessions, function, auction, observed_bids])
def test_saved_files_hold_no_data_or_code_and_play_alike(settings, tmp_path):
    envs = make_vec_env("VMShare-v0", 2, horizon=4, seed=0, **settings())
    model = model_on(envs, n_epochs=1).learn(8)
    model.save(tmp_path / "model.zip")
    model.policy.save(tmp_path / "policy.pth")
    loaded = MaskablePPO.load(tmp_path / "model.zip")
    loaded.save(tmp_path / "again.zip")

    contents = [(tmp_path / "policy.pth").read_bytes()]
    for name in "model.zip", "again.zip":
        data = zipfile.ZipFile(tmp_path / name).read("data")
        arguments = base64.b64decode(json.loads(data)["policy_kwargs"][":serialized:"])
        named = [text for _, text, _ in pickletools.genops(arguments) if isinstance(text, str)]
        assert not [text for text in named if text.startswith(("vmshare", "cloudpickle", "pandas"))]
        contents += [data, arguments]
    packed = struct.pack("<d", SECRET), struct.pack(">d", SECRET), str(SECRET).encode(), b"Clinic"
    assert not [secret for secret in packed for content in contents if secret in content]

    observations = torch.as_tensor(envs.reset())
    values = model.policy.predict_values(observations)
    for policy in loaded.policy, StationPolicy.load(tmp_path / "policy.pth"):
        assert torch.equal(policy.predict_values(observations), values)
    with pytest.raises(ValueError, match="holds none of your data"):
        make_vec_env(loaded.policy_kwargs["env"]).reset()


def test_the_policy_has_the_defaults_of_its_file():
    played = make_vec_env("VMShare-v0", 2, **trace())
    known = model_on(played).policy.scenario
    assert (known.vms, known.horizon, known.demand.period) == (played.scenario.vms, 6, 6)
    assert known.cost_matrix().tolist() == [[0, 1], [1, 0]]


def test_a_zip_of_a_built_in_market_still_knows_it(tmp_path):
    model_on(make_vec_env("VMShareDynamic-v0", 2, horizon=4, demand={"stay": 3})).save(tmp_path / "model")
    stored = MaskablePPO.load(tmp_path / "model").policy_kwargs["env"]
    made = gym.make("VMShareDynamic-v0", horizon=4, demand={"stay": 3})
    assert np.array_equal(stored.make().reset(seed=1)[0], made.reset(seed=1)[0])


class Actor(torch.nn.Module):
    def __init__(self, policy):
        super().__init__()
        self.policy = policy

    def forward(self, observations):
        return self.policy(observations, deterministic=True)[0]


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    "export",
    [
        lambda actor, example: torch.jit.trace(actor, example),
        lambda actor, example: torch.jit.script(actor),
        lambda actor, example: torch.fx.symbolic_trace(actor),
        lambda actor, example: torch.export.export(actor, (example,)),
    ],
)
def test_an_export_is_refused_by_name(export):
    envs = make_vec_env("VMShare-v0", 2, horizon=4)
    with pytest.raises(ValueError, match="StationPolicy cannot be traced or exported"):
        export(Actor(model_on(envs).policy), torch.as_tensor(envs.reset()))


@pytest.mark.parametrize("use", [model_on, pretrained, lambda env: load_policy(PRETRAINED / "any", env)])
def test_changed_observations_are_refused(use):
    with pytest.raises(ValueError, match="raw observations.*ScaledObservation"):
        use(ScaledObservation(gym.make("VMShare-v0")))


def test_a_shipped_policy_plays_the_environment_given():
    class Taxed(gym.Wrapper):
        def step(self, action):
            return self.env.step(0)

    assert pretrained(gym.make("VMShareDynamic-v0", max_episode_steps=7)).scenario.horizon == 7
    with pytest.raises(ValueError, match="Taxed"):
        pretrained(Taxed(gym.make("VMShare-v0")))
