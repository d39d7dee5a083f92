"""The users present at single steps, from which a demand can draw the next step afresh."""

from dataclasses import dataclass, replace

import numpy as np

from vmshare_env.arrays import Floats, Ints, Users
from vmshare_env.demand.table import by_bid, steps_present
from vmshare_env.kernel.state import ROW


@dataclass(frozen=True, eq=False)
class Snapshots:
    """A batch of snapshots. Each holds the users present at one step of an episode, and nothing of their future.

    All arrays but `steps` have an entry for each user of each snapshot, in their table's order. `snapshot` says
    which one a user belongs to.
    """

    steps: Ints  # of each moment
    snapshot: Ints
    station: Ints
    vms: Ints
    bid: Floats
    age: Ints  # the earlier steps spent at this station
    is_crowded: bool = False  # whether the demand's tables list the highest bid first

    @classmethod
    def of(cls, rows: Users, horizon: int, is_crowded: bool = False) -> "Snapshots":
        """A snapshot of each step of the episode whose table is `rows`."""
        lengths = steps_present(rows, horizon)
        row = np.repeat(np.arange(len(rows)), lengths)
        age = np.arange(len(row)) - (lengths.cumsum() - lengths)[row]
        step = rows["start"][row] + age
        order = np.argsort(step, kind="stable")
        row = row[order]
        users = rows["station"][row], rows["vms"][row], rows["bid"][row]
        return cls(np.arange(horizon), step[order], *users, age[order], is_crowded)

    def repeated(self, first: int, last: int, times: int) -> "Snapshots":
        """The moments from `first` up to `last`, and then all of them again, `times` in all."""
        inside = np.flatnonzero((first <= self.snapshot) & (self.snapshot < last))
        snapshot = self.snapshot[inside] - first + (last - first) * np.arange(times)[:, None]
        copies = self.only(np.tile(inside, times))
        return replace(copies, steps=np.tile(self.steps[first:last], times), snapshot=snapshot.ravel())

    def only(self, users: Ints) -> "Snapshots":
        """The same snapshots with only the entries `users`."""
        columns = "snapshot", "station", "vms", "bid", "age"
        return replace(self, **{name: getattr(self, name)[users] for name in columns})

    def step_on(self, stays: Ints, shift: Ints) -> "Snapshots":
        """One step later: only the users `stays` remain, and each has moved `shift` stations on."""
        kept = self.only(stays)
        return replace(kept, steps=self.steps + 1, station=kept.station + shift, age=(kept.age + 1) * (shift == 0))

    def joined(self, snapshot: Ints, station: Ints, vms: Ints, bid: Floats, stations: int) -> "Snapshots":
        """With these newcomers listed last, on a ring of `stations`."""
        return replace(
            self,
            snapshot=np.concatenate([self.snapshot, snapshot]),
            station=np.concatenate([self.station, station]) % stations,
            vms=np.concatenate([self.vms, vms]),
            bid=np.concatenate([self.bid, bid]),
            age=np.concatenate([self.age, np.zeros_like(snapshot)]),
        )

    def as_table(self) -> Users:
        """The table of a made-up episode, whose i-th step is the i-th moment."""
        rows = np.zeros(len(self.snapshot), ROW)
        rows["station"] = self.station
        rows["vms"] = self.vms
        rows["bid"] = self.bid
        rows["start"] = self.snapshot
        rows["end"] = self.snapshot + 1
        return by_bid(rows) if self.is_crowded else rows
