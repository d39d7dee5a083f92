"""Every flag takes effect, or is refused or warned of in a plain line."""

from pathlib import Path

import gymnasium as gym
import pytest
import typer

from vmshare_env import Scenario
from vmshare_train import ceiling
from vmshare_train.cli import app
from vmshare_train.cli.options import pairs, scenario_from

WATCH = ["watch", "--agent", "stay", "--steps", 1]


def stop(*_, **__):
    raise KeyboardInterrupt


def test_a_doubt_is_refused_in_one_line_whose_advice_works(vmshare):
    Path("load.csv").write_text("time,A,B\n" + "".join(f"{hour},1.5,2.5\n" for hour in range(24)))
    status, _, err = vmshare(*WATCH, "--traffic", "load.csv")
    assert status == 2
    assert err == "vmshare: load.csv: column 'time' gives no unit for '0': set minutes= to the length of a row\n"
    assert vmshare(*WATCH, "--traffic", "load.csv", "--read", "minutes=60")[::2] == (0, "")


@pytest.mark.parametrize("command", ["compare", "train", "paper", "benchmark", "ceiling", "watch", "record"])
def test_a_flag_of_one_value_is_refused_if_given_twice(vmshare, command):
    parameters = typer.main.get_command(app).commands[command].params
    flags = [one.opts[0] for one in parameters if one.opts[0].startswith("--") and not (one.multiple or one.is_flag)]
    assert "--seed" in flags
    for flag in flags:
        status, _, err = vmshare(command, flag, 3, f"{flag}=4")
        assert (status, err) == (2, f"vmshare: {flag} is given 2 times, but takes one value: give it once\n")


@pytest.mark.parametrize(
    ("command", "unused"),
    [
        ("compare --steps 0 --hyper gamma=0.5", ["--hyper"]),
        ("compare --steps 0 --overwrite", ["--overwrite"]),
        ("compare --steps 0 --overwrite --out out", []),
        ("benchmark VMShare-v0 --steps 0 --agent a2c --hyper gamma=0.5 --seeds 5", ["--agent", "--hyper", "--seeds"]),
        ("benchmark VMShare-v0 --steps 0", []),
        ("benchmark VMShare-v0 VMSharePUFF-v0 --seeds 2 --transfer-from VMShare-v0", []),
        ("ceiling --overwrite --episodes 5", ["--overwrite", "episodes"]),
        ("ceiling VMSharePUFF-v0 --episodes 5", ["episodes"]),
        ("ceiling VMShareDynamic-v0 --episodes 5", []),
        ("compare --steps 0 --positions towers.csv", ["positions"]),
        ("watch --fps 4 --overwrite", ["--overwrite", "--fps"]),
        ("watch --fps 4 --overwrite --gif race.gif", []),
    ],
)
def test_a_flag_with_no_effect_is_warned_of(vmshare, monkeypatch, command, unused):
    for work in "cli.experiments.run_comparison", "api.benchmark.pending_jobs", "cli.playback.Player":
        monkeypatch.setattr(f"vmshare_train.{work}", stop)
    monkeypatch.setitem(ceiling.__globals__, "needs_extra", stop)
    Path("towers.csv").write_text("station,x,y\n" + "".join(f"{k},{k},0\n" for k in range(5)))
    status, _, err = vmshare(*command.split())
    assert status == 130
    for line, flag in zip(err.splitlines(), unused, strict=True):
        assert line.startswith("warning: ")
        assert flag in line
        assert "no effect" in line


def test_a_dict_and_its_parts_add_up_in_any_order():
    assert pairs("--set", ["demand.stay=20", 'demand={"kind": "city"}']) == {"demand": {"kind": "city", "stay": 20}}
    with pytest.raises(ValueError, match="demand.stay is given twice"):
        pairs("--set", ['demand={"stay": 5}', "demand.stay=20"])


def test_the_time_limit_of_a_users_id_counts(monkeypatch):
    spec = gym.envs.registration.EnvSpec("Short-v0", gym.spec("VMShare-v0").entry_point, max_episode_steps=7)
    monkeypatch.setitem(gym.registry, spec.id, spec)
    assert scenario_from(spec.id, None, None, None, None, 3, None).horizon == 7 != Scenario().horizon
