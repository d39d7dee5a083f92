"""Flags reach the public functions, or are refused in a plain line."""

import pkgutil
from pathlib import Path

import gymnasium as gym
import pytest
import typer

import vmshare_train
from vmshare_train.cli import app

WATCH = ["watch", "--agent", "stay", "--steps", 1]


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


def test_each_command_has_a_public_function_that_no_module_hides():
    commands = set(typer.main.get_command(app).commands) - {"advise", "list"}
    assert {name.replace("-", "_") for name in commands} <= set(vmshare_train.__all__)
    assert not {module.name for module in pkgutil.iter_modules(vmshare_train.__path__)} & set(vmshare_train.__all__)


def test_a_harmless_flag_is_accepted_in_silence(vmshare):
    assert vmshare(*WATCH, "--fps", 4, "--overwrite")[::2] == (0, "")


def test_a_dict_and_its_parts_add_up_in_any_order(market, vmshare):
    whole = market("--set", 'demand={"users": [1, 2], "requests": [1, 3]}')
    parts = market("--set", "demand.requests=[1, 3]", "--set", 'demand={"users": [1, 2]}')
    assert parts.settings == whole.settings
    assert "demand.stay is given twice" in vmshare(*WATCH, "--set", 'demand={"stay": 5}', "--set", "demand.stay=2")[2]


def test_the_time_limit_of_a_users_id_counts(market, monkeypatch):
    spec = gym.envs.registration.EnvSpec("Short-v0", gym.spec("VMShare-v0").entry_point, max_episode_steps=7)
    monkeypatch.setitem(gym.registry, spec.id, spec)
    assert market(spec.id, "--vms", 3).horizon == 7 != market().horizon
