"""Which recorded days each activity plays, whatever the split of the scenario that it is given."""

from unittest.mock import Mock

import gymnasium as gym
import pytest

from vmshare_baselines import CMAP, Planner
from vmshare_baselines.agents.simple import Fixed, Stay
from vmshare_env import read_bids
from vmshare_train import Wrapped
from vmshare_train.evaluate.evaluation_set import EvaluationSet
from vmshare_train.learn import training
from vmshare_train.learn.recipe import Recipe
from vmshare_train.learn.training import train

TRAINING_DAYS = {0, 1, 2, 3, 4, 5}
TUNING_DAYS = {6, 7}
TEST_DAYS = {8, 9}


@pytest.fixture
def played():
    return set()


@pytest.fixture(params=["train", "tune", "test"])
def scenario(request, tmp_path, monkeypatch, played):
    """Ten recorded days, on each of which the highest bid is 100 plus its number. Drawing one adds it to `played`."""
    rows = [f"{day},a,2,{100 + day}\n{day},b,1,1" for day in range(10)]
    (tmp_path / "bids.csv").write_text("\n".join(["episode,station,vms,bid", *rows]))
    demand = read_bids(tmp_path / "bids.csv")
    assert demand.bid_scale == 105  # of the training days; it is worked out here, since that is no play
    draw_tables = demand.draw_tables

    def spy(*arguments):
        tables = draw_tables(*arguments)
        played.update(int(bid) - 100 for bid in tables.rows["bid"] if bid >= 100)
        return tables

    # Every new scenario reads the training days for its number of VMs, which is no play.
    usual_requests = demand.usual_requests(1)
    monkeypatch.setattr(demand, "usual_requests", lambda horizon: usual_requests)
    monkeypatch.setattr(demand, "day_digests", demand.day_digests().copy)  # nor is hashing them
    monkeypatch.setattr(demand, "draw_tables", spy)
    return gym.make("VMShare-v0", demand=demand, horizon=2, split=request.param).unwrapped.scenario


@pytest.mark.parametrize("network", ["mlp", "station"])
def test_training_plays_the_training_days_and_only_its_curve_the_tuning_days(
    scenario, played, network, tmp_path, monkeypatch
):
    hyper = {"steps": 16, "n_envs": 4, "n_steps": 4, "batch_size": 16, "hidden": 4}
    recipe = Recipe.build(scenario, "ppo", network, 0, hyper)
    train(scenario, recipe, tmp_path / "with-curve")
    assert played == TRAINING_DAYS | TUNING_DAYS
    played.clear()
    monkeypatch.setattr(training, "TuningCurveRecorder", Mock())
    train(scenario, recipe, tmp_path / "run")
    assert played == TRAINING_DAYS


def test_the_forecast_is_made_from_the_training_days(scenario, played):
    Planner(scenario, forecast=0.5)
    assert played == TRAINING_DAYS


def test_tuning_plays_the_tuning_days(scenario, played):
    CMAP.tuned(scenario, beta=1, dt=1, clocks="all")
    assert played == TUNING_DAYS


def test_a_tuned_planner_never_meets_the_test_days(scenario, played):
    Planner.tuned(scenario, threshold=0, smoothing=0.5, forecast=0.5)
    assert played == TRAINING_DAYS | TUNING_DAYS


def test_the_fixed_placement_is_chosen_on_the_tuning_days(scenario, played):
    Fixed(scenario)
    assert played == TUNING_DAYS


@pytest.mark.parametrize("enter", [lambda agent: agent, lambda agent: Wrapped(agent, lambda env: env)])
def test_agents_are_evaluated_on_the_test_days(scenario, played, enter):
    EvaluationSet(scenario, episodes=4, seed=0).evaluate(enter(Stay(scenario)))
    assert played == TEST_DAYS


def test_the_optimum_is_that_of_the_test_days(scenario, played, monkeypatch, tmp_path):
    monkeypatch.setenv("VMSHARE_CACHE", str(tmp_path))
    EvaluationSet(scenario, episodes=4, seed=0).optimal_returns()
    assert played == TEST_DAYS
