"""The built-in demands: the paper's fixed users, Poisson arrivals, convoys on a road, and surges and outages."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from vmshare_env.arrays import Floats, Ints, Keys, Users
from vmshare_env.checks import (
    MAX_HORIZON,
    MAX_ROWS,
    MAX_STATIONS,
    by_number,
    copy_of,
    count_range,
    counts,
    fits,
    number,
    whole,
)
from vmshare_env.demand.base import Demand, EpisodeTables
from vmshare_env.demand.generated import MANY_USERS, Bids, GeneratedDemand, UserDistribution
from vmshare_env.demand.table import Snapshots, by_bid
from vmshare_env.kernel.draws import Convoys, derived_keys, draw_arrivals, draw_convoys, draw_residents, uniforms
from vmshare_env.kernel.state import FOREVER, ROW

_MOST_STATION_STEPS = 2 * 10**9


class Residents(GeneratedDemand):
    """The paper's market, whose users stay for the whole episode: the kind "fixed".

    Args:
        users: the number of users at each station, of shape (K,).
        requests: the fewest and the most VMs that a user asks for, drawn uniformly.
        bids: the bid per VM: a uniform range (lowest, highest), a SciPy distribution, or observed bids.
    """

    def __init__(self, users: Sequence[int], requests: Sequence[int] = (1, 3), bids: Bids = (0, 1)):
        self._users = counts("users", by_number("users", users), MAX_ROWS)
        if self._users.ndim != 1 or self._users.sum() > MAX_ROWS:
            raise ValueError(f"users must list a count for each station, {MAX_ROWS:,} in all at most")
        self._set_user_distribution(UserDistribution(requests, bids))
        self._set_dimensions(len(self._users), self._user_distribution.max_bid, None, None)
        self._homes = np.repeat(np.arange(self.stations), self._users)
        self._is_crowded = self._users.max() > MANY_USERS

    def draw_tables(self, keys: Keys, days: Ints, horizon: int) -> EpisodeTables:
        rows = np.empty(len(keys) * len(self._homes), ROW)
        draw_residents(keys, self._homes, self._user_distribution.ranges, rows)
        self._user_distribution.finish(rows)
        tables = EpisodeTables(rows, np.arange(len(keys) + 1) * len(self._homes))
        if self._is_crowded:
            tables.sort_by_bid()
        return tables

    def redraw(self, now: Snapshots, rng: np.random.Generator) -> Snapshots:
        return now.step_on(np.arange(len(now.snapshot)), np.zeros_like(now.snapshot))

    def usual_requests(self, horizon: int) -> Floats:
        return self._users * self._user_distribution.mean_request

    def expected_users(self, horizon: int) -> float:
        return len(self._homes)

    def to_json(self) -> dict[str, Any]:
        return {"kind": "fixed", "users": self._users.tolist(), **self._user_distribution.to_json()}


class Arrivals(GeneratedDemand):
    """Poisson arrivals with geometric stays. A user who moves to a ring neighbour becomes a new row."""

    def _set_rates(self, mean_users: Floats, stay: float, mobility: float, user_distribution: UserDistribution) -> None:
        """`mean_users[day, step, station]` is the mean number of users that this step's arrival rate would sustain."""
        self._stay = number("stay", stay, 1, MAX_HORIZON)
        self._mobility = number("mobility", mobility, 0, 1)
        self._set_user_distribution(user_distribution)
        self._rates = np.ascontiguousarray(mean_users / self._stay)
        # An episode opens in the steady state, with the users who would have come in earlier periods and stayed.
        period = mean_users.shape[1]
        survival = (1 - 1 / self._stay) ** (-np.arange(period) % period)
        self._present = np.einsum("t,dtk->dk", survival / survival.sum(), mean_users, order="C")
        self._is_crowded = mean_users.max() > MANY_USERS
        self._most_present = self._present.sum(1).max()
        self._most_per_step = self._rates.mean(1).sum(1).max()

    def draw_tables(self, keys: Keys, days: Ints, horizon: int) -> EpisodeTables:
        return self._draw_from(0, keys, days, horizon)

    def _draw_from(self, first: int, keys: Keys, days: Ints, horizon: int) -> EpisodeTables:
        station_steps = self.stations * horizon
        if station_steps > _MOST_STATION_STEPS:
            raise ValueError(
                f"arrivals at {self.stations:,} stations over {horizon:,} steps are over the limit of "
                f"{_MOST_STATION_STEPS:,} for their product: lower horizon or the number of stations"
            )
        process = self._rates, self._present, first, horizon, self._stay, self._mobility

        def draw(piece: slice, rows: Users, bounds: Ints) -> None:
            draw_arrivals(keys[piece], days[piece], *process, self._user_distribution.ranges, rows, bounds)

        tables = self._draw_growing_tables(len(keys), horizon, station_steps, draw)
        if self._is_crowded:
            tables.sort_by_bid()
        return tables

    def _later_stays(
        self, present: Users, copies: int, now: int, horizon: int, rng: np.random.Generator
    ) -> tuple[Users, Ints]:
        moving = (1 - 1 / self._stay) * self._mobility
        either = min(1 / self._stay + moving, 1)  # the chance to leave or to move at a step, whatever the age
        rows, users = [present], [np.arange(len(present))]
        since: Any = now
        while len(rows[-1]):
            rows[-1]["end"] = np.minimum(since + rng.geometric(either, len(rows[-1])), FOREVER)
            goes_on = (rng.random(len(rows[-1])) * either < moving) & (rows[-1]["end"] <= horizon)
            rows.append(_moved(rows[-1][goes_on], rng.choice([1, -1], goes_on.sum()), self.stations))
            users.append(users[-1][goes_on])
            since = rows[-1]["start"]
        return np.concatenate(rows), np.concatenate(users)

    def usual_requests(self, horizon: int) -> Floats:
        return self._rates[self.days_of("train")].mean((0, 1)) * self._stay * self._user_distribution.mean_request

    def expected_users(self, horizon: int) -> float:
        rows_per_user = 1 + self._mobility * min(self._stay, horizon)
        return (self._most_present + self._most_per_step * horizon) * rows_per_user


