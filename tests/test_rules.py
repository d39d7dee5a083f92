"""A rule of the market that a part does not support is refused by name, and never ignored."""

import gymnasium as gym
import numpy as np
import pytest

from vmshare_baselines import CMAP, MPC, Greedy, Lyapunov, Planner, hindsight
from vmshare_baselines.agents.simple import Fixed, Random
from vmshare_env import Scenario, multiagent, opa
from vmshare_env.engine.markets import Markets
from vmshare_env.model.presets import DEFAULTS
from vmshare_env.wrappers import ScaledObservation, ShapedReward
from vmshare_train import ceiling, make_vec_env, pretrained, score

RING = [[0, 1, np.inf, np.inf, 1][-k:] + [0, 1, np.inf, np.inf, 1][:-k] for k in range(5)]


@pytest.mark.parametrize(
    ("settings", "rules"),
    [
        ({}, set()),
        ({"auction": "puff", "migration_cost": np.ones((5, 5)), "moves_per_auction": 1, "capacity": None}, set()),
        ({"capacity": np.full(5, 4)}, {"capacity"}),
        ({"migration_cost": RING, "moves_per_auction": 2}, {"missing_links", "moves_per_auction"}),
        ({"auction": opa}, {"own_auction"}),
        ({"migration_time": 0, "move_budget": None}, set()),
        ({"migration_time": 1, "move_budget": 0}, {"migration_time", "move_budget"}),
    ],
)
def test_a_scenario_names_the_rules_that_it_sets(settings, rules):
    assert Scenario(**settings).rules == rules


@pytest.mark.parametrize("rule", ["migration_time", "move_budget"])
def test_the_ceiling_refuses_transit_and_budgets(rule):
    with pytest.raises(ValueError, match=f"the ceiling does not support markets with {rule}"):
        ceiling("VMShareRoad-v0", **{rule: 2})


def test_a_new_setting_is_a_rule_without_being_listed(monkeypatch):
    monkeypatch.setitem(DEFAULTS, "tolls", 0)
    assert Scenario(tolls=0).rules == set()
    with pytest.raises(ValueError, match="the simulator does not support markets with tolls"):
        Markets(Scenario(tolls=3), 1)


@pytest.mark.parametrize(
    "make",
    [
        lambda: gym.make("VMShare-v0", tolls=3),
        lambda: gym.make_vec("VMShare-v0", 2, tolls=3),
        lambda: make_vec_env("VMShare-v0", 2, tolls=3),
        lambda: multiagent.parallel_env("VMShare-v0", tolls=3),
        lambda: score("VMShare-v0", "stay", tolls=3),
        lambda: ceiling("VMShare-v0", tolls=3),
    ],
)
def test_each_interface_refuses_a_new_rule(monkeypatch, make):
    monkeypatch.setitem(DEFAULTS, "tolls", 0)
    with pytest.raises(ValueError, match="does not support markets with tolls") as refusal:
        make()
    assert "simulator" not in str(refusal.value)


@pytest.mark.parametrize(
    "use",
    [
        *(ScaledObservation, ShapedReward, hindsight, CMAP, Greedy, Lyapunov, MPC, Planner, Random, Fixed, pretrained),
        lambda env: env.render(),
        lambda env: env.last_sales(),
    ],
)
def test_each_part_refuses_a_rule_that_only_the_simulator_has_learnt(use):
    env = gym.make("VMShare-v0", render_mode="ansi").unwrapped
    env.reset(seed=0)
    env.scenario.rules = frozenset({"tolls"})
    with pytest.raises(ValueError, match="does not support markets with tolls"):
        use(env)
