"""Every per-station value is matched by name, and refused where it has no names and its order is in doubt."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest

from vmshare_baselines import Gibbs
from vmshare_env import Scenario, read_traffic

NAMES = ["west", "east", "mid"]  # the labels are east, mid, west
COSTS = pd.DataFrame([[0, 9, 1], [8, 0, 4], [2, 3, 0]], NAMES, NAMES)
PLACES = pd.DataFrame({"x": [0, 9, 1], "y": 0}, NAMES)
BARE = {"migration_cost": COSTS.to_numpy(), "capacity": [7, 8, 9], "positions": PLACES.reset_index(drop=True)}


def trace(names=NAMES, **options):
    return read_traffic(pd.DataFrame(dict.fromkeys(names, np.arange(24) + 1.5)), minutes=60, **options)


def copies(scenario):
    settings = json.loads(json.dumps(scenario.json_settings()))
    return scenario, Scenario(**settings), pickle.loads(pickle.dumps(scenario)), scenario.replace(lookahead=1)


@pytest.mark.parametrize("costs", [COSTS, COSTS[["mid", "west", "east"]], COSTS.to_dict("index")])
def test_costs_and_capacities(costs):
    for one in copies(Scenario(demand=trace(), migration_cost=costs, capacity=pd.Series([7, 8, 9], NAMES))):
        assert one.cost_matrix().tolist() == [[0, 4, 8], [3, 0, 2], [9, 1, 0]]
        assert one.capacity.tolist() == [8, 9, 7]


@pytest.mark.parametrize("places", [PLACES, PLACES.apply(tuple, axis=1), PLACES.T.to_dict("list") | {"far": (5, 5)}])
def test_positions(places):
    for one in copies(Scenario(demand=trace(), positions=places)):
        assert one.positions[:, 0].tolist() == [9, 1, 0]


def test_numbered_stations():
    places = pd.DataFrame([(7, 0), (0, 0), (1, 0)], [2, 0, 1])
    for one in copies(Scenario(demand={"users": {1: 0, 2: 5, 0: 1}}, positions=places, migration_cost=1)):
        assert one.cost_matrix()[0].tolist() == [0, 1, 7]
        assert one.demand.to_json()["users"] == [1, 0, 5]
    assert Scenario("VMShareCity-v0", positions=PLACES).positions[:, 0].tolist() == [0, 9, 1]
    gibbs = Gibbs([[0, 1, 2], [0, 3, 5]], 1)
    assert gibbs.probability(pd.Series({1: 2, 0: 0})) == gibbs.probability([0, 2])


@pytest.mark.parametrize(
    "placement", [{"west": 1, "east": 5}, pd.Series([1, 5, 0], NAMES), [5, 0, 1], pd.Series([5, 0, 1])]
)
def test_placements(placement):
    _, info = Scenario(demand=trace(), vms=6).make().reset(options={"placement": placement})
    assert info["placement"].tolist() == [5, 0, 1]


@pytest.mark.parametrize("name", BARE)
def test_values_without_names_need_stations_that_kept_their_order(name):
    across = pd.DataFrame(
        [[label, *range(1, 25)] for label in NAMES], columns=["station", *(f"{h}:00" for h in range(24))]
    )
    for demand in trace(), trace(sorted(NAMES), stations=NAMES), read_traffic(across):
        with pytest.raises(
            ValueError, match=f"{name} .* order .* west, east, mid, .* east, mid, west. Give it by name"
        ):
            Scenario(demand=demand, **{name: BARE[name]})
    Scenario(demand=trace(["west", "east", "mid", "north"], stations=["east", "mid", "north"]), **{name: BARE[name]})
    Scenario(demand=trace(), capacity=9, migration_cost=2)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"positions": PLACES[:2]}, "no entry for the station 'mid'"),
        ({"positions": PLACES.assign(site=[1, 2, 3])}, "read_positions"),
        ({"capacity": pd.Series([7, 8], ["mid", "mid"])}, "twice: 'mid'"),
        ({"capacity": {"wets": 3}}, "did you mean 'west'"),
        ({"migration_cost": COSTS.reset_index(drop=True)}, "both its index and its columns"),
    ],
)
def test_names_that_do_not_settle_it_are_refused(settings, cause):
    with pytest.raises(ValueError, match=cause):
        Scenario(demand=trace(sorted(NAMES)), **settings)
