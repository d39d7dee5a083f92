"""A stored run is never tested on days that it trained on."""

import json

import pandas as pd
import pytest

from vmshare_env import Scenario, read_bids
from vmshare_train import audit, compare, load_policy, score, size, train


def market(days):
    rows = [(n, *user) for n, day in enumerate(days) for user in (("a", 2, 1 + day / 64), ("b", 2, 2 - day / 64))]
    return Scenario(demand=read_bids(pd.DataFrame(rows, columns=["episode", "station", "vms", "bid"])), horizon=3)


def trained(scenario, folder):
    return train(scenario, "ppo", steps=16, hyper={"n_envs": 2, "n_steps": 8, "batch_size": 16}, out=folder)


def without_days(folder):
    """The run as it was stored before runs recorded their days."""
    stored = json.loads((folder / "run.json").read_text())
    del stored["trained_days"]
    (folder / "run.json").write_text(json.dumps(stored))
    return folder


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return trained(market(range(10)), tmp_path_factory.mktemp("run"))  # on the days 0 to 5


@pytest.mark.parametrize(
    ("days", "split"), [(range(5), "tune"), (range(9, -1, -1), "test"), ([20, 21, 22, 23, 3], "test"), ([0, 1], "test")]
)
def test_a_cut_reordered_or_mixed_file_is_refused(run, days, split):
    with pytest.raises(ValueError, match="it trained on . of the . days"):
        score(market(days), run, episodes=10, split=split)


@pytest.mark.parametrize(
    "test",
    [
        lambda env, run: compare(env, {"mine": load_policy(run, env)}, episodes=10, quiet=True),
        lambda env, run: audit(env, str(run), bidders=2, quiet=True),
        lambda env, run: size(env, agent=str(run), vm_cost=0.1, episodes=10, quiet=True),
    ],
)
def test_every_test_refuses(run, test):
    with pytest.raises(ValueError, match="it trained on"):
        test(market(range(5)), run)


@pytest.mark.filterwarnings("ignore:.*[Ii]ntervals")
@pytest.mark.parametrize("days", [range(10), range(20), range(30, 35), [0], [0, 30]])
def test_the_same_a_longer_another_or_an_in_sample_file_is_played(run, days):
    assert all(score(market(days), run, episodes=10, split=split).value > 0 for split in ("tune", "test"))


@pytest.mark.filterwarnings("ignore:.*[Ii]ntervals")
def test_a_file_whose_days_are_all_alike_is_played(tmp_path):
    assert score(market([1] * 5), trained(market([1] * 5), tmp_path), episodes=10).value > 0


def test_a_run_of_a_single_day_is_refused_where_that_is_held_out(tmp_path):
    with pytest.raises(ValueError, match="it trained on"):
        score(market([1, 0]), trained(market([0]), tmp_path), episodes=10, split="test")


def test_a_released_run_trained_on_both_of_two_days(tmp_path):
    today = market([0, 1])
    released = without_days(trained(today.replace(demand=today.demand.as_released()), tmp_path))
    with pytest.raises(ValueError, match="it trained on 1 of the 1"):
        score(today, released, episodes=10, split="test")
    assert not load_policy(released, today).caveats
    assert "does not record" in load_policy(released, market(range(5))).caveats[0]
