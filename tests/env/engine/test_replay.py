"""A replay with one false bidder, against the plain auctions."""

import numpy as np
import pytest

from vmshare_env import Observation, Scenario, opa, uniform
from vmshare_env.auctions import puff_with_halves
from vmshare_env.demand.table import is_present
from vmshare_env.engine.calls import allocate_books
from vmshare_env.engine.markets import Markets
from vmshare_env.engine.replay import Bidder, Replay
from vmshare_env.kernel.curves import fill_curves

MOVING = {"kind": "road", "stations": 3, "stay": (2, 3), "convoys_per_step": 0.4}
COUNT = 6


def plain_sale(episode, table, step, station, supply):
    """The rows that take part, and their sale. The halves are those of the truthful episode."""
    rows = np.flatnonzero(is_present(table, step) & (table["station"] == station))
    vms, bids = table["vms"][rows].astype(np.int64), table["bid"][rows]
    if episode.scenario.auction == "puff":
        books = allocate_books(episode.scenario, episode.key, len(table), step + 1)
        fill_curves(books, episode.users, int(step), np.empty((1, 3, 1)), np.empty(1), False)
        first = books.users["in_first_half"][0, rows]
        return rows, puff_with_halves(vms, bids, supply, np.flatnonzero(first), np.flatnonzero(~first))
    return rows, uniform(vms, bids, supply, 0.3) if episode.scenario.auction == "uniform" else opa(vms, bids, supply)


@pytest.mark.parametrize(
    "settings",
    [
        {"auction": "opa"},
        {"auction": "uniform", "price": 0.3},
        {"auction": opa, "migration_time": 1},
        {"auction": "puff"},
        {"auction": "puff", "lookahead": 0},
        {"auction": "puff", "migration_time": 2, "moves_per_auction": 2, "capacity": 6, "move_budget": 9},
    ],
)
def test_a_replay_sells_and_shows_what_the_plain_auctions_do_with_the_truthful_halves(settings):
    scenario = Scenario(demand=MOVING, vms=12, horizon=8, **settings)
    rng = np.random.default_rng(0)
    markets = Markets(scenario, COUNT)
    markets.reset(0)
    episodes = [markets.episode(n) for n in range(COUNT)]
    vms, bids = rng.integers(1, 5, COUNT), rng.random(COUNT)
    bidders, tables = [], []
    for n, episode in enumerate(episodes):
        table = episode.users.copy()
        rows = np.flatnonzero(table["bid"] == table["bid"][2])
        bidders.append(Bidder(episode, rows, table["vms"][2], table["bid"][2]))
        table["vms"][rows], table["bid"][rows] = vms[n], bids[n]
        tables.append(table)
    replay = Replay(scenario, bidders, markets.state.keys.copy(), vms, bids)
    markets.load(replay)
    markets.reset()

    utilities = np.zeros(COUNT)
    for _ in range(scenario.steps):
        step = markets.state.steps[0]
        seen = Observation(scenario, markets.observations())
        markets.step(rng.integers(3, size=(COUNT, 2)))
        for n, (episode, table, bidder) in enumerate(zip(episodes, tables, bidders, strict=True)):
            revenue = 0
            for k in range(3):
                if scenario.lookahead:
                    shown = plain_sale(episode, table, step, k, seen.held[n, k] - seen.incoming[n, k])[1]
                    assert seen.revenue[n, k] == pytest.approx(shown.revenue, abs=1e-6)
                if markets.state.steps[0] > step:
                    rows, sale = plain_sale(episode, table, step, k, markets.last_supplies()[n, k])
                    own = np.isin(rows, bidder.rows)
                    utilities[n] += bidder.bid * min(sale.allocation[own].sum(), bidder.vms) - sale.payments[own].sum()
                    revenue += sale.revenue
            assert markets.revenues[n] == pytest.approx(revenue)
    assert utilities.any()
    assert max(len(bidder.rows) for bidder in bidders) > 1
    assert replay.utilities == pytest.approx(utilities)
