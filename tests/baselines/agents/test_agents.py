import itertools
import math

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from vmshare_baselines import CMAP, Greedy, Planner
from vmshare_baselines.agents.simple import Fixed, Random, Stay
from vmshare_baselines.estimators.forecast import Forecast
from vmshare_baselines.protocol import Purpose, play
from vmshare_env import Demand, Observation
from vmshare_env.model.scenario import Scenario

MOVES = list(itertools.permutations(range(5), 2))
PLACEMENT = [3, 0, 2, 4, 1]
COSTS = {
    "equal": {"migration_cost": 0.4},
    "matrix": {"migration_cost": np.random.default_rng(0).random((5, 5))},
    "distance": {"migration_cost": 0.3, "positions": [(0, 0), (1, 0), (0, 2), (3, 1), (1, 1)]},
}


def changes_by_stepping(env):
    """Each move's ΔΦ and cost, found by playing it. An illegal move has ΔΦ = −∞."""
    infos = []
    for action in range(21):
        observation, _ = env.reset(seed=4, options={"placement": PLACEMENT})
        infos.append(env.step(action)[4])
    gains = [info["revenue"] - infos[0]["revenue"] if info["moved"] else -np.inf for info in infos[1:]]
    return observation, np.array(gains), np.array([info["migration_cost"] for info in infos[1:]])


def returns(scenario, agent, episodes=100):
    return play(scenario, agent.act, Purpose.TEST.seed(0), episodes).returns


@pytest.mark.parametrize("costs", COSTS)
@pytest.mark.parametrize("clocks", ["station", "all"])
@pytest.mark.parametrize("dt", [math.inf, 0.1])
def test_cmaps_moves_have_the_frequencies_of_its_rates(costs, clocks, dt):
    env = gym.make("VMShare-v0", demand={"bids": (0, 2)}, **COSTS[costs])
    observation, gains, paid = changes_by_stepping(env)
    rates = np.exp(2 * (gains - 0.5 * paid) / 2)
    races = [rates] if clocks == "all" else [rates * [k in move for move in MOVES] for k in range(5)]
    chances = np.mean([race / race.sum() * (1 - np.exp(-race.sum() * dt)) for race in races], axis=0)
    chances = np.array([1 - chances.sum(), *chances])

    agent = CMAP(env, beta=2, dt=dt, clocks=clocks, cost_weight=0.5, seed=0)
    counts = np.bincount(agent.predict(np.tile(observation, (50_000, 1)))[0], minlength=21)
    possible = chances > 1e-12
    assert not counts[~possible].any()
    assert stats.chisquare(counts[possible], 50_000 * chances[possible]).pvalue > 1e-4


@pytest.mark.parametrize("costs", COSTS)
@pytest.mark.filterwarnings("error")
def test_greedy_and_a_frozen_cmap_make_the_best_move(costs):
    env = gym.make("VMShare-v0", **COSTS[costs])
    observation, gains, paid = changes_by_stepping(env)
    values = gains - 0.1 * paid
    for agent in Greedy(env, cost_weight=0.1), CMAP(env, 1e6, clocks="all", dt=1, cost_weight=0.1, seed=0):
        action, _ = agent.predict(observation)
        assert action.shape == ()
        assert values[action - 1] == pytest.approx(values.max())
    assert Greedy(env, values.max() + 0.01, cost_weight=0.1).predict(observation)[0] == 0


def test_the_planner_crosses_a_plateau_that_traps_greedy():
    demand = Demand(lambda rng: [(0, 1, 1.0), (0, 9, 0.45), (1, 2, 0.05)], 2, 1)
    env = gym.make("VMShare-v0", demand=demand, vms=3)
    observation, _ = env.reset(options={"placement": [1, 2]})
    assert (Greedy(env).predict(observation)[0], Planner(env).predict(observation)[0]) == (0, 2)


def test_the_forecast_knows_when_a_station_gets_busy():
    demand = Demand(lambda rng: [(0, 1, 1.0, 0, 10), (1, 1, 1.0, 10, 20)], 2, 1, period=20, horizon=20)
    env = gym.make("VMShare-v0", demand=demand, vms=1)
    seen = np.array([env.reset()[0], *(env.step(0)[0] for _ in range(10))])
    values = Forecast(env.unwrapped.scenario, steps=2).at(Observation(env, seen), np.ones((11, 2, 1), int))[..., 0]
    assert list(values.argmax(1)) == [0] * 9 + [1, 1]


