import numpy as np
import pytest

from vmshare_baselines.protocol import Purpose
from vmshare_env import Demand, Scenario
from vmshare_env.demand.table import as_rows
from vmshare_train.evaluate.evaluation_set import EvaluationSet
from vmshare_train.studies.lies import false_bids
from vmshare_train.studies.regret import sample_bidders, users_of


def test_a_user_who_moves_is_one_bidder():
    scenario = Scenario("VMShareRoad-v0", horizon=30)
    sample = sample_bidders(EvaluationSet(scenario, 20, 0))
    for bidder, episode in zip(sample.bidders, Purpose.TEST.episodes(scenario, 0, 20), strict=True):
        assert np.array_equal(bidder.episode.users, episode.users)
        assert np.array_equal(bidder.rows, np.flatnonzero(episode.users["bid"] == bidder.bid))
    assert max(len(bidder.rows) for bidder in sample.bidders) > 1


def test_where_bids_are_shared_only_a_row_that_continues_another_joins_it():
    rows = [(0, 1, 0.5, 0, 3), (0, 1, 0.5, 0, 4), (0, 1, 0.5, 4, 6), (1, 1, 0.5, 3, 5), (1, 2, 0.5, 4, 9)]
    users, is_guess = users_of(as_rows(rows, ["a", "b"], 1))
    assert (users.tolist(), is_guess) == ([0, 1, 2, 0, 4], True)


def test_false_bids_lie_just_above_and_below_each_rival_and_never_above_max_bid():
    rows = [(0, 1, 0.123), (0, 1, 0.456), (0, 1, 1.0)]
    scenario = Scenario(demand=Demand(lambda rng: rows, 2, 1))
    bidders = sample_bidders(EvaluationSet(scenario, 10, 0)).bidders
    for bids in false_bids(scenario, bidders).T:
        assert (bids.min(), bids.max()) == (0, 1)
        for rival in 0.123, 0.456:
            assert bids[bids < rival].max() == pytest.approx(rival, abs=1e-5)
            assert bids[bids > rival].min() == pytest.approx(rival, abs=1e-5)
