import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode
from packaging.version import Version
from stable_baselines3.common import env_checker as sb3

from vmshare_env import Observation, Sale, Scenario
from vmshare_env.model.presets import PRESETS
from vmshare_env.wrappers import ScaledObservation, Scaling, ShapedReward
from vmshare_train import make_vec_env

ID = "VMShareDynamic-v0"


def aided(env):
    return ScaledObservation(ShapedReward(env, gamma=0.9))


def discounted(env, actions):
    """The discounted return of an episode, and its last (terminated, truncated)."""
    env.reset(seed=3)
    steps = [env.step(action) for action in actions]
    return sum(0.9**t * step[1] for t, step in enumerate(steps)), steps[-1][2:4]


@pytest.mark.parametrize("auction", ["opa", "puff"])
@pytest.mark.parametrize("limit", [30, 7])
def test_shaped_rewards_sum_to_the_discounted_gain_over_staying_put(auction, limit):
    def make():
        return gym.make(ID, horizon=30, auction=auction, max_episode_steps=limit)

    actions = np.random.default_rng(0).integers(21, size=limit)
    gain = discounted(make(), actions)[0] - discounted(make(), [0] * limit)[0]
    assert abs(gain) > 1
    assert discounted(ShapedReward(make(), gamma=0.9), actions) == (pytest.approx(gain, abs=1e-3), (True, False))


def test_shaping_pays_the_move_that_was_made_over_or_under_an_action_wrapper():
    def mirrored(env):
        return gym.wrappers.TransformAction(env, lambda action: 20 - action, env.action_space)

    actions = np.arange(12)
    expected = discounted(ShapedReward(gym.make(ID)), 20 - actions)
    assert discounted(ShapedReward(mirrored(gym.make(ID))), actions) == expected
    assert discounted(mirrored(ShapedReward(gym.make(ID))), actions) == expected


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("kind", [None, "sync"])
def test_a_wrapped_vector_environment_equals_a_vector_of_wrapped_ones(kind, mode):
    settings = {"horizon": 9, "max_episode_steps": 5}
    autoreset = {"autoreset_mode": mode}
    envs = aided(gym.make_vec(ID, 3, kind, **({"vector_kwargs": autoreset} if kind else autoreset), **settings))
    expected = gym.make_vec(ID, 3, "sync", autoreset, [aided], **settings)
    assert envs.observation_space == expected.observation_space
    assert np.array_equal(envs.reset(seed=1)[0], expected.reset(seed=1)[0])
    for step, actions in enumerate(np.random.default_rng(0).integers(21, size=(20, 3))):
        # Before 1.4, Gymnasium's own vector holds a generator, which cannot be copied.
        if step == 8 and (kind is None or Version(gym.__version__) >= Version("1.4")):
            envs = copy.deepcopy(envs) if kind else pickle.loads(pickle.dumps(envs))  # make_vec's own cannot pickle
        *outcome, infos = envs.step(actions)
        *wanted, wanted_infos = expected.step(actions)
        assert all(map(np.array_equal, outcome, wanted))
        assert np.array_equal(infos["revenue"], wanted_infos["revenue"])
        for n in np.flatnonzero(wanted_infos.get("_final_obs", [])):
            assert np.array_equal(infos["final_obs"][n], wanted_infos["final_obs"][n])
        restart = np.array([False, True, False]) if step == 2 else outcome[2] & (mode is AutoresetMode.DISABLED)
        if restart.any():
            for each in envs, expected:
                each.reset(options={"reset_mask": restart})


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
def test_both_checkers_pass_and_the_spec_and_a_pickle_rebuild_it():
    env = aided(gym.make(ID, horizon=8))
    check_env(env, skip_render_check=True)
    sb3.check_env(env)
    actions = np.arange(8)
    assert discounted(gym.make(env.spec), actions) == discounted(env, actions)
    env.reset(seed=0)
    env.step(1)
    assert pickle.loads(pickle.dumps(env)).step(2)[1] == env.step(2)[1] != 0


