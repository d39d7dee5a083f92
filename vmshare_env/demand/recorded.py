"""Demands that replay what a file held: tables of bids, or days of traffic."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from vmshare_env.arrays import Array, Ints, Keys
from vmshare_env.checks import amounts, positive, whole
from vmshare_env.demand.base import SPLITS, Demand, EpisodeTables, TimeOfDay
from vmshare_env.demand.generated import Bids, UserDistribution
from vmshare_env.demand.synthetic import Arrivals
from vmshare_env.demand.table import COLUMNS, as_rows
from vmshare_env.kernel.state import FOREVER

_USUAL_USERS = 3  # at a station of a trace
_MOST_USERS = 10_000

_Value = TypeVar("_Value")


def scarce_supply(demand: Demand, horizon: int | None) -> int:
    """Two VMs for every three usually requested, as in the built-in scenarios."""
    return max(1, round(demand.usual_requests(horizon or 1).sum() * 2 / 3))


class Recorded(Demand):
    """A demand that holds the days of a file.

    Its setting `held_out` is the number of test days, and means that the training days alone set the horizon and
    `max_bid`. The readers give it. A stored form without it keeps the market that it was made with: all days set
    those two, and none of two days is held out. It is stored only where it changes the market, since stored results
    are found by a hash of their settings.
    """

    is_scale_assumed = False  # whether a trace's number of users is our default, since nobody gave one
    _held_out: int | None = None

    def _set_days(self, days: int, held_out: int | None) -> None:
        self.recorded_days = days
        if held_out is not None and whole("held_out", held_out, 0, days - 1) != self.held_out_days:
            self._held_out = int(held_out)

    def _from_training(self, value_of: Callable[[Ints], _Value], held_out: int | None) -> _Value:
        """`value_of` the training days, or of all days if `held_out` is not given."""
        of_all = value_of(np.arange(self.recorded_days))
        value = of_all if held_out is None else value_of(self.days_of("train"))
        if value != of_all:
            self._held_out = self.held_out_days
        return value

    @property
    def held_out_days(self) -> int:
        if self._held_out is not None:
            return self._held_out
        return super().held_out_days if self.recorded_days >= len(SPLITS) else 0

    def _held_out_json(self) -> dict[str, int]:
        return {} if self._held_out is None else {"held_out": self._held_out}

    def settings(self, days: int | None = None) -> dict[str, Any]:
        """The constructor's arguments, with the data as arrays: of all days, or of the first `days`."""
        raise NotImplementedError

    def _rebuilt(self, days: int | None, held_out: int | None) -> "Recorded":
        settings: dict[str, Any] = self.settings(days) | {"held_out": held_out}
        demand = type(self)(**settings)
        demand.time_of_day = self.time_of_day
        demand.is_scale_assumed = self.is_scale_assumed
        return demand

    def training_only(self) -> Demand:
        demand = self._rebuilt(len(self.days_of("train")), held_out=0)
        if (demand.max_bid, demand.horizon) != (self.max_bid, self.horizon):
            raise ValueError("held-out days set this stored demand's max_bid or horizon: read its file again")
        return demand

    def as_released(self) -> Demand:
        return self if self._held_out is None else self._rebuilt(None, held_out=None)


class BidTables(Recorded):
    """Replays one given table of users per episode: the kind "tables", which `read_bids` returns.

    Args:
        tables: for each episode, the columns `station`, `vms`, `bid` and optionally `start` and `end`.
        labels: the stations' names. A table's stations are indices into them.
        held_out: the number of test episodes.
    """

    replays_bids = True

    def __init__(self, tables: Sequence[Mapping[str, Any]], labels: Sequence[str], held_out: int | None = None) -> None:
        self._rows = [as_rows(table, labels, np.inf) for table in tables]
        self._set_days(len(self._rows), held_out)
        max_bid = self._from_training(self._highest_on, held_out)
        self._set_dimensions(labels, max_bid, None, self._from_training(self._horizon_of, held_out))
        self.caveat = ""
        self.notes = (self.split_note("episode"),)

    def _highest_on(self, days: Iterable[int]) -> float:
        return float(max(self._rows[day]["bid"].max(initial=0) for day in days)) or 1

    def _horizon_of(self, days: Iterable[int]) -> int | None:
        """The steps that those episodes span, or None if everyone is present throughout."""
        rows = np.concatenate([self._rows[day] for day in days])
        ends = rows["end"][rows["end"] < FOREVER]
        is_timed = len(ends) > 0 or rows["start"].any()
        return int(max(ends.max(initial=0), rows["start"].max() + 1)) if is_timed else None

    @property
    def highest_bid(self) -> float:
        return self._highest_on(range(self.recorded_days))

    def steps_needed(self, split: str) -> int:
        return self._horizon_of(self.days_of(split)) or 0

    def draw_tables(self, keys: Keys, days: Ints, horizon: int) -> EpisodeTables:
        return EpisodeTables.of([self._rows[day] for day in days])

    @cached_property
    def bid_scale(self) -> float:
        return super().bid_scale

    def expected_users(self, horizon: int) -> float:
        return max(map(len, self._rows))

    def default_settings(self) -> Mapping[str, Any]:
        return {**super().default_settings(), "vms": scarce_supply(self, self.horizon)}

    def settings(self, days: int | None = None) -> dict[str, Any]:
        return {"tables": self._rows[:days], "labels": self.labels, **self._held_out_json()}

    def to_json(self) -> dict[str, Any]:
        tables = [{name: rows[name].tolist() for name in COLUMNS} for rows in self._rows]
        return {"kind": "tables", **self.settings(), "tables": tables}


