"""The distribution of users' requests and bids, and the base class of the demands that draw from it."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from vmshare_env.arrays import Floats, Ints, Keys, Users
from vmshare_env.checks import amounts, count_range
from vmshare_env.demand.base import Demand, EpisodeTables
from vmshare_env.demand.bid_laws import Quantiles, is_distribution, quantiles_of
from vmshare_env.kernel.draws import Ranges
from vmshare_env.kernel.jit import chunks
from vmshare_env.kernel.state import ROW

Bids: TypeAlias = Any  # a range, a SciPy distribution, observed bids, or `Quantiles` or their JSON form
BidLaw: TypeAlias = tuple[float, float] | Quantiles


def bid_law(bids: Bids) -> BidLaw:
    """Two numbers are the ends of a uniform range. All else becomes a table."""
    if isinstance(bids, Quantiles):
        return bids
    if isinstance(bids, Mapping):
        return Quantiles.from_json(bids)
    if is_distribution(bids):
        return quantiles_of(bids)
    numbers = _numbers(bids)
    if numbers.shape != (2,):
        return Quantiles.of_observed(numbers.ravel())
    lowest, highest = amounts("bids", numbers).tolist()
    if lowest > highest:
        raise ValueError(f"bids must be a pair (lowest, highest), not {[lowest, highest]}")
    return lowest, highest


class UserDistribution:
    """Requests are uniform in a range, and bids follow a law.

    A kernel draws users from keys with `write_user` and `ranges`; `finish` then completes its rows. Python code
    calls `draw`. Both turn one uniform number into one bid, so another law leaves all else of an episode as it is.
    """

    def __init__(self, requests: Sequence[int], bids: Bids) -> None:
        self.requests = count_range("requests", requests)
        law = bid_law(bids)
        self.table = law if isinstance(law, Quantiles) else None
        ends = (0.0, 1.0) if isinstance(law, Quantiles) else law
        self.ranges = Ranges(*self.requests, *ends)

    @property
    def mean_request(self) -> float:
        return sum(self.requests) / 2

    @property
    def max_bid(self) -> float:
        return self.table.highest if self.table else self.ranges.highest_bid

    @property
    def bid_scale(self) -> float:
        return self.table.scale if self.table else self.max_bid  # a uniform range has no tail

    def finish(self, rows: Users) -> None:
        """Turn the uniform numbers that a kernel wrote into bids, if bids follow a table of quantiles."""
        if self.table:
            rows["bid"] = self.table.at(rows["bid"])

    def draw(self, rng: np.random.Generator, users: int) -> tuple[Ints, Floats]:
        """The VMs that each user requests, and their bids."""
        vms = rng.integers(*self.requests, users, endpoint=True)
        drawn = rng.uniform(self.ranges.lowest_bid, self.ranges.highest_bid, users)
        return vms, self.table.at(drawn) if self.table else drawn

    def to_json(self) -> dict[str, Any]:
        bids = self.table.to_json() if self.table else (self.ranges.lowest_bid, self.ranges.highest_bid)
        return {"requests": self.requests, "bids": bids}

    @property
    def notes(self) -> tuple[str, ...]:
        return self.table.notes if self.table else ()

    @property
    def caveat(self) -> str:
        """The end of a sentence, for a demand that is otherwise real."""
        if self.table:
            return f"the users' requests are synthetic, and their bids are drawn at random from {self.table.source}."
        return "the users' requests and bids are synthetic."

    @property
    def bids_in_words(self) -> str:
        return str(self.table or f"{self.ranges.lowest_bid:g} to {self.ranges.highest_bid:g}")

    def __str__(self) -> str:
        return f"request {self.requests[0]} to {self.requests[1]} VMs and bid {self.bids_in_words}"


def _numbers(bids: Bids) -> Floats:
    try:
        # pandas has blanks of its own.
        numbers = bids.to_numpy(float, na_value=np.nan) if hasattr(bids, "iloc") else np.ma.asarray(bids, float)
    except (TypeError, ValueError):
        numbers = np.zeros(())
    if numbers.ndim == 0 or numbers.size != len(numbers):
        raise ValueError(
            "bids must be a pair (lowest, highest), a SciPy distribution, or a list or file of observed bids, "
            f"not {bids!r:.80}"
        )
    return np.ma.filled(numbers, np.nan)


MANY_USERS = 200  # the users at a station from which sorting a table is quicker than searching a book for each
_ROW_WORK = 16  # to draw a user, where a station's step takes 1


class GeneratedDemand(Demand):
    """A demand whose requests and bids are drawn from a `UserDistribution`."""

    def _set_user_distribution(self, user_distribution: UserDistribution) -> None:
        self._user_distribution = user_distribution
        if user_distribution.table:
            self.notes = (f"users {user_distribution}", *user_distribution.notes)

    @cached_property
    def bid_scale(self) -> float:
        return self._user_distribution.bid_scale

    def draw_futures(self, present: Users, now: int, keys: Keys, horizon: int) -> EpisodeTables:
        if self.is_user_code:  # a subclass may draw otherwise
            return super().draw_futures(present, now, keys, horizon)
        rng = np.random.default_rng(keys[0])
        stays, user = self._later_stays(np.tile(present, len(keys)), len(keys), now, horizon, rng)
        later = self._draw_from(now + 1, keys, rng.choice(self.days_of("train"), len(keys)), horizon)
        # As in an episode's own table, users are listed in the order in which they came.
        copy, place = np.divmod(user, max(len(present), 1))
        stride = len(present) + 1
        last_places = np.repeat(np.arange(len(keys)) * stride + len(present), np.diff(later.bounds))
        order = np.concatenate([copy * stride + place, last_places]).argsort(kind="stable")
        bounds = later.bounds + np.append(0, np.bincount(copy, minlength=len(keys)).cumsum())
        tables = EpisodeTables(np.concatenate([stays, later.rows]).take(order), bounds)
        if len(present) > MANY_USERS * self.stations:
            tables.sort_by_bid()
        return tables

    def _draw_from(self, first: int, keys: Keys, days: Ints, horizon: int) -> EpisodeTables:
        """The users who come at the step `first` or later. By default nobody does."""
        return EpisodeTables(np.empty(0, ROW), np.zeros(len(keys) + 1, np.int64))

    def _later_stays(
        self, present: Users, copies: int, now: int, horizon: int, rng: np.random.Generator
    ) -> tuple[Users, Ints]:
        """The stays of the users who are `present` in all copies, from the current one on, and whose each is."""
        return present, np.arange(len(present))

    def _draw_growing_tables(
        self, count: int, horizon: int, other_work: int, draw: Callable[[slice, Users, Ints], None]
    ) -> EpisodeTables:
        """Draw `count` tables whose size is random.

        `draw` writes some of them, and also counts the rows that do not fit. It is then called again with more room.
        """
        users = self.expected_users(horizon)
        room = int(count * users * 1.05)
        bounds = np.zeros(count + 1, np.int64)
        while True:
            rows = np.empty(room, ROW)
            for piece in chunks(count, other_work + _ROW_WORK * users):
                draw(piece, rows, bounds[piece.start :])
            if bounds[-1] <= room:
                break
            room = bounds[-1]
        tables = EpisodeTables(rows[: bounds[-1]], bounds)
        self._user_distribution.finish(tables.rows)
        return tables