@pytest.mark.parametrize("env_id", PRESETS)
def test_scaled_observations_are_near_unit_size_and_can_be_inverted(env_id):
    envs = gym.make_vec(env_id, 4)
    envs.reset(seed=0)
    envs.action_space.seed(0)
    raw = np.array([envs.step(envs.action_space.sample())[0] for _ in range(20)])
    scaling = Scaling(env_id)
    scaled = scaling(raw)
    assert all(row in scaling.space for row in scaled[-1])
    assert 0.5 < scaled.std() < 2
    assert np.allclose(scaling.invert(scaled), raw, rtol=1e-4, atol=1e-6)
    assert np.array_equal(Observation(env_id, scaling.invert(scaled)).sold, Observation(env_id, raw).sold)
    assert Scaling(Scenario(env_id, horizon=7, split="test")).space == scaling.space


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ScaledObservation(gym.wrappers.NormalizeObservation(gym.make(ID))), "NormalizeObservation has"),
        (lambda: ScaledObservation(gym.wrappers.FrameStackObservation(gym.make(ID), 2)), "FrameStackObservation"),
        (lambda: ScaledObservation(gym.make_vec(ID, 2, "sync", wrappers=[ScaledObservation])), "and once"),
        (lambda: ScaledObservation(make_vec_env(ID)), "scaled=True"),
        (lambda: ShapedReward(make_vec_env(ID)), "shaping=gamma"),
        (lambda: ShapedReward(ShapedReward(gym.make_vec(ID, 2))), "and once"),
        (lambda: ShapedReward(gym.wrappers.ClipReward(gym.make(ID), 0, 1)), "over ClipReward"),
        (lambda: discounted(ShapedReward(gym.wrappers.NormalizeReward(gym.make(ID))), [0]), "changed the reward"),
        (lambda: ShapedReward(gym.make(ID), gamma=1.5), "gamma must be"),
        (lambda: ShapedReward(gym.make("CartPole-v1")), "must be a VMShare environment"),
    ],
)
def test_a_wrong_order_or_argument_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def first_come(vms, bids, supply):
    """It serves the first user alone, and pays for each idle VM: its curve falls without end, and below 0."""
    allocation = np.minimum(vms, supply) * (np.arange(len(vms)) == 0)
    payments = allocation * bids
    return Sale(bids[0] if len(bids) else 0.0, payments.sum() - 0.3 * (supply - allocation.sum()), allocation, payments)


EXTENDED = {"horizon": 6, "moves_per_auction": 3, "vms": 10, "capacity": [2, 10, 3, 4, 3], "start": "random"}


@pytest.mark.parametrize("auction", ["opa", first_come])
@pytest.mark.parametrize("limit", [18, 11, 2])
def test_shaping_discounts_by_the_auction_and_assumes_nothing_of_the_curve(auction, limit):
    settings = EXTENDED | {"auction": auction, "max_episode_steps": limit, "demand": {"users_per_station": 1}}
    actions = np.random.default_rng(1).integers(21, size=limit)
    gain = discounted(gym.make(ID, **settings), actions)[0] - discounted(gym.make(ID, **settings), [0] * limit)[0]
    assert abs(gain) > 0.01
    env = ShapedReward(gym.make(ID, **settings), gamma=0.9**3)
    assert env.step_gamma == pytest.approx(0.9)
    assert discounted(env, actions) == (pytest.approx(gain, abs=1e-4), (True, False))
    envs = ShapedReward(gym.make_vec(ID, 1, **settings), gamma=0.9**3)
    assert discounted(envs, actions[:, None])[0] == pytest.approx([gain], abs=1e-4)


def test_scaling_keeps_room_moves_left_and_negative_revenue():
    envs = gym.make_vec(ID, 4, auction=first_come, **EXTENDED)
    envs.reset(seed=0)
    raw = np.array([envs.step(np.arange(4) + step)[0] for step in range(12)])
    scaling = Scaling(envs)
    assert Observation(envs, raw).revenue.min() < 0
    assert np.allclose(scaling.invert(scaling(raw)), raw, rtol=1e-4, atol=1e-5)
    assert 0.5 < Observation(envs, scaling(raw)).column("moves_left").std() < 2
