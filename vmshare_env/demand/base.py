"""`Demand`, the base class of all demands, which also wraps a user's own function; and the clock of a recorded day."""

import hashlib
import math
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import datetime, time, timedelta
from itertools import pairwise
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from vmshare_env.arrays import Array, Floats, Ints, Keys, Users
from vmshare_env.checks import MAX_HORIZON, MAX_STATIONS, positive, whole
from vmshare_env.demand.bid_laws import bid_scale
from vmshare_env.demand.table import COLUMNS, Snapshots, add_mean_requested, as_rows, by_bid
from vmshare_env.kernel.draws import DEMAND_STREAM

_HOUR = 3600
_DAY = 24 * _HOUR


class TimeOfDay(NamedTuple):
    """The clock of a trace."""

    step_seconds: int
    start: int | None = None  # the seconds from midnight to step 0, if the file told them
    zone: str | None = None  # the reader's `timezone`

    @property
    def steps_per_day(self) -> int:
        return _DAY // self.step_seconds

    def local(self, moment: Any, before: datetime | time | None) -> datetime | time:
        """A time, a datetime or its ISO text, on the trace's clock. It has a zone if the trace has and it is dated."""
        moment = parsed_time(moment)
        if self.zone and isinstance(moment, datetime):
            if moment.tzinfo is None:
                moment = moment.replace(tzinfo=ZoneInfo(self.zone))
                if isinstance(before, datetime) and moment.timestamp() < before.timestamp():
                    moment = moment.replace(fold=1)  # in an hour that comes twice, the first has passed
            return moment.astimezone(ZoneInfo(self.zone))
        if moment.tzinfo:
            raise ValueError(
                f"time {moment} names a zone, which needs a date and a trace that was read with timezone=: "
                "give the time on the trace's own clock, without a zone"
            )
        return moment

    def step_at(self, moment: datetime | time) -> int:
        """The step of the day in which a `local` time falls."""
        if self.start is None:
            raise ValueError("the trace does not say when its days start: give step, or read its file with timezone=")
        return (_HOUR * moment.hour + 60 * moment.minute + moment.second - self.start) % _DAY // self.step_seconds

    def since(self, before: datetime | time | None, step: int, moment: datetime | time, day: int) -> tuple[int, int]:
        """The days that have begun, and the steps that have really passed, up to the `local` time `moment`.

        They count from `step` of a day of `day` steps, at which the clock showed `before`, if that is known.
        """
        ahead = self.step_at(moment) - step
        hour = min(_HOUR // self.step_seconds, day // 2)
        days = int(ahead < -hour)
        if isinstance(before, datetime) and isinstance(moment, datetime):
            start = timedelta(seconds=self.start or 0)
            days = ((moment - start).date() - (before - start).date()).days
        ahead += days * self.steps_per_day
        old, new = before.utcoffset() if before else None, moment.utcoffset()
        if old is not None and new is not None:
            return days, ahead + math.ceil((old - new).total_seconds() / self.step_seconds)
        # With no zone to tell, a step back of about an hour is the end of summer time, and a shorter one is a delay.
        return days, max(ahead + hour, 1) if -hour <= ahead <= -max(hour / 2, 1) else ahead


def parsed_time(moment: Any) -> datetime | time:
    """A time as it is, or a plain `datetime` or `time` from the ISO text of anything else."""
    if isinstance(moment, time):
        return moment
    text = str(moment)
    # Without a colon, a date would be read as its midnight, and a step as an hour.
    if ":" in text:
        for parse in datetime.fromisoformat, time.fromisoformat:
            try:
                return parse(f"0{text}" if text.index(":") == 1 else text)
            except ValueError:
                continue
    raise ValueError(f'time must be a clock time, such as "14:35" or "2024-03-01T14:35", not {moment!r:.80}')


SPLITS = ("train", "tune", "test")

_SAMPLED_EPISODES = 32
_ENOUGH_BIDS = 10_000
_FIRST_REPEATED = 8  # draws, which are made twice to see that the table is the same; later, one in `_REPEAT_EVERY`
_REPEAT_EVERY = 64


def days_to_hold_out(count: int) -> int:
    """How many of `count` recorded days are for testing: a fifth, and at least one of two."""
    return max(1, round(count / 5)) if count > 1 else 0


def split_days(count: int, split: str, held_out: int | None = None) -> Ints:
    """Which of `count` days a split takes. The last `held_out` are for testing, and as many before them for tuning.

    A split that would be left with none shares the training days.
    """
    held_out = days_to_hold_out(count) if held_out is None else held_out
    first_test = count - held_out
    first_tune = first_test - held_out if first_test > held_out else first_test
    parts = np.split(np.arange(count), [first_tune, first_test])
    days = parts[SPLITS.index(split)]
    return days if len(days) else parts[0]


def require_repeated(first: Users, second: Users) -> None:
    """Refuse a demand that drew these two tables from one key, unless they are equal."""
    if not np.array_equal(first, second):
        raise ValueError(
            "the demand does not repeat: it gave two different tables from the same generator, so agents would not "
            "meet the same users. Take every random number from the generator that it is given (in SciPy and "
            "pandas, random_state=rng), and keep no state between calls"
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
            order also serves. The table must depend on the generator alone; a draw that does not is refused.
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
    listed_labels: tuple[str, ...] = ()  # the stations as the user listed them, if a reader sorted them otherwise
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

    def draw_table(self, key: int, day: int, horizon: int) -> Users:
        """`draw_tables` for one episode."""
        return self.draw_tables(np.array([key], np.uint64), np.array([day]), horizon).rows

    def _training_tables(self, horizon: int) -> Iterator[Users]:
        """One of each recorded training day, or else a fixed sample."""
        days = self.days_of("train") if self.recorded_days else np.zeros(_SAMPLED_EPISODES, np.int64)
        return (self.draw_table(key, day, horizon) for key, day in enumerate(days.tolist()))

    def _checked_table(self, key: int) -> Users:
        rows = self._table(key)
        if self._draws < _FIRST_REPEATED or self._draws % _REPEAT_EVERY == 0:
            require_repeated(rows, self._table(key))
        self._draws += 1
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

    def draw_futures(self, present: Users, now: int, keys: Keys, horizon: int) -> EpisodeTables:
        """For each key, a table of the users who are `present` at the step `now`, with all that follows drawn anew.

        Raises:
            ValueError: if the demand's law is not known.
        """
        name = "of your own" if self.is_user_code else f"that replays {self.source or 'recorded users'}"
        raise ValueError(
            f"a fork draws the future from the demand's law, and a demand {name} has no known law: "
            "use the kind fixed, ring, city, road or disrupted, or a traffic trace"
        )

    def usual_requests(self, horizon: int) -> Floats:
        """The mean demand at each station, estimated from training episodes alone.

        Args:
            horizon: the steps to average over.

        Returns:
            The VMs requested at a step, of shape (K,).
        """
        totals = np.zeros(self.stations)
        for rows in self._training_tables(horizon):
            add_mean_requested(totals, rows, horizon)
        return totals / (len(self.days_of("train")) if self.recorded_days else _SAMPLED_EPISODES)

    @property
    def bid_scale(self) -> float:
        """The size of a high but ordinary bid, judged from training episodes alone."""
        bids: list[Floats] = []
        for rows in self._training_tables(self.horizon or 1):
            bids.append(rows["bid"])
            if not self.recorded_days and sum(map(len, bids)) > _ENOUGH_BIDS:
                break
        return bid_scale(np.concatenate(bids), self.max_bid)

    @property
    def phases(self) -> Floats | None:
        """Of each station's wave of arrivals, where the `positions` set them. The JSON form then lacks them."""
        return None

    @property
    def replays_bids(self) -> bool:
        """Whether each user's bid was recorded, rather than drawn."""
        return False

    @property
    def highest_bid(self) -> float:
        """No bid of any split is higher. It exceeds `max_bid` only where a held-out day has the highest."""
        return self.max_bid

    def steps_needed(self, split: str) -> int:
        """The shortest horizon that cuts no recorded episode of `split` short, where they differ in length."""
        return 0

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
        """How many recorded days are for testing alone."""
        return days_to_hold_out(self.recorded_days)

    def days_of(self, split: str) -> Ints:
        """The recorded days of a split. Of two days, tuning shares the first with training. All share a single one.

        Args:
            split: "train", "tune" or "test".

        Returns:
            The days' indices, in order.
        """
        return split_days(max(self.recorded_days, 1), split, self.held_out_days)

    def training_only(self) -> "Demand":
        """Leave out the tuning and test days of a file.

        Returns:
            A demand that gives the same market for `split="train"`, and holds no other day. Without a file, this one.
        """
        return self

    def as_released(self) -> "Demand":
        """The market that this data gave when all days set the horizon and `max_bid`, as older stored files mean it."""
        return self

    def day_digests(self) -> list[str]:
        """Identify the recorded days, wherever in a file they stand.

        Returns:
            A short hash of each day's own data, in the order of the days.
        """
        return [hashlib.sha256(self._day_data(day).tobytes()).hexdigest()[:16] for day in range(self.recorded_days)]

    def _day_data(self, day: int) -> Array:
        rows = self.draw_table(0, day, self.horizon or 1)
        return self._in_fixed_order(*(rows[name] for name in COLUMNS))

    def _in_fixed_order(self, station: Ints, *columns: Array) -> Array:
        """Columns as one array that depends neither on the order of their rows nor on the other stations."""
        names = np.array([zlib.crc32(label.encode()) for label in self.labels])
        table = np.array([names[station], *columns], np.float64)
        return table[:, np.lexsort(table)]

    def split_note(self, unit: str) -> str:
        """A sentence on how the recorded days are split. `unit` is the word for one, such as "day"."""
        if not self.held_out_days and self.recorded_days < len(SPLITS):
            return f"{self.recorded_days} {unit}(s) are too few to split (3 are needed), so results are in-sample"
        if not self.held_out_days:
            return f"{self.recorded_days} {unit}s, with none held out, so results are in-sample"
        train, tune, test = (len(self.days_of(split)) for split in SPLITS)
        if train + test == self.recorded_days:
            return f"{self.recorded_days} {unit}s, in order: {train} to train and tune, {test} to test"
        return f"{self.recorded_days} {unit}s, in order: {train} to train, {tune} to tune, {test} to test"
