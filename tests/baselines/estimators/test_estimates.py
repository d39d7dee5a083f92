"""The estimators' numbers, against small cases that can be worked out from their definitions."""

import numpy as np
import pytest

from vmshare_baselines.estimators.forecast import Forecast
from vmshare_baselines.estimators.inflows import GROUP, MOST_GROUPS, inflows_of, odds_of_leaving, survival, track_groups
from vmshare_baselines.estimators.margins import EstimatedMargins
from vmshare_baselines.estimators.travel import Travel
from vmshare_env import Demand, Observation, Scenario


def shuttle(rng):
    """One user of 2 VMs, who is 2 steps from the end of a stay, and then spends 5 at each of 3 stations in turn."""
    return [(stay % 3, 2, 1.0, max(5 * stay - 3, 0), 5 * stay + 2) for stay in range(7)]


SHUTTLE = Scenario("VMShareRoad-v0", demand=Demand(shuttle, 3, 1), vms=3, horizon=30)


def test_the_price_of_untried_supplies_falls_in_a_line_to_the_optimism():
    scenario = Scenario(demand=Demand(lambda rng: [(0, 4, 1.0)], 2, 1), vms=6, lookahead=0)
    env = scenario.make()
    env.reset(seed=0, options={"placement": [1, 5]})
    observation, *_ = env.step(0)
    window, _ = EstimatedMargins(3, forgetting=1, optimism=0.6)(Observation(scenario, observation[None]), None)
    supplies = np.arange(5)
    revenues = supplies * np.interp(supplies, [1, 5], [1, 0.6])
    assert window[0, 0, 2:] == pytest.approx(np.diff(revenues))


def test_a_forecast_counts_auctions_where_a_phase_holds_several():
    demand = Demand(lambda rng: [(0, 1, 1.0, 0, 20)], 2, 1, period=200)
    scenario = Scenario("VMShareDynamic-v0", demand=demand, vms=1, horizon=200)
    observation, _ = scenario.make().reset(seed=0)
    margins = Forecast(scenario, steps=10).at(Observation(scenario, observation[None]), np.ones((1, 2, 1), int))
    weights = np.exp(-np.arange(200) / 10)
    assert margins.ravel() == pytest.approx([weights[:20].sum() / weights.sum(), 0])


def test_a_stay_that_the_start_cuts_short_is_no_dwell_time():
    assert inflows_of(SHUTTLE).stays[5] == 1


def test_only_the_groups_of_the_first_auction_are_of_unknown_age():
    groups = np.zeros((1, 1, MOST_GROUPS), GROUP)
    has_begun = np.zeros(1, bool)
    rules = odds_of_leaving(survival(np.array([0, 0, 0, 0, 1.0]))), np.zeros((1, 1), int), np.zeros((1, 1))
    for requested in (3, 8):
        track_groups(groups, has_begun, np.ones(1, bool), np.full((1, 1), requested, np.float32), *rules)
    assert sorted(groups[groups["vms"] > 0].tolist()) == [(3, 1, 1), (5, 0, 0)]


def test_without_lookahead_the_outlook_starts_one_auction_after_the_observed_one():
    scenario = SHUTTLE.replace(lookahead=0)
    travel = Travel(scenario, 1, 1, 1)
    env = scenario.make()
    env.reset(seed=0, options={"placement": [1, 1, 1]})
    memory = None
    gains = []
    for _ in range(7):
        observation, *_ = env.step(0)
        window = np.zeros((1, 3, 2))
        memory = travel.mix_into(window, Observation(scenario, observation[None]), memory)
        gains.append(window[0, 2, 1])
    # The user comes to station 2 at auction 7. The decisions after auctions 2 to 6 are for auctions 3 to 7.
    assert gains[2:] == pytest.approx(np.exp(-np.arange(4, -1, -1)), abs=0.01)
