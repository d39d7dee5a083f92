"""The planner expects the users who are about to leave, and those about to come."""

import numpy as np
import pytest

from vmshare_baselines import Planner
from vmshare_baselines.estimators.forecast import request_curves
from vmshare_baselines.estimators.inflows import (
    GROUP,
    MOST_GROUPS,
    inflows_of,
    odds_of_leaving,
    outlook,
    survival,
    track_groups,
)
from vmshare_baselines.estimators.travel import Travel
from vmshare_baselines.protocol import Purpose, play
from vmshare_baselines.tuner import BatchedTrials
from vmshare_env import Demand, Observation, Scenario

pytestmark = pytest.mark.filterwarnings("error")

ROAD = Scenario("VMShareRoad-v0")
SIX_TO_TEN = np.array([0] * 6 + [0.2] * 5)
TRAVEL = {"upstream": 1, "leaving": 1, "travel_steps": 3}


def shuttle(rng):
    """One user, who asks for 2 VMs at a price of 1 and spends 5 steps at each of 3 stations in turn."""
    return [(stay % 3, 2, 1.0, 5 * stay, 5 * stay + 5) for stay in range(7)]


def wanderers(rng):
    rows = []
    for bid in rng.random(6):
        ends = rng.geometric(0.2, 30).cumsum()
        stations = rng.integers(1, 3, 30).cumsum() % 4
        rows += zip(stations, [2] * 30, [bid] * 30, [0, *ends[:-1]], ends, strict=True)
    return rows


def shuttle_scenario(**settings):
    return Scenario("VMShareRoad-v0", demand=Demand(shuttle, 3, 1), vms=3, horizon=30, **settings)


def returns(scenario, episodes=40, **settings):
    agent = Planner(scenario, **settings)
    return play(Purpose.TUNE.scenario(scenario), agent.act, Purpose.TUNE.seed(0), episodes).returns


def test_the_inflows_and_dwell_times_of_the_road_are_found():
    inflows = inflows_of(ROAD)
    assert inflows.stations[:, 0].tolist() == [5, 0, 1, 2, 3, 4]
    assert inflows.shares[:, 0] == pytest.approx(0.8, abs=0.03)
    assert not inflows.shares[:, 1:].any()
    assert inflows.stays[:11] == pytest.approx(SIX_TO_TEN, abs=0.015)


@pytest.mark.parametrize(("age", "lag"), [(0, 0), (5, 0), (8, 0), (5, 1)])
def test_the_outlook_is_the_mean_over_all_pairs_of_stays(age, lag):
    ahead = np.arange(lag, 100)
    weights = np.exp(-ahead / 3) / np.exp(-ahead / 3).sum()
    pairs = [(first - age, second) for first in range(max(6, age + 1), 11) for second in range(6, 11)]
    gone = np.mean([weights[ahead >= rest].sum() for rest, _ in pairs])
    at_next = np.mean([weights[(ahead >= rest) & (ahead < rest + second)].sum() for rest, second in pairs])
    found = outlook(survival(SIX_TO_TEN), 3, lag)
    assert (found.gone[0, age], found.at_next[0, age]) == pytest.approx((gone, at_next), abs=0.002)


def test_a_stay_under_way_ends_at_once_with_one_chance_in_its_mean():
    assert odds_of_leaving(survival(SIX_TO_TEN))[1, 0] == pytest.approx(1 / 7)


def test_groups_are_followed_also_where_an_arrival_hides_a_departure():
    groups = np.zeros((1, 2, MOST_GROUPS), GROUP)
    has_begun = np.zeros(1, bool)
    rules = odds_of_leaving(survival(SIX_TO_TEN)), np.array([[1], [0]]), np.full((2, 1), 0.8)
    for requested in [(0, 0)] + [(7, 9)] * 3 + [(7, 14)] * 4 + [(0, 12)] * 2:
        track_groups(groups, has_begun, np.ones(1, bool), np.array([requested], np.float32), *rules)
    present = groups[groups["vms"] > 0]
    assert sorted(zip(present["vms"], present["age"], strict=True)) == [(5, 5), (7, 1)]


def test_no_vm_is_lost_however_many_groups_come_and_go():
    groups = np.zeros((20, 2, MOST_GROUPS), GROUP)
    has_begun = np.zeros(20, bool)
    rules = odds_of_leaving(survival(SIX_TO_TEN)), np.array([[1], [0]]), np.full((2, 1), 0.8)
    for requested in abs(np.random.default_rng(0).integers(-6, 9, (50, 20, 2)).cumsum(0)):
        track_groups(groups, has_begun, np.ones(20, bool), requested.astype(np.float32), *rules)
        assert np.array_equal(groups["vms"].sum(2), requested)
        assert groups["vms"].min() >= 0


