"""Every optional rule against every part: each plays it rightly, or refuses it by name.

The measure is the Gymnasium environment, which tests/env checks against the plain auctions.
"""

import gymnasium as gym
import numpy as np
import pytest

from vmshare_baselines import CMAP, MPC, Greedy, Lyapunov, Planner, hindsight
from vmshare_env import MixedMarkets, Observation, Sale, Scenario, multiagent, opa
from vmshare_env.model.presets import DEFAULTS
from vmshare_env.wrappers import MarketContext, Scaling, ShapedReward
from vmshare_train import Controller, audit, ceiling, make_vec_env, pretrained, score, size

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
        ({"lending_cost": 0}, {"lending_cost"}),
    ],
)
def test_a_scenario_names_the_rules_that_it_sets(settings, rules):
    assert Scenario(**settings).rules == rules


def lowest_bid(vms, bids, supply):
    return Sale.at(bids.min(initial=1), np.clip(supply - (vms.cumsum() - vms), 0, vms))


MARKET = {"demand": {"kind": "ring", "stations": 3, "stay": 2, "period": 4}, "vms": 6, "horizon": 3, "start": "even"}
MARKET |= {"migration_cost": 0.01}
RULES = {
    "capacity": {"capacity": [2, 3, 2]},
    "missing_links": {"migration_cost": [[0, np.inf, 0.01], [0.01, 0, np.inf], [np.inf, 0.01, 0]]},
    "moves_per_auction": {"moves_per_auction": 2, "horizon": 2},
    "own_auction": {"auction": lowest_bid},
    "migration_time": {"migration_time": 1},
    "move_budget": {"move_budget": 1},
    "lending_cost": {"lending_cost": 0.05},
}
REFUSED = {("the_ceiling", "migration_time"), ("the_ceiling", "move_budget")}
REFUSED |= {(part, "lending_cost") for part in ("the_stations", "the_audit", "the_ceiling")}
ACTIONS = [1, 6, 4, 5]  # 0 → 1, 2 → 1, 1 → 2, 2 → 0
SEED = 3


def started(scenario, seed=SEED):
    env = scenario.make()
    return env, env.reset(seed=seed)[0]


def rewards_of(env, actions=ACTIONS):
    env.reset(seed=SEED)
    return [env.step(action)[1] for action in actions[: env.unwrapped.scenario.steps]]


def the_vector_environment(scenario):
    envs = gym.make_vec("VMShare-v0", 1, **scenario.settings)
    assert np.ravel(rewards_of(envs, np.array(ACTIONS)[:, None])).tolist() == rewards_of(scenario.make())


def the_vec_env(scenario):
    envs = make_vec_env(scenario, 1, seed=SEED)
    envs.reset()
    rewards = [envs.step(np.array([action]))[1].item() for action in ACTIONS[: scenario.steps]]
    assert rewards == pytest.approx(rewards_of(scenario.make()))


def a_mix(scenario):
    assert rewards_of(MixedMarkets([scenario, scenario])) == rewards_of(scenario.make())


def the_stations(scenario):
    """Whoever is awake sends a VM to the next station."""
    env, _ = started(scenario)
    stations = multiagent.parallel_env(scenario, reward="local")
    _, infos = stations.reset(seed=SEED)
    while stations.agents:
        awake = [info["awake"] for info in infos.values()].index(True)
        _, rewards, _, _, infos = stations.step(dict.fromkeys(stations.agents, 1 + (awake + 1) % 3))
        assert sum(rewards.values()) == pytest.approx(env.step([1, 4, 5][awake])[1])


def the_last_sales_and_frames(scenario):
    env, _ = started(scenario)
    env.render_mode = "ansi"
    earned = 0
    for step, action in enumerate(ACTIONS[: scenario.steps], 1):
        earned += env.step(action)[4]["revenue"]
        if step % scenario.moves_per_auction == 0:
            earned -= sum(sale.revenue for sale in env.last_sales())
        assert earned == pytest.approx(0)
        assert env.render()


def a_fork(scenario):
    env, _ = started(scenario)
    env.step(ACTIONS[0])
    assert env.fork(1).step(np.array([ACTIONS[1]]))[1] == env.step(ACTIONS[1])[1]


