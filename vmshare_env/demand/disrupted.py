"""A surge or an outage of users, which only test episodes have."""

from itertools import pairwise
from typing import Any

import numpy as np

from vmshare_env.arrays import Floats, Ints, Keys, Users
from vmshare_env.checks import number, whole
from vmshare_env.demand.base import Demand, EpisodeTables
from vmshare_env.demand.generated import GeneratedDemand
from vmshare_env.demand.table import by_bid
from vmshare_env.demand.uniforms import derived_keys, uniforms

_PLACE_STREAM = 1
_USERS_STREAM = 2
_MOST_FACTOR = 100


class Disrupted(Demand):
    """Another demand, whose test episodes have a surge or an outage: the kind "disrupted".

    Each test episode draws when that happens, and at which run of consecutive stations. Training and tuning episodes
    are those of `base`. The split reaches `draw_tables` as the day: 1 for a test, and otherwise 0.

    Args:
        base: a fixed, ring, city or road demand.
        factor: how many times the usual users those stations then have. 0 is an outage.
        share_of_stations: how many stations are hit. At least one is.
        share_of_time: how much of the episode it lasts. It is at least one auction.
    """

    held_out_days = 1

    def __init__(self, base: Demand, factor: int, share_of_stations: float = 0.3, share_of_time: float = 0.3) -> None:
        if not isinstance(base, GeneratedDemand) or base.recorded_days:
            raise ValueError("base must be a fixed, ring, city or road demand, as a dict with its kind")
        self._base = base
        self._factor = whole("factor", factor, 0, _MOST_FACTOR)
        if self._factor == 1:
            raise ValueError("factor=1 would change nothing: give 0 for an outage, or 2 or more for a surge")
        self._share_of_stations = number("share_of_stations", share_of_stations, 0, 1)
        self._share_of_time = number("share_of_time", share_of_time, 0, 1)
        self._set_dimensions(base.stations, base.max_bid, base.period, None)
        self._stations_hit = max(1, round(self._share_of_stations * self.stations))
        self.travels = base.travels
        self.longest_stay = base.longest_stay
        self.notes = base.notes
        event = f"a surge to {self._factor} times the users" if self._factor else "an outage of all users"
        self.caveat = (
            f"Each test episode has {event} at {self._stations_hit} of the stations, "
            f"for {self._share_of_time:.0%} of its time. Training and tuning episodes have none."
        )

    @property
    def phases(self) -> Floats | None:
        return self._base.phases

    def days_of(self, split: str) -> Ints:
        return np.array([int(split == "test")])

    def draw_tables(self, keys: Keys, days: Ints, horizon: int) -> EpisodeTables:
        usual = self._usual_tables(keys, horizon)
        if not days.any():
            return usual
        tables = [usual.rows[first:last] for first, last in pairwise(usual.bounds)]
        for n in np.flatnonzero(days):
            tables[n] = self._disrupted(tables[n], int(keys[n]), horizon)
        return EpisodeTables.of(tables)

    def _usual_tables(self, keys: Keys, horizon: int) -> EpisodeTables:
        return self._base.draw_tables(keys, np.zeros(len(keys), np.int64), horizon)

    def _disrupted(self, rows: Users, key: int, horizon: int) -> Users:
        where, when = uniforms(key, _PLACE_STREAM, 2)
        length = max(1, round(self._share_of_time * horizon))
        start = int(when * (horizon - length + 1))
        end = start + length
        is_hit = (np.arange(self.stations) - int(where * self.stations)) % self.stations < self._stations_hit
        if self._factor:
            more = self._usual_tables(derived_keys(key, _USERS_STREAM, self._factor - 1), horizon).rows
            parts = [rows, _between(more[is_hit[more["station"]]], start, end)]
        else:
            hit = rows[is_hit[rows["station"]]]
            parts = [rows[~is_hit[rows["station"]]], _between(hit, 0, start), _between(hit, end, None)]
        return by_bid(np.concatenate(parts))

    def usual_requests(self, horizon: int) -> Floats:
        return self._base.usual_requests(horizon)

    @property
    def bid_scale(self) -> float:
        return self._base.bid_scale

    def expected_users(self, horizon: int) -> float:
        # A surge draws whole tables, and an outage may cut each row in two.
        return self._base.expected_users(horizon) * max(self._factor, 2)

    def settings(self) -> dict[str, Any]:
        return {
            "base": self._base,
            "factor": self._factor,
            "share_of_stations": self._share_of_stations,
            "share_of_time": self._share_of_time,
        }

    def to_json(self) -> dict[str, Any]:
        return {"kind": "disrupted", **self.settings(), "base": self._base.to_json()}


def _between(rows: Users, start: int, end: int | None) -> Users:
    """The part of each stay that lies from `start` to before `end`."""
    cut = rows.copy()
    cut["start"] = rows["start"].clip(start)
    cut["end"] = rows["end"].clip(0, end)
    return cut[cut["start"] < cut["end"]]
