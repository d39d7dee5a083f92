"""Users who move from station to station as a file recorded it."""

import base64
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from vmshare_env.arrays import Array, Floats, Ints, Keys
from vmshare_env.checks import MAX_HORIZON, MAX_VMS, amounts, counts, floats, whole
from vmshare_env.demand.base import SPLITS, EpisodeTables
from vmshare_env.demand.bid_laws import bid_scale
from vmshare_env.demand.generated import Bids, UserDistribution
from vmshare_env.demand.recorded import Recorded, scarce_supply
from vmshare_env.kernel.draws import DEMAND_STREAM
from vmshare_env.kernel.state import FOREVER, ROW

_PACKED_TYPES = ("u1", "u2", "u4", "f8")
_SHARED_HOURS = (
    "The file has under three days, so it is split by user: the test's users are held out, "
    "but training, tuning and testing share their hours."
)


class Sessions(Recorded):
    """Replays users' recorded stays at stations: the kind "sessions", which `read_sessions` returns.

    Stays are listed by day, then by user, then by time. Users have no ids: only their places in that list.

    Args:
        labels: the stations' names.
        steps: the length of a day.
        crowds: for each day, its number of users.
        stays: for each user, their number of stays.
        station, start, end: for each stay. One that goes on past its day ends at `steps + 1`.
        user_vms, user_bids: for each user, where they were recorded. Otherwise they are drawn for each episode.
        users: how many of a day's users an episode samples; by default all.
        window: the steps of an episode that begins at a random time; by default the whole day.
        by_user: whether the same days are listed three times, with the users of each split in turn.
        requests, bids: what users' requests and bids are drawn from, where they were not recorded.
        centres: each station's coordinates, where they are known.
        held_out: the number of test days, unless the split is by user.

    Attributes:
        centres: None, or a dict that the `positions` setting takes.
    """

    travels = True

    def __init__(
        self,
        labels: Sequence[str],
        steps: int,
        crowds: Any,
        stays: Any,
        station: Any,
        start: Any,
        end: Any,
        user_vms: Any = None,
        user_bids: Any = None,
        users: int | None = None,
        window: int | None = None,
        by_user: bool = False,
        requests: Sequence[int] = (1, 3),
        bids: Bids = (0, 1),
        centres: Any = None,
        held_out: int | None = None,
    ) -> None:
        self._steps = whole("steps", steps, 1, MAX_HORIZON)
        self._window = self._steps if window is None else whole("window", window, 1, self._steps)
        self._users = None if users is None else whole("users", users, 1)
        self._user_distribution = UserDistribution(requests, bids)
        self._users_per_day = _listed("crowds", crowds, None, FOREVER)
        self._stays = _listed("stays", stays, self._users_per_day.sum(), FOREVER)
        self._station = _listed("station", station, self._stays.sum(), len(labels) - 1)
        self._start = _listed("start", start, len(self._station), self._steps - 1)
        self._end = _listed("end", end, len(self._station), self._steps + 1)
        self._vms = None if user_vms is None else _listed("user_vms", user_vms, len(self._stays), MAX_VMS)
        self._bids = None if user_bids is None else amounts("user_bids", _unpacked("user_bids", user_bids))
        self.by_user = bool(by_user)
        self._set_days(len(self._users_per_day), held_out)
        self._index()
        self._check()

        max_bid = self._from_training(self._highest_on, held_out)
        # A clock counts from the episode's start, which tells the time of day only if that start is fixed.
        period = self._steps if self._window == self._steps else None
        self._set_dimensions(labels, max_bid, period, self._window)
        self.centres = None if centres is None else self._by_label(centres)
        self._describe()

    def _by_label(self, centres: Any) -> dict[str, tuple[float, ...]]:
        places = floats("centres", centres)
        if places.ndim != 2 or len(places) != self.stations:
            raise ValueError("centres must hold coordinates for each station")
        return dict(zip(self.labels, map(tuple, places.tolist()), strict=True))

    def _index(self) -> None:
        """Lay all users' days end to end on one time axis, so that one search finds any user's stays in a window."""
        self._first_user = np.cumsum(self._users_per_day) - self._users_per_day
        self._day_of_user = np.repeat(np.arange(self.recorded_days), self._users_per_day)
        self._user = np.repeat(np.arange(len(self._stays)), self._stays)
        self._stride = self._steps + 2
        self._line_starts = self._user * self._stride + self._start
        self._line_ends = self._user * self._stride + self._end
        self._sampled = np.minimum(self._users_per_day, self._users or FOREVER)

    def _check(self) -> None:
        if self._bids is not None and self._bids.shape != self._stays.shape:
            raise ValueError(f"user_bids must list {len(self._stays):,} numbers")
        if (self._end <= self._start).any() or (self._line_starts[1:] < self._line_ends[:-1]).any():
            raise ValueError("each user's stays must follow one another, and each must end after its start")
        if self._vms is not None and not self._vms.all():
            raise ValueError("user_vms must be at least 1")
        if self.by_user and self.recorded_days % len(SPLITS):
            raise ValueError("a split by user must list each day three times")

    @property
    def held_out_days(self) -> int:
        return self.recorded_days // len(SPLITS) if self.by_user else super().held_out_days

    def _highest_on(self, days: Ints) -> float:
        if self._bids is None:
            return self._user_distribution.max_bid
        return float(self._bids[np.isin(self._day_of_user, days)].max(initial=0)) or 1

    @property
    def replays_bids(self) -> bool:
        return self._bids is not None

    @property
    def highest_bid(self) -> float:
        return self._highest_on(np.arange(self.recorded_days))

    def draw_tables(self, keys: Keys, days: Ints, horizon: int) -> EpisodeTables:
        latest = self._latest_start(horizon)
        draws = [self._draw_users(int(key), day, latest) for key, day in zip(keys, days, strict=True)]
        user, vms, bid, offset = map(np.concatenate, zip(*draws, strict=True))
        origin = user * self._stride + offset
        first = self._line_ends.searchsorted(origin, "right")
        # The observation after the last step shows those who arrive then.
        stays = self._line_starts.searchsorted(origin + horizon, "right") - first
        before = np.append(0, stays.cumsum())
        stay = np.arange(before[-1]) + np.repeat(first - before[:-1], stays)
        offset = np.repeat(offset, stays)
        rows = np.empty(len(stay), ROW)
        rows["station"] = self._station[stay]
        rows["vms"] = np.repeat(vms, stays)
        rows["bid"] = np.repeat(bid, stays)
        rows["start"] = np.maximum(self._start[stay] - offset, 0)
        rows["end"] = np.minimum(self._end[stay] - offset, horizon + 1)
        return EpisodeTables(rows, before[np.append(0, self._sampled[days].cumsum())])

    def _draw_users(self, key: int, day: int, latest: int) -> tuple[Ints, Ints, Floats, Ints]:
        """An episode's users, highest bid first, with their requests, their bids and the window's first step."""
        rng = np.random.default_rng([key, DEMAND_STREAM])
        offset = rng.integers(latest, endpoint=True)
        user = self._first_user[day] + rng.choice(self._users_per_day[day], self._sampled[day], replace=False)
        vms, bid = self._user_distribution.draw(rng, len(user))
        if self._vms is not None:
            vms = self._vms[user]
        if self._bids is not None:
            bid = self._bids[user]
        order = np.argsort(-bid, kind="stable")
        return user[order], vms[order], bid[order], np.full(len(user), offset)

    def _latest_start(self, horizon: int) -> int:
        if horizon > self._steps:
            raise ValueError(f"horizon={horizon:,} is longer than a day of these sessions, {self._steps:,} steps")
        return self._steps - max(horizon, self._window)

    def usual_requests(self, horizon: int) -> Floats:
        latest = self._latest_start(horizon)
        step = np.arange(self._steps + 1)
        windows_with_step = np.maximum(np.minimum(step, latest) - np.maximum(step - horizon + 1, 0) + 1, 0)
        weight_before = np.append(0, windows_with_step.cumsum()) / ((latest + 1) * horizon)
        train = self.days_of("train")
        chance = np.zeros(self.recorded_days)
        chance[train] = self._sampled[train] / np.maximum(self._users_per_day[train], 1) / len(train)
        vms = chance[self._day_of_user] * (self._user_distribution.mean_request if self._vms is None else self._vms)
        requested = vms[self._user] * (weight_before[self._end] - weight_before[self._start])
        return np.bincount(self._station, requested, self.stations).astype(np.float64)

    @cached_property
    def bid_scale(self) -> float:
        if self._bids is None:
            return self._user_distribution.bid_scale
        return bid_scale(self._bids[np.isin(self._day_of_user, self.days_of("train"))], self.max_bid)

    def expected_users(self, horizon: int) -> float:
        share_of_day = horizon / (self._latest_start(horizon) + horizon)
        return self._most_stays * share_of_day

    @cached_property
    def _most_stays(self) -> float:
        stays = np.bincount(self._day_of_user, self._stays, self.recorded_days)
        return float((stays * self._sampled / np.maximum(self._users_per_day, 1)).max())

    @cached_property
    def _pool(self) -> int:
        return scarce_supply(self, self._window)

    def default_settings(self) -> Mapping[str, Any]:
        return {**super().default_settings(), "vms": self._pool, "migration_cost": 1, "start": "proportional"}

    def settings(self, days: int | None = None) -> dict[str, Any]:
        users = self._users_per_day[:days].sum()
        stays = self._stays[:users].sum()
        return {
            "labels": self.labels,
            "steps": self._steps,
            "crowds": self._users_per_day[:days].tolist(),
            "stays": self._stays[:users],
            "station": self._station[:stays],
            "start": self._start[:stays],
            "end": self._end[:stays],
            "user_vms": None if self._vms is None else self._vms[:users],
            "user_bids": None if self._bids is None else self._bids[:users],
            "users": self._users,
            "window": self._window,
            "by_user": self.by_user and days is None,
            "centres": self.centres and list(self.centres.values()),
            **self._user_distribution.to_json(),
            **self._held_out_json(),
        }

    def to_json(self) -> dict[str, Any]:
        form = {"kind": "sessions", **self.settings()}
        return {name: _packed(value) if isinstance(value, np.ndarray) else value for name, value in form.items()}

    def _day_data(self, day: int) -> Array:
        first = self._first_user[day]
        of_day = slice(*self._user.searchsorted([first, first + self._users_per_day[day]]))
        offers = [values[self._user[of_day]] for values in (self._vms, self._bids) if values is not None]
        # Whether a stay goes on past midnight belongs to the next day.
        end = np.minimum(self._end[of_day], self._steps)
        return self._in_fixed_order(self._station[of_day], self._start[of_day], end, *offers)

    def _describe(self) -> None:
        """Set the notes and the caveat: what is drawn rather than recorded, and how the data is split."""
        users = self._user_distribution
        if self._vms is None and self._bids is None:
            self.notes = (f"assumed: users {users}, the same at every station", *users.notes)
            self.caveat = f"The movement comes from recorded sessions; {users.caveat}"
        elif self._vms is None:
            self.notes = ("assumed: users request {} to {} VMs, the same at every station".format(*users.requests),)
            self.caveat = "The movement and the bids were recorded; the users' requests are synthetic."
        elif self._bids is None:
            self.notes = (f"assumed: users bid {users.bids_in_words}, the same at every station", *users.notes)
            self.caveat = f"The movement and the requests were recorded; the bids are drawn: {users.bids_in_words}."
        else:
            self.notes, self.caveat = (), ""
        note = self.split_note("day")
        if self.by_user:
            train, tune, test = (self._users_per_day[self.days_of(split)[0]] for split in SPLITS)
            note = f"under three days, so split by user: {train:,} to train, {tune:,} to tune, {test:,} to test"
            self.caveat = f"{self.caveat} {_SHARED_HOURS}".lstrip()
        self.notes = (note, *self.notes)