def the_scaling(scenario):
    env, _ = started(scenario)
    scaling = Scaling(scenario)
    observation = env.step(1)[0]
    assert scaling.invert(scaling(observation)) == pytest.approx(observation, abs=1e-4)


def the_context(scenario):
    plain = Scenario(**MARKET | {"horizon": scenario.horizon})
    assert not np.array_equal(MarketContext(scenario.make()).context, MarketContext(plain.make()).context)


def the_shaping(scenario):
    gain = sum(rewards_of(scenario.make())) - sum(rewards_of(scenario.make(), [0] * 4))
    assert sum(rewards_of(ShapedReward(scenario.make(), gamma=1))) == pytest.approx(gain, abs=1e-5)


def the_optimum(scenario):
    env, _ = started(scenario)
    returns = []

    def search(actions):
        if len(actions) == scenario.steps:
            returns.append(sum(rewards_of(env, actions)))
            return
        rewards_of(env, actions)
        for action in np.flatnonzero(env.action_masks()):
            search([*actions, action])

    best = hindsight(env)
    search([])
    assert best.value == pytest.approx(max(returns)) == sum(rewards_of(env, best.actions))


def the_agents(scenario):
    for make in CMAP, Greedy, Lyapunov, MPC, Planner, lambda scenario: pretrained(scenario, "any"):
        agent = make(scenario)
        for seed in range(3):
            env, observation = started(scenario, seed)
            state = None
            for _ in range(scenario.steps):
                action, state = agent.predict(observation, state=state)
                assert env.action_masks()[action]
                observation = env.step(action)[0]


def the_controller(scenario):
    env, observation = started(scenario)
    seen = []
    controller = Controller(scenario, lambda observation: seen.append(observation) or ACTIONS[step])
    users = env.episode().users
    for step in range(scenario.steps):
        auction = step // scenario.moves_per_auction
        present = users[(users["start"] <= auction) & (auction < users["end"])]
        advice = controller.advise(present, Observation(scenario, observation).held, step)
        assert seen[-1] == pytest.approx(observation)
        observation, _, _, _, info = env.step(ACTIONS[step])
        assert list(advice.placement.values()) == info["placement"].tolist()


def the_score(scenario):
    assert score(scenario, lambda observation: 0, episodes=2) == score(scenario, "stay", episodes=2)
    assert 0 < score(scenario, lambda observation: 1, episodes=2).value <= 1


def the_audit(scenario):
    audit(scenario, "stay", auctions=[scenario.settings.get("auction", "opa")], bidders=2, draws=1, quiet=True)


def the_sizing(scenario):
    size(scenario, vm_cost=0.3, agent="stay", max_vms=3, episodes=2, quiet=True)


def the_ceiling(scenario):
    """Only its refusals: tests/train/ceilings tries the rules that it plays, which takes too long for here."""
    if any(("the_ceiling", rule) in REFUSED for rule in scenario.rules):
        ceiling(scenario)


PARTS = [
    *(the_vector_environment, the_vec_env, a_mix, the_stations, the_last_sales_and_frames),
    *(a_fork, the_scaling, the_context, the_shaping, the_optimum, the_agents),
    *(the_controller, the_score, the_audit, the_sizing, the_ceiling),
]


def test_every_rule_is_tried():
    basic = {"demand", "vms", "horizon", "auction", "price", "migration_cost", "positions", "start", "split"}
    assert set(RULES) == DEFAULTS.keys() - basic - {"lookahead", "actions"} | {"missing_links", "own_auction"}


@pytest.mark.parametrize("rule", RULES)
def test_the_rule_changes_what_these_actions_earn(rule):
    scenario = Scenario(**MARKET | RULES[rule])
    assert scenario.rules == {rule}
    plain = Scenario(**MARKET | {"horizon": scenario.horizon})
    assert sum(rewards_of(scenario.make())) != sum(rewards_of(plain.make()))


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("part", PARTS)
@pytest.mark.filterwarnings("ignore::UserWarning")  # of so few episodes
def test_a_part_plays_a_rule_rightly_or_refuses_it_by_name(part, rule):
    scenario = Scenario(**MARKET | RULES[rule])
    if (part.__name__, rule) in REFUSED:
        with pytest.raises(ValueError, match=rule):
            part(scenario)
    else:
        part(scenario)
