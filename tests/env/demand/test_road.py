"""The road has the statistics that the manual states."""

import json

import numpy as np
import pytest
from scipy import stats

from vmshare_env import Scenario

EPISODES = 3000


def tables(episodes=EPISODES, horizon=60, **settings):
    demand = Scenario("VMShareRoad-v0", demand=settings).demand
    drawn = demand.draw_tables(np.arange(episodes, dtype=np.uint64), np.zeros(episodes, np.int64), horizon)
    return drawn.rows, np.repeat(np.arange(episodes), np.diff(drawn.bounds))


def fits(values, weights):
    counts = np.bincount(values, minlength=len(weights))
    return stats.chisquare(counts, np.divide(weights, np.sum(weights)) * len(values)).pvalue > 0.001


def test_the_id_has_the_stated_rules():
    scenario = Scenario("VMShareRoad-v0")
    assert str(scenario).startswith("6 stations, 12 VMs, 200 steps, OPA, migration cost 0.5, even start")
    assert scenario.demand.period is None
    assert scenario.demand.travels


@pytest.mark.parametrize("step", [0, 1, 7, 60])
def test_the_road_is_in_its_steady_state_at_every_step(step):
    rows, episode = tables()
    is_present = (rows["start"] <= step) & (step < rows["end"])
    convoys = np.bincount(episode[is_present], minlength=EPISODES) // 4
    assert fits(convoys.clip(max=8), [*stats.poisson.pmf(range(8), 3), stats.poisson.sf(7, 3)])
    leaders = rows[is_present][::4]
    assert fits(leaders["station"], np.ones(6))
    assert fits(leaders["end"] - step - 1, [5, 5, 5, 5, 5, 5, 4, 3, 2, 1])


def test_users_keep_their_requests_and_bids_from_one_station_to_the_next():
    rows, _ = tables()
    rows = rows[np.lexsort((rows["start"], rows["bid"]))]
    goes_on = np.append(rows["bid"][1:] == rows["bid"][:-1], False)
    is_new = ~np.roll(goes_on, 1)
    before = rows[goes_on]
    after = rows[~is_new]
    assert np.array_equal(after["start"], before["end"])
    assert np.array_equal(after["vms"], before["vms"])
    assert np.array_equal(after["station"], (before["station"] + 1) % 6)
    assert goes_on[rows["end"] <= 60].mean() == pytest.approx(0.8, abs=0.005)
    assert (is_new & (rows["start"] > 0)).sum() / (4 * 60 * EPISODES) == pytest.approx(0.075, rel=0.025)
    assert fits(rows["vms"][is_new] - 1, np.ones(3))
    assert stats.kstest(rows["bid"][is_new], "uniform").pvalue > 0.001


def test_a_convoy_stays_together_for_six_to_ten_steps():
    rows, _ = tables()
    convoys = rows.reshape(-1, 4)
    for column in "station", "start", "end":
        assert (convoys[column] == convoys[column][:, :1]).all()
    leaders = convoys[convoys["start"][:, 0] > 0, 0]
    assert fits(leaders["end"] - leaders["start"] - 6, np.ones(5))


def test_every_number_is_a_setting():
    settings = {"stations": 3, "users_per_convoy": 2, "convoys_per_step": 0.5, "stay": (2, 2), "onward": 0.5}
    settings |= {"requests": (5, 5), "bids": [2, 3, 7]}
    rows, _ = tables(500, **settings)
    assert set(rows["station"]) == {0, 1, 2}
    assert set(rows["bid"]) == {2, 3, 7}
    assert set((rows["end"] - rows["start"])[rows["start"] > 0]) == {2}
    demand = Scenario("VMShareRoad-v0", demand=settings).demand
    assert demand.usual_requests(60) == pytest.approx([20 / 3] * 3)
    assert len(rows) / 500 == pytest.approx(demand.expected_users(60), rel=0.03)
    assert np.array_equal(tables(500, **json.loads(json.dumps(demand.to_json())))[0], rows)
    assert not len(tables(5, convoys_per_step=0)[0])


def test_an_episode_does_not_depend_on_its_batch():
    rows, episode = tables(20)
    assert np.array_equal(tables(1)[0], rows[episode == 0])


@pytest.mark.parametrize(
    "bad",
    [{"stay": 8}, {"stay": (0, 3)}, {"stay": (4, 3)}, {"onward": 1}, {"users_per_convoy": 0}, {"convoys_per_step": -1}],
)
def test_a_bad_setting_is_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        Scenario("VMShareRoad-v0", demand=bad)