def _listed(name: str, given: Any, size: int | None, high: int) -> Ints:
    """`given`, a list or its packed text, as `size` whole numbers up to `high`."""
    numbers = counts(name, _unpacked(name, given), high)
    if numbers.ndim != 1 or not len(numbers) or size not in (None, len(numbers)):
        raise ValueError(f"{name} must list {size or 'some'} numbers")
    return numbers


def _packed(numbers: Array) -> str:
    """An array as the text "TYPE:BASE64", little-endian, which JSON stores and hashes far sooner than a list.

    Whole numbers must not be negative.
    """
    kind = "f8" if numbers.dtype.kind == "f" else np.min_scalar_type(numbers.max(initial=0)).str[1:]
    return f"{kind}:{base64.b64encode(numbers.astype(f'<{kind}').tobytes()).decode()}"


def _unpacked(name: str, given: Any) -> Any:
    """The array that a text holds. Anything else is returned as it is."""
    if not isinstance(given, str):
        return given
    kind, _, text = given.partition(":")
    try:
        return np.frombuffer(base64.b64decode(text, validate=True), f"<{_PACKED_TYPES[_PACKED_TYPES.index(kind)]}")
    except ValueError:
        raise ValueError(f"{name} must be a list of numbers, or the text that to_json gave for them") from None
