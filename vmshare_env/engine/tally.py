"""Each station's totals over a played episode: the VMs requested and sold, and its users' surplus."""

import numpy as np

from vmshare_env.arrays import Moves, Records
from vmshare_env.demand.table import stretches
from vmshare_env.engine.allocate import allocate_books
from vmshare_env.engine.episode import Episode
from vmshare_env.kernel.auctions.sales import TALLY, tally_sales
from vmshare_env.kernel.chunks import chunks
from vmshare_env.kernel.state import NOBODY
from vmshare_env.model.own_auction import OwnAuction

_USER_WORK = 16  # rationing goes down a book several times


def tally(episode: Episode, moves: Moves) -> Records:
    """A `TALLY` for each station. `moves` has one for each step, all legal; a stay has equal entries."""
    scenario = episode.scenario
    by_auction = _supply_changes(moves.reshape(scenario.horizon, -1, 2), scenario.migration_time)
    if scenario.own_auction:
        return _tally_own(scenario.own_auction, episode, by_auction)
    books = allocate_books(scenario, episode.key, len(episode.users), scenario.horizon)
    held = episode.start.astype(np.int64)
    latest = np.zeros(scenario.stations, TALLY)
    totals = np.zeros(scenario.stations, TALLY)
    for steps in chunks(scenario.horizon, scenario.stations + _USER_WORK * len(episode.users)):
        tally_sales(books, episode.users, steps.start, by_auction[steps], held, latest, totals)
    return totals


def _supply_changes(moves: Moves, migration_time: int) -> Moves:
    """For each auction and move, the station that a VM leaves and the station at which one lands, or NOBODY."""
    changes = np.array(moves, np.int64, order="C")
    changes[moves[..., 0] == moves[..., 1]] = NOBODY
    changes[..., 1] = np.roll(changes[..., 1], migration_time, axis=0)
    changes[:migration_time, :, 1] = NOBODY
    return changes


def _tally_own(auction: OwnAuction, episode: Episode, moves: Moves) -> Records:
    """One sale for each stretch of auctions in which a station's users and supply stay the same."""
    totals = np.zeros((episode.scenario.stations, 3))
    for k in range(len(totals)):
        gained = (moves[..., 1] == k).sum(axis=1) - (moves[..., 0] == k).sum(axis=1)
        held = (episode.start[k] + gained.cumsum()).tolist()
        for begin, end, book in stretches(episode.users, k, 0, len(moves), np.flatnonzero(gained)):
            _, sold, surplus = auction.outcomes(book, [held[begin]])[:, 0]
            totals[k] += (end - begin) * np.array([book["vms"].sum(), sold, surplus])
    return totals.view(TALLY)[:, 0]
