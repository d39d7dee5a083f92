import numpy as np
import pytest
from stable_baselines3.common.vec_env import DummyVecEnv

from vmshare_env import MixedMarkets, Scenario
from vmshare_env.wrappers import MarketContext, ScaledObservation, ShapedReward
from vmshare_train import make_vec_env

DYNAMIC = Scenario("VMShareDynamic-v0", horizon=6)
LINE = np.where(np.abs(np.subtract.outer(range(5), range(5))) > 1, np.inf, 0.2)
PLAIN = [DYNAMIC, DYNAMIC.replace(horizon=9, vms=7, auction="puff"), Scenario(horizon=4, migration_cost=LINE)]
RULED = [
    DYNAMIC.replace(moves_per_auction=4, migration_time=1, move_budget=5, capacity=9, horizon=3, actions="pair"),
    DYNAMIC.replace(moves_per_auction=2, migration_time=3, move_budget=8, capacity=4, vms=11, actions="pair"),
]


def aided(scenario, gamma=0.81):
    return MarketContext(ScaledObservation(ShapedReward(scenario.make(), gamma)))


@pytest.mark.parametrize("with_aids", [False, True])
@pytest.mark.parametrize(("markets", "gammas"), [(PLAIN, [0.81] * 3), (RULED, [0.81, 0.9])])
def test_a_mix_equals_a_dummy_vec_env_of_its_markets(markets, gammas, with_aids):
    aids = {"shaping": 0.81, "scaled": True, "context": True} if with_aids else {}
    ours = make_vec_env(markets, 7, seed=5, **aids)
    playing = [n % len(markets) for n in range(7)]
    singles = [aided(markets[m], gammas[m]) if with_aids else markets[m].make() for m in playing]
    theirs = DummyVecEnv([lambda env=env: env for env in singles])
    theirs.seed(5)
    np.testing.assert_array_equal(ours.reset(), theirs.reset())
    assert ours.get_attr("scenario") == [markets[m] for m in playing]
    ours.action_space.seed(0)
    for _ in range(30):
        actions = np.array([ours.action_space.sample() for _ in playing])
        *outcome, infos = ours.step(actions)
        *expected, expected_infos = theirs.step(actions)
        np.testing.assert_equal(outcome, expected)
        np.testing.assert_equal(ours.env_method("action_masks"), theirs.env_method("action_masks"))
        assert all(row in ours.observation_space for row in outcome[0])
        assert [info["market"] for info in infos] == playing
        for info, wanted in zip(infos, expected_infos, strict=True):
            np.testing.assert_equal({key: info[key] for key in wanted}, wanted)
    if with_aids:
        assert [env.get_wrapper_attr("step_gamma") for env in singles] == pytest.approx([ours.step_gamma] * 7)


def test_more_markets_than_copies_take_turns():
    markets = [DYNAMIC.replace(horizon=2, vms=vms, migration_cost=vms / 10) for vms in range(5, 10)]
    envs = make_vec_env(markets, 2, shaping=0.81, scaled=True, context=True)
    runs = []
    for _ in range(2):
        envs.seed(3)
        runs.append([envs.reset()])
        for episode in range(5):
            playing = [2 * episode % 5, (2 * episode + 1) % 5]
            assert envs.market_of_copy.tolist() == playing
            for _ in range(2):
                observations, rewards, _, infos = envs.step(np.array([1, 5]))
                runs[-1] += [observations, rewards]
            for info, market in zip(infos, playing, strict=True):
                assert info["placement"].sum() == markets[market].vms
                alone = aided(markets[market])
                rows = info["terminal_observation"].reshape(5, -1)
                np.testing.assert_array_equal(rows[:, 12:], alone.context)
                held = alone.env.scaling.invert(rows[:, :12].ravel())[::12]
                np.testing.assert_array_equal(held, info["placement"])
    np.testing.assert_equal(*runs)


def test_staggering_cuts_each_copy_within_its_own_horizon():
    envs = make_vec_env(PLAIN, 6, seed=0, staggered=True)
    envs.reset()
    ended = np.array([envs.step(np.zeros(6, int))[2] for _ in range(9)])
    assert (1 + ended.argmax(0)).tolist() == [1, 2, 2, 4, 7, 4]


def test_lists_mappings_and_mixed_environments_are_taken():
    for given in ["VMShare-v0", DYNAMIC.make()], {"a": "VMShare-v0", "b": DYNAMIC}, MixedMarkets(PLAIN[:2]):
        assert [scenario.vms for scenario in make_vec_env(given, 2, vms=3).scenarios] == [3, 3]
    with pytest.raises(ValueError, match="scenario 'city' has stations=64"):
        make_vec_env({"ring": DYNAMIC, "city": "VMShareCity-v0"}, 2)
    with pytest.raises(ValueError, match="empty"):
        make_vec_env([], 2)