def _moved(rows: Users, shift: Any, stations: int) -> Users:
    """Turn these stays into their users' next, `shift` stations on. Their ends are yet to be drawn."""
    rows["start"] = rows["end"]
    rows["station"] = (rows["station"] + shift) % stations
    return rows


class _Waves(Arrivals):
    """Arrival rates that swing as sine waves, each station at its own phase."""

    def _set_waves(self, phases: Floats, settings: dict[str, Any]) -> None:
        self._settings = copy_of(settings)
        user_distribution = UserDistribution(settings["requests"], settings["bids"])
        period = whole("period", settings["period"], 1, MAX_HORIZON)
        self._set_dimensions(len(phases), user_distribution.max_bid, period, None)
        fits("the arrival rates", 32 * period * len(phases), "shorten the demand's period")
        wave = np.sin(2 * math.pi * (np.arange(period)[:, None] / period + phases))
        level = number("users_per_station", settings["users_per_station"], 0, 10_000)
        mean_users = level * (1 + number("swing", settings["swing"], 0, 1) * wave)
        self._set_rates(mean_users[None], settings["stay"], settings.get("mobility", 0), user_distribution)

    def snapshots(self, rows: Users, key: int, horizon: int) -> Snapshots:
        return Snapshots.of(rows, horizon, self._is_crowded)

    def redraw(self, now: Snapshots, rng: np.random.Generator) -> Snapshots:
        stays = np.flatnonzero(rng.random(len(now.snapshot)) >= 1 / self._stay)
        uniform = rng.random(len(stays))
        shift = np.where(uniform < self._mobility / 2, 1, -1) * (uniform < self._mobility)
        rates = self._rates[0]
        arrivals = rng.poisson(rates[(now.steps + 1) % len(rates)]).ravel()
        snapshot, station = np.divmod(np.repeat(np.arange(len(arrivals)), arrivals), self.stations)
        vms, bid = self._user_distribution.draw(rng, len(snapshot))
        return now.step_on(stays, shift).joined(snapshot, station, vms, bid, self.stations)

    def to_json(self) -> dict[str, Any]:
        table = self._user_distribution.table
        return copy_of(self._settings) | ({"bids": table.to_json()} if table else {})


class Ring(_Waves):
    """Stations on a ring, whose arrival rates are sine waves evenly out of phase: the kind "ring".

    Args:
        stations: the number of stations.
        users_per_station: the mean number present at a station.
        stay: the mean steps that a user stays. Stays are geometric.
        swing: the amplitude of the arrival rate as a share of its mean, from 0 to 1.
        period: the steps of one wave.
        mobility: the chance that a user moves to a neighbouring station at a step.
        requests: the fewest and the most VMs that a user asks for, drawn uniformly.
        bids: the bid per VM: a uniform range (lowest, highest), a SciPy distribution, or observed bids.
    """

    def __init__(
        self,
        stations: int = 5,
        users_per_station: float = 3,
        stay: float = 10,
        mobility: float = 0.02,
        swing: float = 0.9,
        period: int = 100,
        requests: Sequence[int] = (1, 3),
        bids: Bids = (0, 1),
    ) -> None:
        settings = {name: value for name, value in locals().items() if name != "self"}
        stations = whole("stations", stations, 2, MAX_STATIONS)
        self._set_waves(-np.arange(stations) / stations, {"kind": "ring", **settings})


