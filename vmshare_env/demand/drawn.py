"""What the demands share whose users a kernel makes up."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from vmshare_env.arrays import Ints, Users
from vmshare_env.demand.base import Demand, Tables
from vmshare_env.demand.tastes import Tastes
from vmshare_env.kernel.pieces import pieces
from vmshare_env.kernel.state import ROW

CROWD = 200  # the users at a station from which sorting a table is quicker than searching a book for each
_ROW_WORK = 16  # to draw a user, where a station's step takes 1


class DrawnBids(Demand):
    def _take(self, tastes: Tastes) -> None:
        self._tastes = tastes
        if tastes.table:
            self.notes = (f"users {tastes}", *tastes.notes)

    @cached_property
    def bid_scale(self) -> float:
        return self._tastes.bid_scale

    def _of_unknown_size(
        self, count: int, horizon: int, other_work: int, draw: Callable[[slice, Users, Ints], None]
    ) -> Tables:
        """`draw` writes some of the `count` tables. It counts the rows that do not fit, and is then called again."""
        users = self.expected_users(horizon)
        room = int(count * users * 1.05)
        bounds = np.zeros(count + 1, np.int64)
        while True:
            rows = np.empty(room, ROW)
            for piece in pieces(count, other_work + _ROW_WORK * users):
                draw(piece, rows, bounds[piece.start :])
            if bounds[-1] <= room:
                break
            room = bounds[-1]
        tables = Tables(rows[: bounds[-1]], bounds)
        self._tastes.finish(tables.rows)
        return tables
