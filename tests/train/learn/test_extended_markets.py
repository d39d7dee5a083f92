"""The policy and its training under capacities, missing links, several moves to an auction and a user's auction."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
import torch
from scipy import stats

from vmshare_baselines.estimators.forecast import usual_curves
from vmshare_baselines.protocol import Purpose
from vmshare_env import Observation, Sale, Scenario
from vmshare_train import StationPolicy, load_policy, make_vec_env, pretrained, train
from vmshare_train.learn import trainers
from vmshare_train.learn.model import Frames, WithInputs
from vmshare_train.learn.recipe import Recipe
from vmshare_train.learn.station_features import Features

MOVES = np.array([(0, 0), *itertools.permutations(range(5), 2)])
EPISODE_LIMIT = {"vms": 10, "capacity": [2, 3, 2, 4, 2], "moves_per_auction": 3, "horizon": 4}
# A line of four stations, and a fifth with no link.
LINKS = np.where(np.abs(np.subtract.outer([0, 1, 2, 3, 9], [0, 1, 2, 3, 9])) == 1, 0.1, np.inf)


def first_come(vms, bids, supply):
    """It serves the first user alone, and pays for each idle VM: its curve falls without end, and below 0."""
    allocation = np.minimum(vms, supply) * (np.arange(len(vms)) == 0)
    payments = allocation * bids
    return Sale(bids[0] if len(bids) else 0.0, payments.sum() - 0.3 * (supply - allocation.sum()), allocation, payments)


@pytest.mark.parametrize("actions", ["flat", "pair"])
@pytest.mark.parametrize("cost", [0.2, LINKS])
@pytest.mark.parametrize("capacity", [[2, 3, 2, 4, 2], [2, 3, 0, 4, 1], [3, 3, 0, 4, 1]])
def test_the_distribution_is_the_softmax_over_the_legal_moves(actions, cost, capacity):
    env = gym.make("VMShare-v0", capacity=capacity, migration_cost=cost, actions=actions).unwrapped
    held = np.array([2, 3, 0, 4, 1])
    observation, _ = env.reset(seed=0, options={"placement": held})
    torch.manual_seed(0)
    policy = StationPolicy(env.observation_space, env.action_space, lambda _: 0, env, forecast=False)
    policy.network.heads.bias.data[:2] = 0.1
    features = Features(env.scenario, history=1, unit=env.scenario.bid_scale, curves=None)
    send, take, weight, _ = policy.network(torch.tensor(features(Observation(env, observation[None, None]))))
    costs = np.broadcast_to(cost, (5, 5))
    logits = np.full(21, -np.inf)
    logits[0] = 0
    for action, (i, j) in enumerate(MOVES[1:], 1):
        if held[i] > 0 and held[j] < capacity[j]:
            logits[action] = (send[0, i] + take[0, j]).item() - weight.item() * costs[i, j]
    expected = np.exp(logits) / np.exp(logits).sum()

    form = env.scenario.actions
    observations = torch.tensor(np.tile(observation, (4000, 1)))
    for masks in None, np.tile(env.action_masks(), (21, 1)):
        _, log_chances, entropy = policy.evaluate_actions(observations[:21], torch.tensor(form.encode(MOVES)), masks)
        chances = log_chances.exp()
        assert chances.tolist() == pytest.approx(expected, abs=1e-6)
        assert not chances[expected == 0].any()
        assert entropy[0].item() == pytest.approx(stats.entropy(expected), abs=1e-5)
        (chances[0] + entropy.sum()).backward()
        assert all(weights.grad.isfinite().all() for weights in policy.network.parameters())

    flat = Scenario().actions
    drawn, best = (policy.get_distribution(observations).get_actions(greedy).numpy() for greedy in (False, True))
    assert flat.encode(form.decode(best, 4000))[0] == expected.argmax()
    counts = np.bincount(flat.encode(form.decode(drawn, 4000)), minlength=21)
    assert not counts[expected == 0].any()
    assert expected[0] == 1 or stats.chisquare(counts[expected > 0], 4000 * expected[expected > 0]).pvalue > 1e-4
    chosen = np.concatenate([drawn, best])
    assert env.action_masks()[chosen if actions == "flat" else chosen + np.array([0, 5])].all()


def moves_made(agent, scenario):
    """How many VMs it moves in a few episodes, in which it must try no illegal move."""
    envs = make_vec_env(scenario, 8, seed=0)
    observations = envs.reset()
    state = None
    count = 0
    for _ in range(scenario.steps):
        actions, state = agent.predict(observations, state)
        moves = scenario.actions.decode(actions, 8)
        observations, _, _, infos = envs.step(actions)
        assert [info["moved"] for info in infos] == list(moves[:, 0] != moves[:, 1])
        count += sum(info["moved"] for info in infos)
    return count


@pytest.mark.parametrize(("env_id", "actions"), [("VMShareDynamic-v0", "flat"), ("VMShareBlind-v0", "pair")])
def test_shipped_policies_play_legally(env_id, actions):
    scenario = Scenario(env_id, migration_cost=LINKS, actions=actions, **EPISODE_LIMIT)
    torch.manual_seed(0)
    policy = pretrained(scenario, env_id)
    assert moves_made(policy, scenario) + moves_made(policy.sampling(), scenario) > 0


def test_a_gain_that_the_capacity_forbids_reads_as_none():
    env = gym.make("VMShare-v0", capacity=2)
    seen = Observation(env, env.reset(seed=0)[0][None, None])
    features = Features(seen.scenario, history=1, unit=1, curves=usual_curves(seen.scenario, Purpose.TRAIN)[0])
    before = features(seen)
    assert seen.gains.any()
    seen.gains[:] = 0
    assert np.array_equal(features(seen), before)


@pytest.mark.parametrize("kind", [("ppo", "station"), ("ppo", "mlp"), ("a2c", "mlp")])
def test_training_discounts_by_the_auction_and_its_policy_plays_legally(kind, tmp_path, monkeypatch):
    scenario = Scenario(migration_cost=LINKS, auction=first_come, actions="pair", **EPISODE_LIMIT)
    hyper = {"steps": 192, "n_envs": 4, "n_steps": 12, "gamma": 0.9**3, "history": 2}
    if kind[0] == "ppo":
        hyper |= {"batch_size": 48, "forecast": False}
    models = []
    build = trainers.build_model
    monkeypatch.setattr(trainers, "build_model", lambda *arguments: models.append(build(*arguments)) or models[-1])
    train(scenario, algorithm=kind[0], network=kind[1], hyper=hyper, out=tmp_path)
    assert models[0].gamma == pytest.approx(0.9)
    assert {episode["l"] for episode in models[0].ep_info_buffer} == {12}
    torch.manual_seed(0)
    assert moves_made(load_policy(tmp_path, scenario).sampling(), scenario) > 0
    if kind[1] == "mlp":
        with pytest.raises(ValueError, match="with a capacity"):
            load_policy(tmp_path, scenario.replace(capacity=None))


def test_history_advances_by_the_auction():
    plain = make_vec_env("VMShareBlind-v0", 1, seed=0, **EPISODE_LIMIT)
    recipe = Recipe.build(plain.scenario, network="station", hyper={"history": 2})
    stacked = WithInputs(make_vec_env("VMShareBlind-v0", 1, seed=0, **EPISODE_LIMIT), Frames(plain.scenario, recipe))
    seen = [plain.reset()[0]]
    stacked.reset()
    for step in range(1, 13):
        observations, _, ended, infos = plain.step(np.array([step]))
        seen.append(infos[0]["terminal_observation"] if ended[0] else observations[0])
        shown, _, _, infos = stacked.step(np.array([step]))
        earlier = seen[step // 3 * 3 - 3] if step >= 3 else 0 * seen[0]
        assert list(infos[0].get("terminal_observation", shown[0])) == [*earlier, *seen[step]]
    assert list(shown[0]) == [*0 * seen[0], *observations[0]]


def test_staggering_counts_steps():
    envs = make_vec_env("VMShare-v0", 4, seed=0, staggered=True, **EPISODE_LIMIT)
    envs.reset()
    ended = np.array([envs.step(np.zeros(4, int))[2] for _ in range(12)])
    assert list(ended.argmax(0) + 1) == [1, 4, 7, 10]


RATIONED = {"migration_time": 2, "move_budget": 5, "horizon": 12}


@pytest.mark.parametrize("actions", ["flat", "pair"])
@pytest.mark.parametrize("trained_on", ["VMShareDynamic-v0", "VMShareRoad-v0", "VMShareBudget-v0"])
def test_shipped_policies_play_legally_under_transit_and_a_budget(trained_on, actions):
    scenario = Scenario("VMShareRoad-v0", vms=3, migration_cost=0, actions=actions, **RATIONED)
    torch.manual_seed(0)
    assert moves_made(pretrained(scenario, trained_on).sampling(), scenario) > 0


@pytest.mark.parametrize("kind", [("fvi", "fvi"), ("ppo", "station"), ("ppo", "mlp"), ("a2c", "mlp")])
def test_every_learner_trains_and_plays_legally_under_transit_and_a_budget(kind, tmp_path):
    scenario = Scenario(migration_cost=LINKS, actions="pair", **EPISODE_LIMIT | RATIONED)
    hyper = {"steps": 384, "n_envs": 4, "n_steps": 12}
    if kind[0] == "ppo":
        hyper |= {"batch_size": 48, "forecast": False}
    if kind[1] == "fvi":
        hyper = {"steps": 192, "n_envs": 4, "learning_rate": 1e-4}  # large steps can leave a price that no move covers
    train(scenario, algorithm=kind[0], network=kind[1], hyper=hyper, out=tmp_path)
    torch.manual_seed(0)
    assert moves_made(load_policy(tmp_path, scenario).sampling(), scenario) > 0
    without_budget = scenario.replace(move_budget=None)
    if kind[1] == "mlp":
        with pytest.raises(ValueError, match="with a move_budget"):
            load_policy(tmp_path, without_budget)
    else:
        moves_made(load_policy(tmp_path, without_budget), without_budget)
