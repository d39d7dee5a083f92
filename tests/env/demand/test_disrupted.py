import json

import numpy as np
import pytest

from vmshare_env import Scenario

DYNAMIC = "VMShareDynamic-v0"


def disrupted(factor, base=None, split="test", **settings):
    demand = {"kind": "disrupted", "base": base or {"kind": "ring"}, "factor": factor, **settings}
    return Scenario(DYNAMIC, demand=demand, split=split, horizon=50)


def users_present(scenario, seed):
    """By step and station, counted one row at a time."""
    env = scenario.make()
    env.reset(seed=seed)
    counts = np.zeros((scenario.horizon, scenario.stations), int)
    for row in env.episode().users:
        counts[row["start"] : row["end"], row["station"]] += 1
    return counts


@pytest.mark.parametrize("split", ["train", "tune"])
def test_only_test_episodes_differ_from_the_base(split):
    usual = users_present(Scenario(DYNAMIC, horizon=50), 3)
    assert np.array_equal(users_present(disrupted(4, split=split), 3), usual)
    assert users_present(disrupted(4), 3).sum() > usual.sum()


@pytest.mark.parametrize("factor", [0, 4])
def test_consecutive_stations_have_so_many_times_their_users_for_a_while(factor):
    scenario = disrupted(factor, {"kind": "fixed", "users": [2] * 5}, share_of_stations=0.4, share_of_time=0.2)
    first_block = np.full((50, 5), 2)
    first_block[:10, :2] *= factor
    blocks = {(t, k): np.roll(first_block, (t, k), (0, 1)) for t in range(41) for k in range(5)}
    places = set()
    for seed in range(30):
        counts = users_present(scenario, seed)
        (place,) = [place for place, block in blocks.items() if np.array_equal(counts, block)]
        places.add(place)
    assert len(places) > 20
    assert {station for _, station in places} == set(range(5))


def test_it_survives_json_and_says_what_it_does():
    scenario = disrupted(0, {"kind": "road"}, share_of_time=0.5)
    copy = Scenario(DYNAMIC, **json.loads(json.dumps(scenario.json_settings())))
    assert np.array_equal(users_present(copy, 1), users_present(scenario, 1))
    assert "an outage of all users at 2 of the stations, for 50% of its time" in copy.demand.caveat


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"factor": 1}, "would change nothing"),
        ({"factor": 2.5}, "factor"),
        ({"factor": 2, "share_of_time": 2}, "share_of_time"),
        ({"factor": 2, "base": "ring"}, "base must be"),
        ({"factor": 2, "base": {"stay": 3}}, "kind"),
    ],
)
def test_bad_settings_are_refused(settings, cause):
    with pytest.raises(ValueError, match=cause):
        disrupted(**settings)
