import numpy as np
import pytest

from vmshare_baselines.agents.planner import ByRequests
from vmshare_baselines.agents.simple import Stay
from vmshare_baselines.protocol import play
from vmshare_env import Scenario
from vmshare_env.model.presets import is_money

RING = [[0, 0.1, np.inf, np.inf, 0.1][-k:] + [0, 0.1, np.inf, np.inf, 0.1][:-k] for k in range(5)]


@pytest.mark.parametrize(
    "settings",
    [{}, {"lookahead": 0}, {"migration_time": 1, "move_budget": 5, "capacity": 5, "migration_cost": RING}],
)
def test_it_beats_staying_and_plays_the_same_with_every_column_of_money_erased(settings):
    scenario = Scenario(horizon=12, **settings)
    agent = ByRequests.tuned(scenario)
    erased = np.tile(list(map(is_money, scenario.columns)), scenario.stations)

    def without_money(observations, *rest):
        return agent.act(np.where(erased, np.nan, observations), *rest)

    returns = play(scenario, agent.act, 0, 30).returns
    assert np.array_equal(play(scenario, without_money, 0, 30).returns, returns)
    assert returns.sum() > 1.2 * play(scenario, Stay(scenario).act, 0, 30).returns.sum()
