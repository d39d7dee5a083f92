"""A model gets the columns and the unit of money that it trained on, and is not tested on its training days."""

import numpy as np
import pytest
import torch
from gymnasium.wrappers import FrameStackObservation
from stable_baselines3 import PPO

from vmshare_env import Scenario, read_bids
from vmshare_env.demand.recorded import BidTables
from vmshare_env.wrappers import ScaledObservation
from vmshare_train import Wrapped, make_vec_env, score


def trained(env):
    model = PPO("MlpPolicy", env, n_steps=6, batch_size=6, n_epochs=1, seed=0, policy_kwargs={"net_arch": [16]})
    # Opinionated weights, so that other inputs lead to other actions.
    for weights in model.learn(6).policy.parameters():
        torch.nn.init.normal_(weights, std=0.5 * (weights.ndim > 1) + 1e-9)
    return model


def save_as_released(model, path):
    for space in model.observation_space, model.action_space:
        vars(space).pop("vmshare", None)
    model.save(path)


def market(folder, days, dear_day):
    """Bids that are the same for a day in every file, and one very high bid on `dear_day`."""
    rows = [f"{dear_day},s0,1,30.0"]
    for day in days:
        rows += [f"{day},s{n % 3},1,{bid:.3f}" for n, bid in enumerate(np.random.default_rng(day).uniform(1, 3, 12))]
    (folder / "bids.csv").write_text("\n".join(["episode,station,vms,bid", *sorted(rows)]))
    return Scenario(demand=read_bids(folder / "bids.csv"), horizon=6, vms=6)


def in_highest_bid(scenario):
    """The market whose unit is the highest bid of all days."""
    return scenario.replace(demand=BidTables(scenario.demand.to_json()["tables"], scenario.labels))


def scored(scenario, agent, **options):
    return pytest.approx(score(scenario, agent, episodes=6, **options).value)


def function(model):
    return lambda observation: model.predict(observation, deterministic=True)[0]


@pytest.mark.parametrize("save", [PPO.save, save_as_released])
@pytest.mark.parametrize("tested", [{"migration_time": 1}, {"moves_per_auction": 2}, {"lending_cost": 0}])
def test_a_zip_of_other_columns_is_refused(save, tested, tmp_path):
    save(trained(Scenario(capacity=9).make()), tmp_path / "model.zip")
    score(Scenario(capacity=7, horizon=3), tmp_path / "model.zip", episodes=2)
    with pytest.raises(ValueError, match="columns"):
        score(Scenario(horizon=3, **tested), tmp_path / "model.zip", episodes=2)


@pytest.mark.parametrize("wrapper", [lambda env: env, ScaledObservation, lambda env: FrameStackObservation(env, 2)])
def test_a_released_zip_counts_in_the_highest_bid_of_all_days(wrapper, tmp_path):
    today = market(tmp_path, range(5), dear_day=4)
    released = in_highest_bid(today)
    assert today.max_bid < 3 < released.max_bid
    model = trained(wrapper(released.make()))
    save_as_released(model, tmp_path / "model.zip")
    expected = scored(released, Wrapped(function(model), wrapper)).expected
    assert expected == scored(today, Wrapped(tmp_path / "model.zip", wrapper))


def test_a_model_keeps_its_unit_on_its_own_bids_and_takes_that_of_another_market(tmp_path):
    first = market(tmp_path, range(5), dear_day=0)
    model = trained(first.make())
    model.save(tmp_path / "model.zip")
    later = market(tmp_path, range(1, 7), dear_day=6)
    other = market(tmp_path, range(10, 15), dear_day=14)
    own_unit = scored(in_highest_bid(later), function(model)).expected
    assert own_unit != scored(later, function(model))
    for agent in model, model.policy, tmp_path / "model.zip":
        assert own_unit == scored(later, agent)
        assert scored(other, function(model)).expected == scored(other, agent)


def test_a_zip_is_not_tested_on_days_that_it_trained_on(tmp_path):
    trained(market(tmp_path, range(9), dear_day=0).make()).save(tmp_path / "model.zip")
    shorter = market(tmp_path, range(4), dear_day=0)
    for split in "tune", "test":
        with pytest.raises(ValueError, match="trained on 1 of the days"):
            scored(shorter, tmp_path / "model.zip", split=split)


def test_a_zip_that_trains_on_takes_the_new_unit(tmp_path):
    today = market(tmp_path, range(5), dear_day=4)
    save_as_released(trained(in_highest_bid(today).make()), tmp_path / "model.zip")
    model = PPO.load(tmp_path / "model.zip", make_vec_env(today, 1)).learn(6)
    model.save(tmp_path / "model.zip")
    for agent in model, tmp_path / "model.zip":
        assert scored(today, function(model)).expected == scored(today, agent)
