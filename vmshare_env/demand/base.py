"""`Demand`: the base class of all demands, which also wraps a user's own function."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from vmshare_env.arrays import Array, Floats, Ints, Keys, Users
from vmshare_env.checks import MAX_HORIZON, MAX_STATIONS, positive, whole
from vmshare_env.demand.bids.scale import bid_scale
from vmshare_env.demand.snapshots import Snapshots
from vmshare_env.demand.table import add_mean_requested, as_rows, by_bid
from vmshare_env.demand.time_of_day import TimeOfDay
from vmshare_env.kernel.sampling.random import DEMAND_STREAM

SPLITS = ("train", "tune", "test")

_SAMPLED_EPISODES = 32
_ENOUGH_BIDS = 10_000
_FIRST_REPEATED = 8  # draws, which are made twice to see that the table is the same; later, one in `_REPEAT_EVERY`
_REPEAT_EVERY = 64
_NOT_REPEATABLE = (
    "The demand function gave two different tables from the same generator, so a seed does not fix an episode and "
    "agents do not meet the same users. Take every random number from the generator that it is given (in SciPy and "
    "pandas, random_state=rng), and keep no state between calls."
)


class EpisodeTables(NamedTuple):
    """The tables of several episodes: the i-th is `rows[bounds[i] : bounds[i + 1]]`."""

    rows: Users
    bounds: Ints

    @classmethod
    def of(cls, tables: Sequence[Array]) -> "EpisodeTables":
        return cls(np.concatenate(tables), np.cumsum([0, *map(len, tables)]))

    def sort_by_bid(self) -> None:
        for first, last in pairwise(self.bounds):
            self.rows[first:last] = by_bid(self.rows[first:last])


class Demand:
    """Who wants VMs, where, when and at what bid. Build one from a function, and pass it as the `demand` setting.

    Args:
        draw: maps a NumPy generator to one episode's table: a dict of columns or a DataFrame with `station`,
            `vms`, `bid` (per VM) and optionally the steps `start` and `end` (exclusive). A list of rows in that
            order also serves. The table must depend on the generator alone; if it does not, a warning says so.
        stations: their number, or their names. In a table a station is its name, or its index if no name
            is a number.
        max_bid: no bid is higher. The observation counts money in this unit.
        period: the steps after which the demand repeats, if it does. It drives the observation's clock.
        horizon: the steps of an episode, if the demand decides that.

    Attributes:
        stations: the number of stations, K.
        labels: their names.
        notes: what was understood and assumed, for a demand read from a file.
        source: that file's name, which titles reports.

    Raises:
        ValueError: if an argument is invalid. A table is checked when it is drawn, at a reset.
    """

    notes: tuple[str, ...] = ()
    source = ""
    recorded_days = 0  # how many days or episodes a file held; 0 where episodes are drawn without end
    travels = False  # whether moving from station to station is what its users mostly do
    longest_stay = 0  # at one station, where a user's age tells when they will go
    caveat = ""  # what every report on this demand must say
    is_repeatable = True  # until a user's function has given two tables for one key
    time_of_day: TimeOfDay | None = None  # of a trace; like `source`, it is no part of the JSON
    _draws = 0

    def __init__(
        self,
        draw: Callable[[np.random.Generator], Any],
        stations: int | Sequence[str],
        max_bid: float,
        period: int | None = None,
        horizon: int | None = None,
    ) -> None:
        if not callable(draw):
            raise ValueError(f"draw must be a function from a NumPy generator to a table, not {draw!r:.80}")
        self._draw = draw
        self._set_dimensions(stations, max_bid, period, horizon)

    def _set_dimensions(self, stations: Any, max_bid: float, period: int | None, horizon: int | None) -> None:
        """Validate and store what every demand has. Each subclass's constructor calls it."""
        named = np.ndim(stations) == 1
        self.stations = whole("stations", len(stations) if named else stations, 2, MAX_STATIONS)
        self.labels = tuple(map(str, stations if named else range(self.stations)))
        if len(set(self.labels)) < self.stations:
            raise ValueError("stations must have different names")
        self.max_bid = positive("max_bid", max_bid)
        self.period = None if period is None else whole("period", period, 1, MAX_HORIZON)
        self.horizon = None if horizon is None else whole("horizon", horizon, 1, MAX_HORIZON)
        self.is_named = named

    @property
    def is_user_code(self) -> bool:
        """Whether a user's function or subclass draws the tables, so that they may change between calls."""
        return type(self) is Demand or not type(self).__module__.startswith("vmshare_env.")

    @property
    def numbers_are_names(self) -> bool:
        """Whether a number in a table is a station's name, and not its index."""
        return self.is_named and any(label.isdecimal() for label in self.labels)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_draws"}

    def draw_tables(self, keys: Keys, days: Ints, horizon: int) -> EpisodeTables:
        """One table per key. `days` picks among the recorded ones, if there are any.

        Where a station has hundreds of users at once, list the highest bid first: its book then fills in one pass.

        Args:
            keys: the random key of each episode, of shape (N,).
            days: the recorded day of each episode, of shape (N,).
            horizon: the auctions of an episode.

        Returns:
            The N tables, end to end.
        """
        return EpisodeTables.of([self._checked_table(int(key)) for key in keys])

    def _checked_table(self, key: int) -> Users:
        rows = self._table(key)
        is_due = self._draws < _FIRST_REPEATED or self._draws % _REPEAT_EVERY == 0
        self._draws += 1
        if is_due and self.is_repeatable and not np.array_equal(rows, self._table(key)):
            self.is_repeatable = False
            self.caveat = f"{self.caveat} {_NOT_REPEATABLE}".strip()
            warnings.warn(_NOT_REPEATABLE, stacklevel=2)
        return rows

    def _table(self, key: int) -> Users:
        table = self._draw(np.random.default_rng([key, DEMAND_STREAM]))
        try:
            return as_rows(table, self.labels, self.max_bid, self.numbers_are_names)
        except ValueError as error:
            raise ValueError(f"the demand drew an invalid table: {error}") from None

    def snapshots(self, rows: Users, key: int, horizon: int) -> Snapshots:
        """The users present at each of the `horizon` steps of the table `rows`, which was drawn from `key`."""
        return Snapshots.of(rows, horizon)

    def redraw(self, now: Snapshots, rng: np.random.Generator) -> Snapshots:
        """For each snapshot in `now`, draw the next step afresh from `rng`, given all that has happened.

        Raises:
            ValueError: if the demand's stochastic process is not known, as for a file or a user's function.
        """
        raise ValueError("this demand has no known law to redraw a step from")

    def usual_requests(self, horizon: int) -> Floats:
        """The mean demand at each station, estimated from training episodes alone.

        Args:
            horizon: the steps to average over.

        Returns:
            The VMs requested at a step, of shape (K,).
        """
        days = self.days_of("train") if self.recorded_days else np.zeros(_SAMPLED_EPISODES, np.int64)
        keys = np.arange(len(days), dtype=np.uint64)
        totals = np.zeros(self.stations)
        for n in range(len(days)):
            add_mean_requested(totals, self.draw_tables(keys[n : n + 1], days[n : n + 1], horizon).rows, horizon)
        return totals / len(days)

    @property
    def bid_scale(self) -> float:
        """The size of a high but ordinary bid, judged from training episodes alone."""
        days = self.days_of("train") if self.recorded_days else np.zeros(_SAMPLED_EPISODES, np.int64)
        bids: list[Floats] = []
        for key, day in enumerate(days):
            bids.append(self.draw_tables(np.array([key], np.uint64), np.array([day]), self.horizon or 1).rows["bid"])
            if not self.recorded_days and sum(map(len, bids)) > _ENOUGH_BIDS:
                break
        return bid_scale(np.concatenate(bids), self.max_bid)

    def expected_users(self, horizon: int) -> float:
        """The expected rows of a table of `horizon` steps, or 0 if that is not known before drawing."""
        return 0

    def default_settings(self) -> Mapping[str, Any]:
        """Settings that override those of the environment's id."""
        return {} if self.horizon is None else {"horizon": self.horizon}

    def to_json(self) -> dict[str, Any]:
        """The plain data that the `demand` setting takes to rebuild this demand.

        Returns:
            A dict with the demand's "kind" and its settings.

        Raises:
            ValueError: for a demand made from a Python function.
        """
        raise ValueError("a demand made from a Python function cannot be stored as JSON; use a built-in or a file")

    @property
    def held_out_days(self) -> int:
        """How many recorded days each of "tune" and "test" takes: a fifth."""
        return max(1, round(self.recorded_days / 5)) if self.recorded_days >= len(SPLITS) else 0

    def days_of(self, split: str) -> Ints:
        """The recorded days of a split. With fewer than three days, every split gets them all.

        Args:
            split: "train", "tune" or "test".

        Returns:
            The days' indices, in order.
        """
        days = np.arange(max(self.recorded_days, 1))
        if not self.held_out_days:
            return days
        first_test = len(days) - self.held_out_days
        first_tune = first_test - self.held_out_days
        return np.split(days, [first_tune, first_test])[SPLITS.index(split)]

    def split_note(self, unit: str) -> str:
        """A sentence on how the recorded days are split. `unit` is the word for one, such as "day"."""
        if not self.held_out_days:
            return f"{self.recorded_days} {unit}(s) are too few to split (3 are needed), so results are in-sample"
        train, tune, test = (len(self.days_of(split)) for split in SPLITS)
        return f"{self.recorded_days} {unit}s, in order: {train} to train, {tune} to tune, {test} to test"
