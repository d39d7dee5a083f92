import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common.env_checker import check_env as check_sb3_env

from vmshare_env import MixedMarkets, Scenario
from vmshare_env.wrappers import MarketContext, ScaledObservation, ShapedReward

MARKETS = [
    Scenario("VMShareDynamic-v0", horizon=6),
    Scenario("VMShareDynamic-v0", horizon=9, vms=7, auction="puff", migration_cost=0.1),
    Scenario(horizon=4),
]


def aided(env):
    return MarketContext(ScaledObservation(ShapedReward(env, 0.9)))


@pytest.mark.filterwarnings("ignore:.*(not having a spec|different from the unwrapped)")
@pytest.mark.parametrize("wrap", [lambda env: env, aided])
def test_both_checkers_pass(wrap):
    check_env(wrap(MixedMarkets(MARKETS, render_mode="ansi")))
    check_sb3_env(wrap(MixedMarkets(MARKETS)))


def test_each_episode_is_that_of_its_market_alone_under_all_wrappers():
    mixed = aided(MixedMarkets(MARKETS))
    rng = np.random.default_rng(0)
    seen = set()
    for seed in range(12):
        observation, info = mixed.reset(seed=seed)
        seen.add(info["market"])
        alone = aided(MARKETS[info["market"]].make())
        np.testing.assert_array_equal(observation, alone.reset(seed=seed)[0])
        for action in rng.integers(21, size=alone.unwrapped.scenario.steps):
            ours, theirs = mixed.step(action), alone.step(action)
            np.testing.assert_equal(ours[:4], theirs[:4])
            np.testing.assert_array_equal(mixed.unwrapped.action_masks(), alone.unwrapped.action_masks())
            assert ours[0] in mixed.observation_space
        assert ours[2]
    assert seen == {0, 1, 2}


def test_a_seed_fixes_later_markets_and_an_option_chooses_one():
    env = MixedMarkets(MARKETS)
    first, again = ([env.reset(seed=seed) for seed in [3, *[None] * 9]] for _ in range(2))
    np.testing.assert_equal(first, again)
    assert len({info["market"] for _, info in first}) == 3
    assert [env.reset(seed=0, options={"market": n})[1]["placement"].sum() for n in range(3)] == [20, 7, 10]
    with pytest.raises(ValueError, match="market"):
        env.reset(options={"market": 3})


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (Scenario(demand={"users": (1, 2)}), "scenario 1 has stations=2, but scenario 0 has stations=5"),
        (Scenario(capacity=5), "scenario 1 has columns=.*room"),
        (Scenario(actions="pair"), "scenario 1 has actions='pair'"),
        (7, "scenario 1: env must be"),
    ],
)
def test_unequal_shapes_are_refused_by_name(other, message):
    with pytest.raises(ValueError, match=message):
        MixedMarkets(["VMShare-v0", other])


def test_a_mix_is_not_taken_for_one_market():
    with pytest.raises(ValueError, match="plays 3 markets"):
        Scenario.of(aided(MixedMarkets(MARKETS)))
    envs = gym.vector.SyncVectorEnv([lambda: MixedMarkets(MARKETS)])
    for wrapper in MarketContext, ScaledObservation, ShapedReward:
        with pytest.raises(ValueError, match="to each copy"):
            wrapper(envs)
