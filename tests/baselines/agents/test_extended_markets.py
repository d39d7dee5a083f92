"""The agents under capacities, missing links, several moves to an auction and a user's auction."""

import collections
import itertools

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from vmshare_baselines import CMAP, Greedy, Planner, protocol
from vmshare_baselines.agents.simple import Fixed, Random
from vmshare_baselines.estimators import forecast as forecast_module
from vmshare_baselines.estimators.forecast import Forecast, usual_curves
from vmshare_baselines.estimators.margins import margins_for
from vmshare_baselines.protocol import Purpose, affordable_episodes, auction_calls
from vmshare_baselines.tuner import BatchedTrials, Trials
from vmshare_env import Demand, Observation, Sale, Scenario, multiagent, opa

pytestmark = pytest.mark.filterwarnings("error")

INF = np.inf
MOVES = list(itertools.permutations(range(4), 2))
ONE_ISOLATED = np.array([[0, 0.1, INF, INF], [0.2, 0, 0, INF], [0.3, INF, 0, INF], [INF, INF, INF, 0]])
LINE = np.where(abs(np.arange(4) - np.arange(4)[:, None]) <= 1, 0.01, INF)


def with_upkeep(vms, bids, supply):
    """Its curve starts at 1, and falls for every idle VM."""
    sale = opa(vms, bids, supply)
    return Sale(sale.price, 1 + sale.revenue - 0.1 * (supply - sale.allocation.sum()), sale.allocation, sale.payments)


def small(**settings):
    return {"demand": {"stations": 4, "stay": 3, "period": 5}, "vms": 7, "horizon": 6, "start": "random", **settings}


def is_legal(held, move, capacity, costs):
    i, j = move
    return held[i] > 0 and held[j] < np.broadcast_to(capacity, 4)[j] and np.broadcast_to(costs, (4, 4))[i, j] < INF


def final_placement(env, agent, start):
    observation, info = env.reset(seed=0, options={"placement": start})
    state = None
    for _ in range(env.unwrapped.scenario.steps):
        action, state = agent.predict(observation, state)
        observation, *_, info = env.step(action)
    assert not info["moved"]
    return list(info["placement"])


@pytest.mark.parametrize("capacity", [7, [2, 3, 1, 2], [4, 0, 7, 1], [2, 2, 2, 1]])
@pytest.mark.parametrize("costs", [0.1, ONE_ISOLATED, LINE, np.full((4, 4), INF)])
@pytest.mark.parametrize("others", [{"actions": "pair"}, {"lookahead": 0, "moves_per_auction": 3}])
def test_no_agent_tries_an_illegal_move(capacity, costs, others, monkeypatch):
    monkeypatch.setattr(forecast_module, "affordable_episodes", lambda *_, fewest: fewest)
    envs = gym.make_vec("VMShareDynamic-v0", 8, **small(capacity=capacity, migration_cost=costs, **others))
    smoothing = 0.5 if envs.scenario.lookahead else 0
    agents = [Random(envs, 0), Fixed(envs), Greedy(envs), Planner(envs)]
    agents.append(Planner(envs, smoothing=smoothing, forecast=0.5))
    for beta, clocks, weight in itertools.product([0, 1e6], ["station", "all"], [0, 0.1]):
        agents.append(CMAP(envs, beta, clocks=clocks, cost_weight=weight, seed=0))
    can_move = np.sum(np.broadcast_to(capacity, 4)) > 7 and np.min(costs) < INF
    for agent in agents:
        observations, info = envs.reset(seed=0)
        state = None
        tried = 0
        for _ in range(6):
            actions, state = agent.predict(observations, state)
            for held, move in zip(info["placement"], envs.scenario.actions.decode(actions, 8), strict=True):
                assert move[0] == move[1] or is_legal(held, move, capacity, costs)
                tried += move[0] != move[1]
            observations, *_, info = envs.step(actions)
        if isinstance(agent, CMAP | Random):
            assert bool(tried) == can_move


def test_a_station_races_only_its_legal_moves():
    env = multiagent.parallel_env("VMShareDynamic-v0", **small(capacity=[2, 3, 1, 2], migration_cost=LINE, horizon=80))
    agent = CMAP(env.scenario, 0, seed=0)
    observations, infos = env.reset(seed=0)
    while env.agents:
        actions = {name: agent.predict_station(observations[name]) for name in env.agents}
        for name, action in actions.items():
            mask = infos[name]["action_mask"]
            assert mask[action]
            assert bool(action) == (sum(mask) > 1)
        observations, *_, infos = env.step(actions)


@pytest.mark.parametrize("costs", [0.1, ONE_ISOLATED])
@pytest.mark.parametrize("capacity", [7, [2, 3, 1, 5]])
def test_random_is_uniform_and_cmap_has_its_rates_over_the_legal_moves(costs, capacity):
    env = gym.make("VMShareDynamic-v0", **small(capacity=capacity, migration_cost=costs))
    held = np.array([2, 1, 0, 4])
    observation, _ = env.reset(seed=0, options={"placement": held})
    seen = Observation(env, observation)
    legal = np.array([is_legal(held, move, capacity, costs) for move in MOVES])
    rates = legal * np.exp([seen.gains[j, 0] - seen.losses[i, 0] for i, j in MOVES], dtype=float)
    for agent, weights in (Random(env, 0), [1, *legal]), (CMAP(env, 2, clocks="all", seed=0), [0, *rates]):
        chances = np.divide(weights, np.sum(weights))
        counts = np.bincount(agent.predict(np.tile(observation, (10_000, 1)))[0], minlength=13)
        assert np.array_equal(counts > 0, chances > 0)
        assert stats.chisquare(counts[chances > 0], 10_000 * chances[chances > 0]).pvalue > 1e-3