class Trace(Recorded, Arrivals):
    """Poisson arrivals that follow a recorded load: the kind "trace", which `read_traffic` returns.

    Args:
        load: of shape (days, steps, K), in any unit.
        labels: the K stations' names.
        users_per_station: the mean number present at a station on the training days. The load is scaled to it.
            It is 3 unless this or `load_per_user` is given.
        stay: the mean steps that a user stays. Stays are geometric.
        requests: the fewest and the most VMs that a user asks for, drawn uniformly.
        bids: the bid per VM: a uniform range (lowest, highest), a SciPy distribution, or observed bids.
        load_per_user: the load that one user causes, in the load's unit. The users then grow with the load.
        held_out: the number of test days.
    """

    time_of_day = TimeOfDay(step_seconds=300)
    load_per_user: float | None = None

    def __init__(
        self,
        load: Any,
        labels: Sequence[str],
        users_per_station: float | None = None,
        stay: float = 12,
        requests: Sequence[int] = (1, 3),
        bids: Bids = (0, 1),
        load_per_user: float | None = None,
        held_out: int | None = None,
    ) -> None:
        self._load = amounts("load", load)
        if self._load.ndim != 3 or self._load.shape[2] != len(labels) or not self._load.size:
            raise ValueError(f"load must have shape (days, steps, {len(labels)}), not {self._load.shape}")
        days, steps, _ = self._load.shape
        self._set_days(days, held_out)
        user_distribution = UserDistribution(requests, bids)
        self._set_dimensions(labels, user_distribution.max_bid, steps, steps)
        # Scaled by the training days alone, so that nothing of the held-out days shapes the scenario.
        usual_load = self._load[self.days_of("train")].mean()
        if usual_load == 0:
            raise ValueError("the load is zero throughout the training days")
        self.is_scale_assumed = users_per_station is None and load_per_user is None
        if load_per_user is None:
            given = _USUAL_USERS if users_per_station is None else users_per_station
            self._users_per_station = positive("users_per_station", given, _MOST_USERS)
            users = f"{self._users_per_station:g} users per station"
        elif users_per_station is None:
            self.load_per_user = positive("load_per_user", load_per_user)
            self._users_per_station = float(usual_load / self.load_per_user)
            users = f"a load of {self.load_per_user:g} per user gives {self._users_per_station:,.4g} users per station"
            if self._users_per_station > _MOST_USERS:
                raise ValueError(f"{users}, over the limit of {_MOST_USERS:,}: raise load_per_user")
        else:
            raise ValueError("give users_per_station or load_per_user, not both: each sets the number of users")
        self._set_rates(self._load * (self._users_per_station / usual_load), stay, 0, user_distribution)
        self.notes = (
            self.split_note("day"),
            f"assumed: {users} on average, who stay {self._stay:g} steps on average, {user_distribution}",
            *user_distribution.notes,
        )
        self.caveat = f"The load comes from a traffic trace; {user_distribution.caveat}"

    @property
    def users_per_station(self) -> float:
        """The mean number present at a station on the training days."""
        return self._users_per_station

    def default_settings(self) -> Mapping[str, Any]:
        vms = scarce_supply(self, self.horizon)
        return {**super().default_settings(), "vms": vms, "migration_cost": 1, "start": "proportional"}

    def settings(self, days: int | None = None) -> dict[str, Any]:
        scale = "users_per_station" if self.load_per_user is None else "load_per_user"
        return {
            "load": self._load[:days],
            "labels": self.labels,
            scale: getattr(self, scale),
            "stay": self._stay,
            **self._user_distribution.to_json(),
            **self._held_out_json(),
        }

    def to_json(self) -> dict[str, Any]:
        return {"kind": "trace", **self.settings(), "load": self._load.tolist()}

    def _day_data(self, day: int) -> Array:
        return self._load[day]
