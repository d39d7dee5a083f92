import gymnasium as gym
import numpy as np
import pytest
from pettingzoo import test as checks
from scipy import stats

from tests.env.kernel.test_transit_and_budget import Reference, tiny_market
from vmshare_baselines import CMAP
from vmshare_baselines.protocol import play
from vmshare_env import Demand, Sale, multiagent
from vmshare_env.model.observation import StationView


@pytest.mark.parametrize("env_id", ["VMShare-v0", "VMSharePUFF-v0", "VMShareDynamic-v0", "VMShareBudget-v0"])
@pytest.mark.parametrize("reward", ["shared", "local"])
@pytest.mark.filterwarnings("error")
def test_pettingzoos_own_checks(env_id, reward):
    checks.parallel_api_test(multiagent.parallel_env(env_id, reward=reward), num_cycles=250)
    checks.api_test(multiagent.env(env_id, reward=reward), num_cycles=60)
    checks.parallel_seed_test(lambda: multiagent.parallel_env(env_id, reward=reward), num_cycles=60)
    checks.seed_test(lambda: multiagent.env(env_id, reward=reward), num_cycles=60)


def test_only_the_woken_station_acts_and_the_market_is_the_single_agents():
    shared, local = (multiagent.parallel_env("VMShareDynamic-v0", reward=reward) for reward in ("shared", "local"))
    single, rng, wakings = (gym.make("VMShareDynamic-v0", actions="pair"), np.random.default_rng(0), np.zeros(5))
    observations, infos = shared.reset(seed=3)
    local.reset(seed=3)
    whole, _ = single.reset(seed=3)
    while shared.agents:
        (k,) = [k for k, agent in enumerate(shared.agents) if infos[agent]["awake"]]
        rows, wakings[k] = whole.reshape(5, -1), wakings[k] + 1
        assert list(observations[f"station_{k}"]) == [
            *rows[k],
            1,
            *np.eye(5)[k],
            *(rows[:, 0] > 0),
            *rows[:, 4],
            *rows[:, 7],
        ]
        assert infos[f"station_{(k + 1) % 5}"]["action_mask"].sum() == 1

        actions = {agent: rng.integers(11) for agent in shared.agents}
        action, curves = actions[f"station_{k}"], single.unwrapped.revenue_curves()
        whole, reward, _, _, info = single.step(
            [k, k] if action == 0 else [k, action - 1] if action <= 5 else [action - 6, k]
        )
        assert info["moved"] == (action > 0 and infos[f"station_{k}"]["action_mask"][action])
        observations, rewards, _, _, infos = shared.step(actions)
        assert set(rewards.values()) == {reward}
        own = curves[range(5), info["placement"]] - info["migration_cost"] * np.eye(5)[k]
        assert list(local.step(actions)[1].values()) == pytest.approx(own)
    assert stats.chisquare(wakings).pvalue > 0.001


def test_cmap_scores_as_it_does_in_the_single_agent_form():
    env = multiagent.parallel_env("VMShare-v0")
    agent, returns = CMAP(env, beta=10, seed=0), np.zeros(150)
    for episode in range(150):
        observations, _ = env.reset(seed=episode)
        while env.agents:
            observations, rewards, *_ = env.step(
                {name: agent.predict_station(observations[name]) for name in env.agents}
            )
            returns[episode] += rewards["station_0"]
    single = play(env.scenario, agent.act, 0, 150).returns
    assert stats.ttest_rel(returns, single).pvalue > 0.01
    assert returns.mean() == pytest.approx(single.mean(), rel=0.01)