class City(_Waves):
    """A city whose central half is busy while its outer half is quiet, and the reverse: the kind "city".

    Args:
        positions: the stations' coordinates, of shape (K, 2) or (K, 3), from the `positions` setting.
        users_per_station: the mean number present at a station.
        stay: the mean steps that a user stays. Stays are geometric.
        swing: the amplitude of the arrival rate as a share of its mean, from 0 to 1.
        period: the steps of one wave.
        requests: the fewest and the most VMs that a user asks for, drawn uniformly.
        bids: the bid per VM: a uniform range (lowest, highest), a SciPy distribution, or observed bids.
    """

    def __init__(
        self,
        positions: Floats,
        users_per_station: float = 3,
        stay: float = 128,
        swing: float = 0.9,
        period: int = 1000,
        requests: Sequence[int] = (1, 3),
        bids: Bids = (0, 1),
    ) -> None:
        settings = {name: value for name, value in locals().items() if name not in ("self", "positions")}
        distance = np.linalg.norm(positions - positions.mean(0), axis=1)
        self._set_waves(0.5 * (distance > np.median(distance)), {"kind": "city", **settings})

    @property
    def phases(self) -> Floats:
        return city_phases(self._rates[0])


def city_phases(rates: Floats) -> Floats:
    """The phases of a city with these arrival rates, of shape (period, K). The outskirts' wave starts by falling."""
    return 0.5 * (np.sin(2 * np.pi * np.arange(len(rates)) / len(rates)) @ rates < 0)


def city_positions(phases: Floats) -> Floats:
    """Positions that give a city these phases, since it keeps none: the outskirts on a circle, the rest within."""
    angles = np.linspace(0, 2 * np.pi, np.count_nonzero(phases), endpoint=False)
    positions = np.zeros((len(phases), 2))
    positions[phases > 0] = np.column_stack([np.cos(angles), np.sin(angles)])
    return positions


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
        tables = self._draw_from(0, keys, days, horizon)
        if self._users_per_station > MANY_USERS:
            tables.sort_by_bid()
        return tables

    def _draw_from(self, first: int, keys: Keys, days: Ints, horizon: int) -> EpisodeTables:
        def draw(piece: slice, rows: Users, bounds: Ints) -> None:
            draw_convoys(keys[piece], self._convoys, first, horizon, self._user_distribution.ranges, rows, bounds)

        return self._draw_growing_tables(len(keys), horizon, 1, draw)

    def snapshots(self, rows: Users, key: int, horizon: int) -> Snapshots:
        """`redraw` needs each convoy's users in adjacent rows. A table sorted by bid is therefore drawn again."""
        is_crowded = self._users_per_station > MANY_USERS
        if is_crowded:
            rows = self._draw_from(0, np.array([key], np.uint64), np.zeros(1, np.int64), horizon).rows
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

    def _later_stays(
        self, present: Users, copies: int, now: int, horizon: int, rng: np.random.Generator
    ) -> tuple[Users, Ints]:
        # A table names no convoys. Of users who came to a station together, any may belong to one.
        copy = np.repeat(np.arange(copies), len(present) // copies)
        members = np.lexsort((rng.random(len(present)), present["start"], present["station"], copy))
        members = members.reshape(-1, self._convoys.users)
        stays = present[members]
        start = stays["start"][:, 0]
        totals = np.pad(self._stay_weights().cumsum(1), ((0, 0), (1, 0)))
        # A length above its age, by the inverse of the distribution function.
        ends = [start + np.searchsorted(row, rng.uniform(row[now - start], row[-1]), "right") for row in totals]
        end = np.where(start == 0, ends[1], ends[0])
        rows, users = [], []
        while True:
            stays["end"] = end[:, None]
            rows.append(stays.ravel())
            users.append(members.ravel())
            goes_on = (rng.random(len(end)) < self._convoys.onward) & (end <= horizon)
            if not goes_on.any():
                return np.concatenate(rows), np.concatenate(users)
            stays, members = _moved(stays[goes_on], 1, self.stations), members[goes_on]
            end = end[goes_on] + rng.integers(self._convoys.shortest_stay, self.longest_stay + 1, len(stays))

    def _stay_weights(self) -> Floats:
        """The odds of each length from 1 up: of a whole stay, and of the rest of one that is under way at step 0."""
        whole_stay = 1.0 * (np.arange(1, self.longest_stay + 1) >= self._convoys.shortest_stay)
        return np.stack([whole_stay, whole_stay[::-1].cumsum()[::-1]])

    @cached_property
    def _hazards(self) -> Floats:
        """By age, the chance that a stay of either kind ends with this step."""
        weights = self._stay_weights()
        return weights / weights[:, ::-1].cumsum(1)[:, ::-1]

    def usual_requests(self, horizon: int) -> Floats:
        return np.full(self.stations, self._users_per_station * self._user_distribution.mean_request)

    def expected_users(self, horizon: int) -> float:
        return self._convoys.users * self._convoys.present * (1 + horizon / self._mean_stay)

    def to_json(self) -> dict[str, Any]:
        return {"kind": "road", **copy_of(self._settings), **self._user_distribution.to_json()}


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

    def draw_futures(self, present: Users, now: int, keys: Keys, horizon: int) -> EpisodeTables:
        return self._base.draw_futures(present, now, keys, horizon)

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
