"""Demand that travels: convoys on a one-way ring."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from vmshare_env.arrays import Floats, Ints, Keys, Users
from vmshare_env.checks import MAX_HORIZON, MAX_ROWS, MAX_STATIONS, count_range, number, whole
from vmshare_env.copies import copy_of
from vmshare_env.demand.base import EpisodeTables
from vmshare_env.demand.generated import MANY_USERS, GeneratedDemand
from vmshare_env.demand.snapshots import Snapshots
from vmshare_env.demand.user_distribution import Bids, UserDistribution
from vmshare_env.kernel.sampling.convoys import Convoys, draw_convoys


class Road(GeneratedDemand):
    """Convoys of users who travel along a one-way ring of stations: the kind "road".

    Convoys enter at a uniform station as a Poisson process. An episode opens in the steady state.

    Args:
        stations: the number of stations.
        users_per_convoy: the users who travel together. Each keeps their request and bid.
        convoys_per_step: the mean number that enter, over the whole ring.
        stay: the fewest and the most steps that a convoy spends at a station.
        onward: the chance that it then goes on to the next station. Otherwise it leaves.
        requests: the fewest and the most VMs that a user asks for, drawn uniformly.
        bids: the bid per VM: a uniform range (lowest, highest), a SciPy distribution, or observed bids.
    """

    travels = True

    def __init__(
        self,
        stations: int = 6,
        users_per_convoy: int = 4,
        convoys_per_step: float = 0.075,
        stay: Sequence[int] = (6, 10),
        onward: float = 0.8,
        requests: Sequence[int] = (1, 3),
        bids: Bids = (0, 1),
    ) -> None:
        self._settings = copy_of({name: value for name, value in locals().items() if name != "self"})
        self._set_user_distribution(UserDistribution(requests, bids))
        self._set_dimensions(whole("stations", stations, 2, MAX_STATIONS), self._user_distribution.max_bid, None, None)
        users = whole("users_per_convoy", users_per_convoy, 1, MAX_ROWS)
        per_step = number("convoys_per_step", convoys_per_step, 0, MAX_ROWS)
        shortest, longest = count_range("stay", stay, MAX_HORIZON)
        onward = number("onward", onward, 0, 1)
        if onward == 1:
            raise ValueError("onward must be below 1, or no convoy would ever leave")
        self.longest_stay = longest
        self._mean_stay = (shortest + longest) / 2
        present = per_step * self._mean_stay / (1 - onward)
        self._convoys = Convoys(self.stations, users, per_step, present, shortest, longest, onward)
        self._users_per_station = present * users / self.stations

    def draw_tables(self, keys: Keys, days: Ints, horizon: int) -> EpisodeTables:
        tables = self._draw_by_convoy(keys, horizon)
        if self._users_per_station > MANY_USERS:
            tables.sort_by_bid()
        return tables

    def _draw_by_convoy(self, keys: Keys, horizon: int) -> EpisodeTables:
        def draw(piece: slice, rows: Users, bounds: Ints) -> None:
            draw_convoys(keys[piece], self._convoys, horizon, self._user_distribution.ranges, rows, bounds)

        return self._draw_growing_tables(len(keys), horizon, 1, draw)

    def snapshots(self, rows: Users, key: int, horizon: int) -> Snapshots:
        """`redraw` needs each convoy's users in adjacent rows. A table sorted by bid is therefore drawn again."""
        is_crowded = self._users_per_station > MANY_USERS
        if is_crowded:
            rows = self._draw_by_convoy(np.array([key], np.uint64), horizon).rows
        return Snapshots.of(rows, horizon, is_crowded)

    def redraw(self, now: Snapshots, rng: np.random.Generator) -> Snapshots:
        size = self._convoys.users
        age = now.age[::size]
        was_under_way = age == now.steps[now.snapshot[::size]]
        ends = rng.random(len(age)) < self._hazards[was_under_way.astype(int), age]
        goes_on = rng.random(len(age)) < self._convoys.onward
        stays = np.flatnonzero(np.repeat(~ends | goes_on, size))
        later = now.step_on(stays, np.repeat(ends, size)[stays].astype(int))

        entries = np.repeat(np.arange(len(now.steps)), rng.poisson(self._convoys.per_step, len(now.steps)))
        station = np.repeat(rng.integers(self.stations, size=len(entries)), size)
        vms, bid = self._user_distribution.draw(rng, len(station))
        return later.joined(np.repeat(entries, size), station, vms, bid, self.stations)

    @cached_property
    def _hazards(self) -> Floats:
        """By age, the chance that a stay ends with this step: for a whole stay, and for one under way at step 0."""
        whole_stay = 1.0 * (np.arange(1, self.longest_stay + 1) >= self._convoys.shortest_stay)
        rest_of_stay = whole_stay[::-1].cumsum()[::-1]
        weights = np.stack([whole_stay, rest_of_stay])
        return weights / weights[:, ::-1].cumsum(1)[:, ::-1]

    def usual_requests(self, horizon: int) -> Floats:
        return np.full(self.stations, self._users_per_station * self._user_distribution.mean_request)

    def expected_users(self, horizon: int) -> float:
        return self._convoys.users * self._convoys.present * (1 + horizon / self._mean_stay)

    def to_json(self) -> dict[str, Any]:
        return {"kind": "road", **copy_of(self._settings), **self._user_distribution.to_json()}
