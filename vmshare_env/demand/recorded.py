"""Demands that replay what a file held: tables of bids, or days of traffic."""

import copy
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from vmshare_env.arrays import Ints, Keys, Users
from vmshare_env.checks import amounts, positive
from vmshare_env.demand.base import Demand, EpisodeTables
from vmshare_env.demand.synthetic import Arrivals
from vmshare_env.demand.table import COLUMNS, as_rows
from vmshare_env.demand.time_of_day import TimeOfDay
from vmshare_env.demand.user_distribution import Bids, UserDistribution
from vmshare_env.kernel.state import FOREVER

_USUAL_USERS = 3  # at a station of a trace
_MOST_USERS = 10_000


def scarce_supply(demand: Demand, horizon: int | None) -> int:
    """Two VMs for every three usually requested, as in the built-in scenarios."""
    return max(1, round(demand.usual_requests(horizon or 1).sum() * 2 / 3))


def _horizon(rows: Users) -> int | None:
    """The steps that a table spans, or None if everyone is present throughout."""
    ends = rows["end"][rows["end"] < FOREVER]
    is_timed = len(ends) > 0 or rows["start"].any()
    return int(max(ends.max(initial=0), rows["start"].max() + 1)) if is_timed else None


class BidTables(Demand):
    """Replays one given table of users per episode: the kind "tables", which `read_bids` returns.

    Args:
        tables: for each episode, the columns `station`, `vms`, `bid` and optionally `start` and `end`.
        labels: the stations' names. A table's stations are indices into them.
    """

    def __init__(self, tables: Sequence[Mapping[str, Any]], labels: Sequence[str]) -> None:
        self._rows = [as_rows(table, labels, np.inf) for table in tables]
        self.recorded_days = len(self._rows)
        rows = np.concatenate(self._rows)
        horizon = _horizon(rows)
        self._set_dimensions(labels, rows["bid"].max(initial=0) or 1, None, horizon)
        caveats = self._held_out_effects().values()
        self.caveat = " ".join(caveats)
        self.notes = (self.split_note("episode"), *caveats)

    def _held_out_effects(self) -> dict[str, str]:
        """A caveat for each default setting that the training episodes alone would make different."""
        horizon = _horizon(np.concatenate([self._rows[day] for day in self.days_of("train")]))
        if horizon == self.horizon:
            return {}
        alone = f"give {horizon:,}" if horizon else "leave it to the environment"
        effects = {
            "horizon": f"Held-out episodes set the default horizon of {self.horizon:,} steps: "
            f"the training episodes alone would {alone}."
        }
        vms = scarce_supply(self, self.horizon)
        vms_alone = scarce_supply(self, horizon)
        if vms != vms_alone:
            effects["vms"] = (
                f"Held-out episodes set the default pool of {vms:,} VMs: "
                f"the training episodes alone would give {vms_alone:,}."
            )
        return effects

    def under(self, settings: Collection[str]) -> "BidTables":
        """This demand without the caveats on defaults that the user's own `settings` replace."""
        effects = self._held_out_effects()
        moot = [caveat for name, caveat in effects.items() if name in settings]
        if not moot:
            return self
        demand = copy.copy(self)
        demand.caveat = " ".join(caveat for caveat in effects.values() if caveat not in moot)
        demand.notes = tuple(note for note in self.notes if note not in moot)
        return demand

    def draw_tables(self, keys: Keys, days: Ints, horizon: int) -> EpisodeTables:
        return EpisodeTables.of([self._rows[day] for day in days])

    @cached_property
    def bid_scale(self) -> float:
        return super().bid_scale

    def expected_users(self, horizon: int) -> float:
        return max(map(len, self._rows))

    def default_settings(self) -> Mapping[str, Any]:
        return {**super().default_settings(), "vms": scarce_supply(self, self.horizon)}

    def to_json(self) -> dict[str, Any]:
        tables = [{name: rows[name].tolist() for name in COLUMNS} for rows in self._rows]
        return {"kind": "tables", "tables": tables, "labels": self.labels}


class Trace(Arrivals):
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
    ) -> None:
        self._load = amounts("load", load)
        if self._load.ndim != 3 or self._load.shape[2] != len(labels) or not self._load.size:
            raise ValueError(f"load must have shape (days, steps, {len(labels)}), not {self._load.shape}")
        self.recorded_days, steps, _ = self._load.shape
        user_distribution = UserDistribution(requests, bids)
        self._set_dimensions(labels, user_distribution.max_bid, steps, steps)
        # Scaled by the training days alone, so that nothing of the held-out days shapes the scenario.
        usual_load = self._load[self.days_of("train")].mean()
        if usual_load == 0:
            raise ValueError("the load is zero throughout the training days")
        if load_per_user is None:
            given = _USUAL_USERS if users_per_station is None else users_per_station
            self._users_per_station = positive("users_per_station", given, _MOST_USERS)
            users = f"assumed: {self._users_per_station:g} users per station on average"
        elif users_per_station is None:
            self.load_per_user = positive("load_per_user", load_per_user)
            self._users_per_station = float(usual_load / self.load_per_user)
            users = f"a load of {self.load_per_user:g} per user gives {self._users_per_station:,.4g} users per station"
            if self._users_per_station > _MOST_USERS:
                raise ValueError(f"{users}, over the limit of {_MOST_USERS:,}: raise load_per_user")
            users = f"assumed: {users} on average"
        else:
            raise ValueError("give users_per_station or load_per_user, not both: each sets the number of users")
        self._set_rates(self._load * (self._users_per_station / usual_load), stay, 0, user_distribution)
        self.notes = (
            self.split_note("day"),
            f"{users}, who stay {self._stay:g} steps on average, {user_distribution}",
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

    def to_json(self) -> dict[str, Any]:
        scale = "users_per_station" if self.load_per_user is None else "load_per_user"
        return {
            "kind": "trace",
            "load": self._load.tolist(),
            "labels": self.labels,
            scale: getattr(self, scale),
            "stay": self._stay,
            **self._user_distribution.to_json(),
        }
