import hashlib
import json
import warnings
from pathlib import Path

import numpy as np
import pytest

from vmshare_env import Scenario, random_scenario
from vmshare_env.family.ranges import OPTIONS, RANGES, distances, far_outside, measures
from vmshare_env.kernel.draws import uniforms
from vmshare_env.model.presets import PRESETS

DYNAMIC = "VMShareDynamic-v0"
ALL_RULES = {"capacity": 9, "moves_per_auction": 2, "migration_time": 1, "move_budget": 0}


@pytest.fixture(scope="module")
def markets():
    with warnings.catch_warnings(action="error"):
        return [random_scenario(seed) for seed in range(200)]


def digest(scenarios):
    text = json.dumps([scenario.json_settings() for scenario in scenarios], sort_keys=True, allow_nan=False)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def test_a_seeds_market_never_changes(markets):
    assert digest(markets) == "faf4ba9fdfefd420"
    assert digest(random_scenario(seed, like="VMShareBudget-v0") for seed in range(20)) == "8a3f945ef3d8bf1f"


def test_the_numbers_are_splitmix64():
    def child(key, index):
        bits = (key + (index + 1) * 0x9E3779B97F4A7C15) % 2**64
        bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        bits = (bits ^ bits >> 27) * 0x94D049BB133111EB % 2**64
        return bits ^ bits >> 31

    key = 2**63 + 5
    stream = 2**32 - 1
    expected = [(child(child(key, 0), stream * 2**32 + index) >> 11) / 2**53 for index in range(3)]
    assert uniforms(key, stream, 3).tolist() == expected


def test_a_market_stored_as_json_plays_the_same_episode(markets):
    for market in markets[:40]:
        copy = Scenario(market.preset, **json.loads(json.dumps(market.json_settings())))
        assert str(copy) == str(market)
        assert np.array_equal(copy.make().reset(seed=1)[0], market.make().reset(seed=1)[0])


def test_the_family_has_every_feature_and_is_mostly_small(markets):
    assert {market.demand.to_json()["kind"] for market in markets} == set(OPTIONS["demand"])
    assert {market.auction for market in markets} == {"opa", "puff"}
    assert set().union(*(market.rules for market in markets)) == {*ALL_RULES, "missing_links"}
    assert 40 < sum(market.lookahead == 0 for market in markets) < 80
    assert any(market.max_bid > 10 * market.bid_scale for market in markets)
    costs = [measures(market)["cost in high bids"] for market in markets]
    assert min(costs) == 0
    assert max(costs) > 8
    assert np.median([market.stations * market.steps for market in markets]) < 2000


def test_links_reach_every_station(markets):
    for market in markets:
        if "missing_links" in market.rules:
            links = np.isfinite(market.costs.matrix()).astype(float)
            assert np.linalg.matrix_power(links, market.stations).all()


@pytest.mark.parametrize(
    "like",
    [
        *PRESETS,
        Scenario(DYNAMIC, lookahead=9, actions="pair", **ALL_RULES),
        Scenario(demand={"users": [1, 1]}, auction="uniform", price=0.5),
        Scenario(DYNAMIC, demand={"stations": 600}, actions="pair"),
    ],
    ids=str,
)
def test_like_keeps_the_shape(like):
    shape = Scenario.of(like)
    for seed in range(12):
        market = random_scenario(seed, like)
        assert (market.stations, market.columns) == (shape.stations, shape.columns)
        assert market.actions.space() == shape.actions.space()


@pytest.mark.parametrize(("seed", "cause"), [(2**63, "reserved"), (-1, "seed"), (0.5, "seed"), (None, "seed")])
def test_a_reserved_or_invalid_seed_is_refused(seed, cause):
    with pytest.raises(ValueError, match=cause):
        random_scenario(seed)


def test_members_and_our_ids_are_not_far_outside(markets):
    assert [phrase for market in markets for phrase in far_outside(market)] == []
    for env_id in PRESETS:
        assert set(distances(Scenario(env_id)).values()) == {1}
        assert far_outside(Scenario(env_id, migration_cost=8, horizon=2000)) == []


def test_the_measures_are_the_demands_own_settings():
    demand = {"stay": 20, "mobility": 0, "users_per_station": 6, "requests": (2, 4), "bids": (0, 10)}
    found = measures(Scenario(DYNAMIC, demand=demand, vms=45, migration_cost=5))
    expected = {"stay": 20, "users per station": 6, "VMs per request": 3, "VMs per VM requested": 0.5}
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=0.05)
    assert found["cost in high bids"] == 0.5


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"migration_cost": 100}, "cost in high bids: 100, where the family has 0.05 to 16"),
        ({"demand": {"stations": 200}, "vms": 800}, "stations: 200"),
        ({"demand": {"stay": 2000, "mobility": 0}, "horizon": 2000}, "stay"),
        ({"vms": 500}, "VMs per VM requested"),
        ({"demand": {"users_per_station": 0}}, "users per station: 0"),
        ({"auction": "uniform", "price": 0.5}, "auction: uniform"),
    ],
)
def test_what_is_far_outside_is_named(settings, cause):
    (phrase,) = far_outside(Scenario(DYNAMIC, **settings))
    assert phrase.startswith(cause)


def test_the_manual_gives_the_ranges():
    page = (Path(__file__).parents[3] / "docs/generalisation.md").read_text()
    for name, ends in RANGES.items():
        assert f"| {name} | {ends.low:g} to {ends.high:g} | {ends.usual_low:g} to {ends.usual_high:g} |" in page
