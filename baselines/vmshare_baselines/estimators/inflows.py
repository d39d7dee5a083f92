"""The flows of users between stations, and their dwell times, estimated from training episodes."""

from typing import NamedTuple

import numpy as np

from vmshare_baselines.protocol.seeds import Purpose, affordable_episodes
from vmshare_env import Scenario
from vmshare_env.arrays import Floats, Ints, Users
from vmshare_env.model.probe import cached_by_scenario

_MOST_SOURCES = 4
_STATION_STEPS = 2**20
_LONGEST_STAY = 4096  # longer ones count as this


class Inflows(NamedTuple):
    """For each station, the few upstream stations that send it most users. All shares are 0 where nobody moves.

    Attributes:
        stations: (K, sources), the upstream stations.
        shares: (K, sources). Of the requested VMs that leave that upstream station, the share that comes here next.
        stays: the distribution of dwell times: `[d]` is the share of the stays before a move that last d auctions.
    """

    stations: Ints
    shares: Floats
    stays: Floats


@cached_by_scenario(4)
def inflows_of(scenario: Scenario) -> Inflows:
    """Count the moves in training episodes. Stays that the episode's start or end cuts short are censored."""
    stations = scenario.stations
    left = np.zeros(stations)
    stays = np.zeros(min(scenario.horizon, _LONGEST_STAY) + 1)
    pairs = []
    vms = []
    for episode in Purpose.TRAIN.episodes(scenario, 0, affordable_episodes(scenario, _STATION_STEPS, fewest=8)):
        users = episode.users
        leaving = users[users["end"] < scenario.horizon]
        left += np.bincount(leaving["station"], leaving["vms"], stations)
        before, after = _moves(users, scenario.horizon)
        pairs.append(after["station"].astype(np.int64) * stations + before["station"])
        vms.append(before["vms"])
        whole = before[before["start"] > 0]
        stays += np.bincount(np.minimum(whole["end"] - whole["start"], len(stays) - 1), minlength=len(stays))
    pair, index = np.unique(np.concatenate(pairs), return_inverse=True)
    destination, source = np.divmod(pair, stations)
    share = np.bincount(index, np.concatenate(vms), len(pair)) / np.maximum(left[source], 1)
    return Inflows(*_strongest(stations, destination, source, share), stays / max(stays.sum(), 1))


def _moves(users: Users, horizon: int) -> tuple[Users, Users]:
    """The stays before and after each move. A user keeps their request and bid, so no id is needed to follow them."""
    users = users[np.lexsort((users["start"], users["vms"], users["bid"]))]
    before = users[:-1]
    after = users[1:]
    is_same_user = (before["bid"] == after["bid"]) & (before["vms"] == after["vms"]) & (before["end"] == after["start"])
    has_moved = is_same_user & (before["station"] != after["station"]) & (before["end"] < horizon)
    return before[has_moved], after[has_moved]


def _strongest(stations: int, destination: Ints, source: Ints, share: Floats) -> tuple[Ints, Floats]:
    """For each destination, the sources with the largest shares, and those shares."""
    order = np.lexsort((-share, destination))
    rank = np.arange(len(order)) - np.searchsorted(destination[order], destination[order])
    kept = order[rank < _MOST_SOURCES]
    place = destination[kept], rank[rank < _MOST_SOURCES]
    width = int(place[1].max(initial=0)) + 1
    sources = np.zeros((stations, width), np.int64)
    shares = np.zeros((stations, width))
    sources[place] = source[kept]
    shares[place] = share[kept]
    return sources, shares
