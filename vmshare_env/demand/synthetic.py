"""The built-in demands: the paper's fixed users, and Poisson arrivals."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from vmshare_env.arrays import Floats, Ints, Keys, Users
from vmshare_env.checks import MAX_HORIZON, MAX_ROWS, MAX_STATIONS, by_number, counts, fits, number, whole
from vmshare_env.copies import copy_of
from vmshare_env.demand.base import EpisodeTables
from vmshare_env.demand.generated import MANY_USERS, GeneratedDemand
from vmshare_env.demand.snapshots import Snapshots
from vmshare_env.demand.user_distribution import Bids, UserDistribution
from vmshare_env.kernel.sampling.users import draw_arrivals, draw_residents
from vmshare_env.kernel.state import ROW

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
        station_steps = self.stations * horizon
        if station_steps > _MOST_STATION_STEPS:
            raise ValueError(
                f"arrivals at {self.stations:,} stations over {horizon:,} steps are over the limit of "
                f"{_MOST_STATION_STEPS:,} for their product: lower horizon or the number of stations"
            )
        process = self._rates, self._present, horizon, self._stay, self._mobility, self._user_distribution.ranges

        def draw(piece: slice, rows: Users, bounds: Ints) -> None:
            draw_arrivals(keys[piece], days[piece], *process, rows, bounds)

        tables = self._draw_growing_tables(len(keys), horizon, station_steps, draw)
        if self._is_crowded:
            tables.sort_by_bid()
        return tables

    def usual_requests(self, horizon: int) -> Floats:
        return self._rates[self.days_of("train")].mean((0, 1)) * self._stay * self._user_distribution.mean_request

    def expected_users(self, horizon: int) -> float:
        rows_per_user = 1 + self._mobility * min(self._stay, horizon)
        return (self._most_present + self._most_per_step * horizon) * rows_per_user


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
