"""The base class of the demands whose users a kernel draws."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from vmshare_env.arrays import Ints, Users
from vmshare_env.demand.base import Demand, EpisodeTables
from vmshare_env.demand.user_distribution import UserDistribution
from vmshare_env.kernel.chunks import chunks
from vmshare_env.kernel.state import ROW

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
