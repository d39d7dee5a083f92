"""The generalist's training repeats, and its parts do what they stand in for."""

import numpy as np
import pytest

from vmshare_env import Scenario
from vmshare_train import load_policy, train_generalist
from vmshare_train.learn.fvi.fitting import StaggeredMarkets
from vmshare_train.learn.generalist import markets as training_markets
from vmshare_train.learn.generalist.agent import load
from vmshare_train.learn.vec_env import VMShareVecEnv

TINY = [Scenario(horizon=4, actions="pair"), Scenario(horizon=4, lookahead=0, migration_time=1, move_budget=2)]


def test_the_command_stores_a_policy_that_repeats_for_a_seed(vmshare, tmp_path, monkeypatch):
    monkeypatch.setattr(training_markets, "training_market", lambda index: TINY[index % 2])
    command = "train-generalist", "--no-parallel", "--markets", 4, "--updates", 3, "--out"
    statuses = [vmshare(*command, out, "--seed", seed)[0] for out, seed in [("a", 0), ("b", 0), ("c", 1), ("a", 0)]]
    assert statuses == [0, 0, 0, 2]
    first, same, other = (load(tmp_path / out)[1]["future.weight"] for out in "abc")
    assert np.array_equal(first, same)
    assert not np.array_equal(first, other)
    run = load_policy(tmp_path / "a", TINY[0].replace(horizon=20)).run
    assert (run.recipe.method, run.scenario["summary"], run.steps) == ("fvi", "4 random markets", 3 * 4 * (512 // 5))


def test_staggered_markets_play_the_episodes_of_the_vector():
    scenario = Scenario("VMShareDynamic-v0", horizon=4, moves_per_auction=2, actions="pair")
    vector = VMShareVecEnv(scenario, 3, staggered=True)
    vector.seed(7)
    markets = StaggeredMarkets(scenario, 3, 7)
    assert np.array_equal(markets.reset(), vector.reset())
    for moves in np.random.default_rng(0).integers(5, size=(20, 3, 2)):
        observations, ended = markets.step(moves)
        expected, _, expected_ended, _ = vector.step(moves)
        assert np.array_equal(observations, expected)
        assert np.array_equal(ended, expected_ended)


def test_warm_copies_end_their_episodes_one_after_another():
    markets = StaggeredMarkets(Scenario(horizon=4, move_budget=1), 4, 0, is_warm=True)
    time_left = markets.reset()[:, markets.scenario.columns.index("time_left")]
    assert sorted(time_left) == [1, 2, 3, 4]


@pytest.mark.parametrize("bad", [{"markets": 3}, {"markets": 5001}, {"updates": 0}, {"seed": -1}])
def test_bad_arguments_are_refused_by_name(bad, tmp_path):
    with pytest.raises(ValueError, match=f"{next(iter(bad))} must be"):
        train_generalist(tmp_path / "run", **bad)
    assert not (tmp_path / "run").exists()
