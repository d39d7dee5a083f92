import numpy as np
import pandas as pd
import pytest

from vmshare_env import read_bids, read_traffic
from vmshare_train.cli.options import scenario_from


def bids(ends, vms=6):
    rows = [(episode, station, vms, 1, end) for episode, end in enumerate(ends) for station in "ab"]
    return pd.DataFrame(rows, columns=["episode", "station", "vms", "bid", "end"])


@pytest.mark.parametrize("ends", [[10, 10, 10], [20, 10, 5], [10, 20], [None, None, None]])
def test_no_caveat_where_held_out_episodes_change_nothing(ends):
    assert read_bids(bids(ends)).caveat == ""


def test_a_longer_held_out_episode_is_owned_up_to():
    demand = read_bids(bids([10, 10, 20]))
    assert demand.default_settings() == {"horizon": 20, "vms": 4}
    assert read_bids(bids([10])).default_settings() == {"horizon": 10, "vms": 8}
    horizon, pool = demand.notes[-2:]
    assert horizon.endswith("horizon of 20 steps: the training episodes alone would give 10.")
    assert pool.endswith("pool of 4 VMs: the training episodes alone would give 8.")
    assert demand.caveat == f"{horizon} {pool}"


@pytest.mark.parametrize("ends", [[100, 101, 100], [None, None, 7]])
def test_the_horizon_may_change_without_the_pool(ends):
    caveat = read_bids(bids(ends)).caveat
    assert "horizon" in caveat
    assert "pool" not in caveat


def test_the_command_drops_the_caveat_on_what_the_user_set(tmp_path):
    table = bids([10, 10, 20])
    paths = [tmp_path / "early.csv", tmp_path / "late.csv"]
    table[:4].to_csv(paths[0])
    table[4:].to_csv(paths[1])
    demand = scenario_from("VMShare-v0", paths, None, None, None, 5, None).demand
    assert demand.source == "early.csv to late.csv"
    assert "horizon" in demand.caveat
    assert "pool" not in demand.caveat + "".join(demand.notes)
    assert scenario_from("VMShare-v0", paths, None, None, None, 5, ["horizon=9"]).demand.caveat == ""


@pytest.mark.parametrize(("last_day", "labels"), [(2, ("a", "b")), (50, ("a", "c"))])
def test_a_caveat_says_when_held_out_days_chose_a_station(last_day, labels):
    load = pd.DataFrame({"a": 9, "b": 5, "c": np.repeat([1, 1, last_day], 24)})
    demand = read_traffic(load, minutes=60, stations=2)
    assert demand.labels == labels
    assert ("alone would bring in 'b'" in demand.caveat) == ("c" in labels)
    assert ("Held-out" in "".join(demand.notes)) == ("c" in labels)
    assert "synthetic" in demand.caveat
    assert "Held-out" not in read_traffic(load, minutes=60, stations=["a", "c"]).caveat