@pytest.mark.parametrize("kind", [Fixed, Planner])
@pytest.mark.parametrize("capacity", [None, [4, 1, 1, 4]])
def test_vms_travel_by_way_of_empty_and_full_stations(kind, capacity):
    demand = Demand(lambda rng: [(1, 1, 1.0), (3, 3, 0.5)], 4, 1)
    env = gym.make("VMShare-v0", demand=demand, vms=4, migration_cost=LINE, capacity=capacity)
    assert final_placement(env, kind(env), [3, 1, 0, 0]) == [0, 1, 0, 3]


def test_fixed_aims_at_the_best_placement_under_the_capacities():
    demand = Demand(lambda rng: [(0, 7, 0.9), (2, 9, 0.5)], 3, 1)
    env = gym.make("VMShare-v0", demand=demand, capacity=[4, 10, 5])
    assert final_placement(env, Fixed(env), [0, 10, 0]) == [4, 1, 5]


@pytest.mark.parametrize("lookahead", [0, 3])
def test_memories_advance_per_auction_and_follow_the_holding_in_between(lookahead):
    """One move and two stays to an auction leave the memory that the move alone leaves."""
    windows = {}
    for moves in 1, 3:
        env = Scenario("VMShareDynamic-v0", horizon=8, lookahead=lookahead, moves_per_auction=moves).make()
        margins = margins_for(env.scenario, 3, forgetting=0.3, optimism=0.5, smoothing=0.6)
        observation, _ = env.reset(seed=0, options={"placement": [9, 3, 3, 3, 2]})
        memory = None
        windows[moves] = []
        for step in range(8 * moves):
            window, memory = margins(Observation(env, observation[None]), memory)
            windows[moves].append(window[0])
            observation, *_ = env.step(int(step % moves == 0))  # from station 0 to station 1
    fresh, moved, stayed = (np.array(windows[3][made::3]) for made in range(3))
    # The outer levels may have come into view before the auction, and so have been seen once more.
    assert fresh[:, 2:] == pytest.approx(np.array(windows[1])[:, 2:])
    assert fresh[:2, :, 1:-1] == pytest.approx(np.array(windows[1])[:2, :, 1:-1])
    assert np.array_equal(moved[:, 0, 1:], fresh[:, 0, :-1])
    assert np.array_equal(moved[:, 1, :-1], fresh[:, 1, 1:])
    assert np.array_equal(moved[:, 2:], fresh[:, 2:])
    assert np.array_equal(stayed, moved)


@pytest.mark.parametrize("kind", [Planner, CMAP])
def test_batched_trials_earn_what_each_earns_alone(kind, monkeypatch):
    monkeypatch.setattr(protocol, "_AUCTION_CALLS", 1)
    settings = small(capacity=3, migration_cost=LINE, moves_per_auction=2, auction=with_upkeep)
    scenario = Scenario("VMShareDynamic-v0", **settings)
    rng = np.random.default_rng(0)
    grid = kind.grid(scenario) | ({"clocks": ["all"]} if kind is CMAP else {})
    trials = [{name: values[rng.integers(len(values))] for name, values in grid.items()} for _ in range(4)]
    arguments = scenario, 0, lambda **settings: kind(scenario, **settings), kind is CMAP
    alone = Trials(*arguments).returns(trials, range(8))
    assert len(np.unique(alone.sum(1))) > 1
    assert BatchedTrials(*arguments).returns(trials, range(8)) == pytest.approx(alone)


def test_a_curve_of_ones_own_is_not_taken_to_be_flat_or_to_start_at_zero():
    demand = Demand(lambda rng: [(0, 2, 1.0)], 2, 1)
    env = Scenario(demand=demand, vms=4, horizon=2, auction=with_upkeep).make()
    curves, _ = usual_curves(env.scenario, Purpose.TRAIN)
    assert curves[0] == pytest.approx(np.array([[1, 2, 3, 2.9, 2.8], [1, 0.9, 0.8, 0.7, 0.6]]))
    seen = Observation(env, env.reset(seed=0)[0][None])
    margins = Forecast(env.scenario, 1).at(seen, np.tile(np.arange(6), (1, 2, 1)))
    assert margins[0, 0] == pytest.approx([0, 1, 1, -0.1, -0.1, 0])


def test_budgets_count_steps_and_the_calls_of_an_auction(monkeypatch):
    assert affordable_episodes(Scenario(moves_per_auction=10), 50_000, fewest=8) == 50_000 // (5 * 50 * 10)
    assert affordable_episodes(Scenario(auction=opa), 2**18, fewest=8) == 256
    calls = collections.Counter()

    def counted(vms, bids, supply):
        calls[bids.tobytes(), supply] += 1
        return opa(vms, bids, supply)

    monkeypatch.setattr(protocol, "_AUCTION_CALLS", 4000)
    scenario = Scenario("VMShareDynamic-v0", **small(auction=counted, horizon=10))
    monkeypatch.setattr(forecast_module, "_MANY_CALLS", auction_calls(scenario))
    with pytest.warns(UserWarning, match="will call your auction"):
        usual_curves(scenario, Purpose.TUNE)
    assert 2000 < len(calls) < 6000
    Greedy.tuned(scenario, threshold=0.1)
    # A few are repeated, to see that the answers stay the same.
    assert sum(count > 1 for count in calls.values()) < len(calls) / 10