@pytest.mark.parametrize("build", [CMAP, Greedy, Planner, Random, Fixed, lambda env: CMAP(env, 1e6, clocks="all")])
@pytest.mark.parametrize(
    "settings",
    [
        {"auction": "puff", "actions": "pair"},
        {"auction": "uniform", "price": 0.5},
        {"lookahead": 0},
        {"demand": {"users": [0, 0]}},
    ],
)
@pytest.mark.filterwarnings("error")
def test_agents_make_only_legal_moves_under_any_rules(build, settings):
    envs = gym.make_vec("VMShare-v0", 8, **settings)
    agent, state = build(envs), None
    observations, info = envs.reset(seed=0)
    for _ in range(30):
        actions, state = agent.predict(observations, state)
        moves = envs.scenario.actions.decode(actions, 8)
        observations, _, _, _, info = envs.step(actions)
        assert np.array_equal(info["moved"], moves[:, 0] != moves[:, 1])


def test_memory_lives_in_the_state_and_ends_with_the_episode():
    env = gym.make("VMSharePUFF-v0")
    agent = Planner(env, smoothing=1)
    first, second = (np.tile(env.reset(seed=seed, options={"placement": PLACEMENT})[0], (2, 1)) for seed in (0, 1))
    _, state = agent.predict(first)
    _, fresh = agent.predict(second)
    _, later = agent.predict(second, state, episode_start=np.array([True, False]))
    assert later[0][0] == pytest.approx(fresh[0][0])
    assert later[0][1] == pytest.approx((state[0][1] + fresh[0][1]) / 2)


def test_fixed_walks_to_the_usual_best_placement_and_stays():
    scenario = Scenario(demand=Demand(lambda rng: [(0, 7, 0.9), (2, 9, 0.5)], 3, 1), start="even")
    record = play(scenario, Fixed(scenario).act, 0, 2)
    assert list(record.migrations) == [3, 3]
    assert record.revenue_by_step[-1] == pytest.approx(7 * 0.9 + 3 * 0.5)


def test_tuning_beats_the_printed_algorithm_in_any_currency():
    scores = []
    for max_bid in 1, 1024:
        scenario = Scenario(demand={"bids": (0, max_bid)})
        tuned = CMAP.tuned(scenario)
        assert tuned.beta == tuned.tuning.chosen["beta"]
        scores.append(returns(scenario, tuned).mean() / max_bid)
    assert scores[0] == pytest.approx(scores[1])
    assert scores[0] > 1.04 * returns(Scenario(), CMAP("VMShare-v0", seed=0)).mean()


def test_the_estimator_lets_blind_cmap_beat_staying_put():
    scenario = Scenario("VMShareBlind-v0", start="random", horizon=100)
    lead = returns(scenario, CMAP.tuned(scenario, clocks="all", dt=1)) - returns(scenario, Stay(scenario))
    assert stats.ttest_1samp(lead, 0).confidence_interval().low > 0


def test_the_estimator_explores_an_empty_station_and_forgets_one_that_has_left():
    demand = Demand(lambda rng: [(0, 4, 0.8, 0, 30), (1, 4, 0.8, 30, 60)], 2, 1)
    env = gym.make("VMShareBlind-v0", demand=demand, vms=4, horizon=60)
    observation, _ = env.reset(options={"placement": [0, 4]})
    agent, state, held = Greedy(env, 0.05, forgetting=0.3, optimism=1), None, []
    for _ in range(60):
        action, state = agent.predict(observation, state)
        observation, *_, info = env.step(action)
        held.append(info["placement"][0])
    assert (held[29], held[59]) == (4, 0)


def test_no_choice_of_seeds_makes_purposes_overlap():
    for purpose, seed in itertools.product(Purpose, [0, 1, 2**64 - 1]):
        assert purpose.seed(seed) >> 60 == (purpose.seed(seed) + 10**12) >> 60 == purpose.value


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: CMAP("VMShare-v0", beta=-1), "beta"),
        (lambda: CMAP("VMShare-v0", dt=0), "dt"),
        (lambda: CMAP("VMShare-v0", clocks="some"), "clocks"),
        (lambda: CMAP.tuned("VMShare-v0", bta=1), "did you mean 'beta'"),
        (lambda: CMAP(gym.make("CartPole-v1")), "VMShare environment"),
        (lambda: CMAP("VMShare-v0").predict(np.zeros(7)), "60 entries"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_fixed_makes_no_move_that_cannot_repay_its_cost():
    scenario = Scenario(vms=40, migration_cost=2, start="proportional")
    assert not play(scenario, Fixed(scenario).act, 0, 2).migrations.any()


@pytest.mark.parametrize("lookahead", [0, 3])
def test_the_state_of_another_scenario_is_refused(lookahead):
    small, large = (gym.make(env_id, lookahead=lookahead) for env_id in ("VMShare-v0", "VMShareCity-v0"))
    _, state = Planner(small, smoothing=0.5).predict(small.reset()[0])
    with pytest.raises(ValueError, match="another agent or scenario"):
        Planner(large, smoothing=0.5).predict(large.reset()[0], state)
