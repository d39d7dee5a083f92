"""Large jobs give the same values as small ones, in short calls, or are refused at once."""

import gymnasium as gym
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from vmshare_env import Demand, Scenario, opa
from vmshare_env.engine import calls
from vmshare_env.engine import episode as episode_module
from vmshare_env.engine.markets import Markets
from vmshare_env.kernel import jit
from vmshare_env.model.network import Costs

AUCTIONS = [{"auction": "opa"}, {"auction": "puff"}, {"auction": "uniform", "price": 0.5}]
STAY = np.zeros((1, 2), np.int64)


def started(count=1, **settings):
    markets = Markets(Scenario("VMShareDynamic-v0", **settings), count)
    markets.reset(0)
    return markets


@pytest.mark.parametrize("auction", AUCTIONS)
@pytest.mark.parametrize(("users", "vms"), [(3, 20), (100, 40), (100, 1000)])
def test_whole_curves_equal_the_windows_of_play(auction, users, vms):
    markets = started(demand={"users_per_station": users}, vms=vms, horizon=30, **auction)
    for curves in markets.episode(0).block(0, 30, vms + 2):
        around = np.maximum(markets.state.placement[0, :, None] + [-1, 0, 1], 0)
        assert np.array_equal(np.take_along_axis(curves, around, 1), markets.nearby_revenues(0))
        markets.step(STAY)


def test_a_long_book_sells_at_the_plain_auctions_price():
    markets = started(demand={"kind": "fixed", "users": [300, 100]}, vms=90)
    users = markets.episode(0).users
    markets.step(STAY)
    for k, held in enumerate(markets.state.placement[0]):
        own = users[users["station"] == k]
        assert markets.state.prices[0, k] == pytest.approx(opa(own["vms"], own["bid"], held).price)


@pytest.mark.parametrize("auction", AUCTIONS)
def test_blocks_open_the_books_once(auction, monkeypatch):
    episode = started(horizon=40, **auction).episode(0)
    expected = [episode.curves(step) for step in range(40)]
    fill_curves = episode_module.fill_curves
    resumes = []
    monkeypatch.setattr(episode_module, "fill_curves", lambda *given: resumes.append(given[-1]) or fill_curves(*given))
    monkeypatch.setattr(episode_module, "_BLOCK_CELLS", 1000)
    monkeypatch.setattr(jit, "WORK", 500)
    blocks = [curves for _, curves in episode.blocks(21)]
    assert np.array_equal(np.concatenate(blocks), expected)
    assert len(resumes) > len(blocks) > 1
    assert resumes.count(False) == 1


def test_markets_play_the_same_in_pieces(monkeypatch):
    def play():
        markets = started(20, horizon=6, start="random", auction="puff")
        observed = []
        for moves in np.random.default_rng(0).integers(0, 5, (6, 20, 2)):
            observed.append((markets.step(moves), markets.observations().tolist(), markets.rewards.tolist()))
        return observed, len(calls.step_pieces(markets.state))

    whole, _ = play()
    for work in 100, 3000:
        monkeypatch.setattr(jit, "WORK", work)
        observed, count = play()
        assert count > 1
        assert observed == whole


def test_an_interrupted_step_needs_a_reset(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(jit, "WORK", 1)
    markets = started(2)
    monkeypatch.setattr("vmshare_env.engine.markets.part_of", interrupt)
    with pytest.raises(KeyboardInterrupt):
        markets.step(np.zeros((2, 2), np.int64))
    with pytest.raises(gym.error.ResetNeeded):
        markets.step(np.zeros((2, 2), np.int64))


def test_draws_that_would_take_minutes_are_refused():
    with pytest.raises(ValueError, match='lower num_envs or vms, or use start="even"'):
        gym.make_vec("VMShare-v0", 20_000, vms=1_000_000).reset()
    with pytest.raises(ValueError, match="lower horizon or the number of stations"):
        started(demand={"stations": 5000, "stay": 1e6, "mobility": 0}, horizon=1_000_000, actions="pair")


def test_saturation_is_the_peak_of_requests():
    rows = [(0, 10**6, 1, 0, 2), (0, 10**6, 1, 2, 9), (1, 2, 1, 0, 3), (1, 3, 1, 2, 99), (1, 7, 1, 5, 6)]
    assert list(started(demand=Demand(lambda rng: rows, 3, 1), horizon=5, vms=10**6).episode(0).saturation()) == [
        10**6,
        5,
        0,
    ]


def test_the_nearest_of_many_stations():
    positions = np.random.default_rng(0).integers(0, 60, (1100, 2)) / 7
    distances = cdist(positions, positions) + np.diag(np.full(1100, np.inf))
    assert Costs.build(2, positions, 1100).nearest() == pytest.approx(2 * distances.min(1))


def test_a_large_matrix_with_a_cheap_detour_is_not_taken_for_a_metric():
    matrix = np.ones((1100, 1100))
    assert Costs.build(matrix, None, 1100).obey_triangle_inequality()
    matrix[3, 4] = 2.5
    assert not Costs.build(matrix, None, 1100).obey_triangle_inequality()


def test_a_long_table_is_ordered_by_its_content():
    rng = np.random.default_rng(0)
    bids = rng.choice([-0.0, 0.0, 1e-300, *rng.random(20)], 3000)
    table = {"station": rng.integers(0, 3, 3000), "vms": rng.choice([1, 2, 300], 3000), "bid": bids}
    table |= {"start": rng.choice([0, 1, 256], 3000), "end": rng.choice([257, 258, 10**6], 3000)}
    rows = started(demand=Demand(lambda rng: table, 3, 1)).episode(0).users
    drawn = zip(bids, table["station"], table["vms"], table["start"], table["end"], strict=True)
    assert rows.tolist() == sorted(drawn, key=lambda row: (-row[0], *row[1:]))