def test_the_usual_curve_follows_what_is_requested():
    curves = request_curves(shuttle_scenario()).curves
    assert curves[[0, 2]] == pytest.approx(np.array([[0, 0, 0], [0, 1, 2]]), abs=1e-6)


@pytest.mark.parametrize("moves", [1, 3])
def test_the_next_station_gains_value_as_the_auctions_pass(moves):
    scenario = shuttle_scenario(moves_per_auction=moves)
    travel = Travel(scenario, 1, 1, 1)
    env = scenario.make()
    observation, _ = env.reset(seed=0)
    memory = None
    gains = []
    for _ in range(10 * moves):
        seen = Observation(scenario, observation[None])
        window = np.concatenate([seen.losses[..., ::-1], seen.gains], 2, dtype=float)
        memory = travel.mix_into(window, seen, memory)
        gains.append(window[0, :, 3])
        observation, *_ = env.step(0)
    gone = np.exp(-np.arange(5, 0, -1)).repeat(moves)
    assert np.array(gains[5 * moves :]) == pytest.approx(np.stack([0 * gone, 1 - gone, gone], 1), abs=0.01)


@pytest.mark.parametrize(
    "settings", [{}, {"lookahead": 0}, {"capacity": 6, "moves_per_auction": 2, "migration_cost": 1}]
)
def test_anticipation_pays_on_the_road(settings):
    scenario = ROAD.replace(**settings)
    common = {} if scenario.lookahead else {"forgetting": 1, "optimism": 0.7}
    plain = [
        returns(scenario, threshold=threshold, forecast=forecast, **common).mean()
        for threshold in (0.035, 0.1, 0.2)
        for forecast in (0.3, 0.6)
    ]
    assert returns(scenario, threshold=0.15, forecast=0.2, **common, **TRAVEL).mean() > 1.01 * max(plain)


@pytest.mark.parametrize(
    "settings",
    [{}, {"lookahead": 0}, {"capacity": 5, "moves_per_auction": 2}, {"demand": Demand(wanderers, 4, 1)}],
)
def test_batched_trials_earn_exactly_what_each_earns_alone(settings):
    scenario = ROAD.replace(horizon=25, **settings)
    rng = np.random.default_rng(0)
    grid = Planner.grid(scenario) | {"threshold": (0.05, 0.1), "forecast": (0, 0.2)}
    trials = [{name: values[rng.integers(len(values))] for name, values in grid.items()} for _ in range(5)]
    trials.append(trials[0] | {"upstream": 0, "leaving": 0})
    expected = np.array([returns(scenario, 12, **trial) for trial in trials])
    assert len(np.unique(expected.sum(1))) == len(trials)
    together = BatchedTrials(scenario, 0, lambda **given: Planner(scenario, **given), is_seeded=False)
    assert np.array_equal(together.returns(trials, range(12)), expected)


def test_a_new_episode_forgets_the_last():
    agent = Planner(ROAD, 0.1, smoothing=0.2, **TRAVEL)
    env = ROAD.make()
    state = None
    plays = []
    for _ in range(2):
        observation, _ = env.reset(seed=1)
        plays.append([])
        for step in range(40):
            action, state = agent.predict(observation, state, np.array([step == 0]))
            observation, *_ = env.step(action)
            plays[-1].append(int(action))
    assert plays[0] == plays[1]
    assert any(plays[0])
    with pytest.raises(ValueError, match="another agent"):
        Planner(ROAD, **TRAVEL).predict(observation, state[:3])


def test_the_terms_are_tuned_only_where_many_users_move():
    assert "upstream" in Planner.grid(ROAD)
    assert "upstream" in Planner.grid(ROAD.replace(demand=Demand(wanderers, 4, 1)))
    assert "upstream" not in Planner.grid(Scenario("VMShareDynamic-v0"))
    assert "upstream" not in Planner.grid(ROAD.replace(demand={"onward": 0}))


def test_the_terms_change_nothing_where_nobody_moves():
    scenario = Scenario("VMShare-v0")
    assert np.array_equal(returns(scenario, **TRAVEL), returns(scenario))


@pytest.mark.parametrize("bad", [{"upstream": -1}, {"leaving": np.nan}, {"travel_steps": 0}])
def test_a_bad_setting_is_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        Planner(ROAD, **bad)
