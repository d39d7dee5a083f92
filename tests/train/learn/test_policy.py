import itertools

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import MaskablePPO
from scipy import stats

from vmshare_baselines.estimators.forecast import usual_curves
from vmshare_baselines.protocol import Purpose
from vmshare_env import Demand
from vmshare_env.model.observation import Observation
from vmshare_env.model.presets import PRESETS
from vmshare_train import StationPolicy, make_vec_env, pretrained
from vmshare_train.evaluate.evaluation_set import EvaluationSet
from vmshare_train.learn.shipped import PRETRAINED
from vmshare_train.learn.station_features import Features
from vmshare_train.play.loading import BASELINES

MOVES = list(itertools.permutations(range(4), 2))
MATRIX = np.random.default_rng(0).random((4, 4)) * 3


def judged(order=(0, 1, 2, 3), cost=MATRIX, actions="flat", copies=1):
    """An untrained but opinionated policy's distribution, on a market whose station k is renamed `order[k]`."""
    order = np.array(order)

    def draw(rng):
        return {"station": order[[0, 0, 1, 2, 2, 2]], "vms": rng.integers(1, 4, 6), "bid": rng.random(6)}

    back = np.argsort(order)
    cost = cost[np.ix_(back, back)] if np.ndim(cost) else cost
    env = gym.make("VMShare-v0", demand=Demand(draw, 4, 1), migration_cost=cost, actions=actions, horizon=2)
    observation, _ = env.reset(seed=0, options={"placement": np.array([0, 5, 2, 3])[back]})
    torch.manual_seed(0)
    policy = StationPolicy(env.observation_space, env.action_space, lambda _: 0, env)
    policy.network.heads.weight.data *= 10
    return policy, torch.tensor(np.tile(observation, (copies, 1))), env.unwrapped.scenario


def probabilities(masks=None, **settings):
    policy, observations, _ = judged(**settings)
    with torch.no_grad():
        return policy.get_distribution(observations.expand(13, -1), masks).log_prob(torch.arange(13)).exp().numpy()


@pytest.mark.parametrize("cost", [1.0, MATRIX])
def test_permuting_the_stations_permutes_the_probabilities(cost):
    order = (2, 0, 3, 1)
    plain = probabilities(cost=cost)
    permuted = probabilities(order=order, cost=cost)
    renamed = [0, *(1 + MOVES.index((order[i], order[j])) for i, j in MOVES)]
    assert permuted[renamed] == pytest.approx(plain, abs=1e-6)
    assert permuted != pytest.approx(plain, abs=1e-2)


@pytest.mark.parametrize("cost", [1.0, MATRIX])
@pytest.mark.parametrize("actions", ["flat", "pair"])
@torch.no_grad()
def test_the_factored_distribution_is_the_softmax_over_all_moves(cost, actions):
    policy, observations, scenario = judged(cost=cost, actions=actions, copies=20_000)
    curves, _ = usual_curves(scenario, Purpose.TRAIN, tamed=True)
    features = Features(scenario, history=1, unit=scenario.bid_scale, curves=curves)
    seen = Observation(scenario, observations[:1, None].numpy())
    send, take, weight, _ = policy.network(torch.tensor(features(seen)))
    costs = np.broadcast_to(cost, (4, 4)) / scenario.bid_scale
    logits = [send[0, i] + take[0, j] - weight * costs[i, j] if i else -torch.inf for i, j in MOVES]
    dense = torch.distributions.Categorical(logits=torch.tensor([0, *logits], dtype=torch.float64))
    form = scenario.actions
    every_action = torch.tensor(form.encode(np.array([(2, 2), *MOVES])))
    few = policy.get_distribution(observations[:13])
    assert few.log_prob(every_action).exp().numpy() == pytest.approx(dense.probs.numpy(), abs=1e-6)
    assert few.entropy()[0].item() == pytest.approx(dense.entropy().item(), abs=1e-5)
    assert few.log_prob(few.get_actions(deterministic=True))[0].item() == pytest.approx(
        dense.logits.max().item(), abs=1e-5
    )

    drawn = form.decode(policy.get_distribution(observations).get_actions().numpy(), 20_000)
    counts = np.bincount([0 if i == j else 1 + MOVES.index((i, j)) for i, j in drawn.tolist()], minlength=13)
    legal = dense.probs.numpy() > 0
    assert stats.chisquare(counts[legal], 20_000 * dense.probs.numpy()[legal]).pvalue > 1e-4


def test_masks_rule_out_sources_and_finer_ones_are_refused():
    masks = np.ones((13, 13), bool)
    masks[:, 4:7] = False
    chances = probabilities(masks)
    assert (chances[1:7].sum(), chances.sum()) == pytest.approx((0, 1))
    masks[:, 7] = False
    with pytest.raises(ValueError, match="whole sources"):
        probabilities(masks)


def test_it_trains_saves_and_loads_with_plain_maskable_ppo(tmp_path):
    envs = make_vec_env("VMShare-v0", 4, seed=0)
    model = MaskablePPO(StationPolicy, envs, n_steps=16, policy_kwargs={"env": "VMShare-v0"}, seed=0).learn(128)
    model.save(tmp_path / "model")
    observations = envs.reset()
    loaded = MaskablePPO.load(tmp_path / "model")
    assert np.array_equal(*(one.predict(observations, deterministic=True)[0] for one in (model, loaded)))


@pytest.mark.parametrize(
    ("env_id", "trained_on"), [*zip(PRESETS, PRESETS, strict=True), ("VMShareCity-v0", "VMShareDynamic-v0")]
)
def test_shipped_policies_beat_the_printed_algorithm(env_id, trained_on):
    eval_set = EvaluationSet(gym.make(env_id).unwrapped.scenario, 2 if "City" in env_id else 30, 0)
    policy = pretrained(env_id, None if env_id == trained_on else trained_on)
    rivals = [
        eval_set.evaluate(BASELINES[name](eval_set.scenario, 0)).record.returns.sum() for name in ("stay", "cmap-paper")
    ]
    assert eval_set.evaluate(policy).record.returns.sum() > 1.02 * max(rivals)
    assert policy.run.command.startswith(f"vmshare train {trained_on}")


def test_shipped_policies_are_small():
    assert 0 < sum(path.stat().st_size for path in PRETRAINED.rglob("*.*")) < 10**6