def test_views_masks_and_local_rewards_follow_transit_and_the_budget():
    for seed in range(80):
        settings = tiny_market(seed) | {"lookahead": 1 + seed % 2, "actions": "flat"}
        env = multiagent.parallel_env("VMShareDynamic-v0", reward="local", **settings)
        scenario = env.scenario
        stations = range(scenario.stations)
        observations, infos = env.reset(seed=seed)
        single = scenario.make()
        single.reset(seed=seed)
        reference = Reference(single)
        cmap = CMAP(env, beta=0, seed=seed)
        while env.agents:
            (k,) = [k for k, agent in enumerate(env.agents) if infos[agent]["awake"]]
            agent = f"station_{k}"
            moves = [(k, k), *((k, j) for j in stations), *((j, k) for j in stations)]
            mask = infos[agent]["action_mask"].tolist()
            assert mask == [True, *(reference.is_legal(*move) for move in moves[1:])]
            can_send = (reference.landed() > 0) & (reference.moves != scenario.move_budget)
            assert StationView.of(observations[agent], scenario).has_vm.tolist() == can_send.tolist()
            action = cmap.predict_station(observations[agent])
            assert mask[action]
            assert action or sum(mask) == 1  # with dt = ∞, cMAP moves whenever it can
            observations, rewards, terminations, truncations, infos = env.step({agent: action})
            reference.step(*moves[action])
            is_auction = reference.steps % scenario.moves_per_auction == 0
            expected = reference.last_revenues.copy() if is_auction else np.zeros(scenario.stations)
            expected[k] -= scenario.costs.matrix()[moves[action]] if action else 0
            assert list(rewards.values()) == pytest.approx(expected)
        has_budget = scenario.move_budget is not None
        assert (set(terminations.values()), set(truncations.values())) == ({has_budget}, {not has_budget})


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="lookahead"):
        multiagent.parallel_env("VMShareBlind-v0")
    env = multiagent.parallel_env(demand=Demand(lambda rng: [], 2, 1))
    with pytest.raises(gym.error.ResetNeeded):
        env.step({})
    env.reset()
    with pytest.raises(ValueError, match="which is awake"):
        env.step({})
    with pytest.raises(ValueError, match="from 0 to 4, not 5"):
        env.step(dict.fromkeys(env.agents, 5))


def first_come(vms, bids, supply):
    """It serves the first user alone, and pays for each idle VM: its curve falls without end, and below 0."""
    allocation = np.minimum(vms, supply) * (np.arange(len(vms)) == 0)
    payments = allocation * bids
    return Sale(bids[0] if len(bids) else 0.0, payments.sum() - 0.3 * (supply - allocation.sum()), allocation, payments)


# A line of four stations, and a fifth with no link.
LINKS = np.where(np.abs(np.subtract.outer([0, 1, 2, 3, 9], [0, 1, 2, 3, 9])) == 1, 0.1, np.inf)


@pytest.mark.parametrize("auction", ["opa", first_come])
@pytest.mark.filterwarnings("error")
def test_stations_respect_room_and_links_and_earn_only_at_auctions(auction):
    capacity = np.array([2, 3, 2, 4, 2])
    settings = {"vms": 10, "capacity": capacity, "migration_cost": LINKS, "moves_per_auction": 3, "horizon": 20}
    env = multiagent.parallel_env("VMShareDynamic-v0", reward="local", auction=auction, **settings)
    checks.parallel_api_test(env, num_cycles=70)
    observations, infos = env.reset(seed=0)
    rng = np.random.default_rng(0)
    woken = []
    for step in range(60):
        (k,) = [k for k, agent in enumerate(env.agents) if infos[agent]["awake"]]
        woken.append(k)
        agent = f"station_{k}"
        held = infos[agent]["placement"]
        assert list(StationView.of(observations[agent], env.scenario).has_room) == list(held < capacity)
        legal = np.outer(held > 0, held < capacity) & np.isfinite(LINKS)
        assert list(infos[agent]["action_mask"]) == [1, *legal[k], *legal[:, k]]
        curves = env.markets.curves(0)
        observations, rewards, _, _, infos = env.step({agent: rng.choice(infos[agent]["action_mask"].nonzero()[0])})
        earned = curves[range(5), infos[agent]["placement"]] * (step % 3 == 2)
        assert list(rewards.values()) == pytest.approx(earned - 0.1 * infos[agent]["moved"] * np.eye(5)[k])
    assert not env.agents
    assert woken[::3] != woken[1::3]
