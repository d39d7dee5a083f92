"""What is to be solved: these curves, from this start, under this network."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from vmshare_env.arrays import Curves, Floats, Ints, Placements, Users
from vmshare_env.engine.allocate import allocate_books
from vmshare_env.engine.episode import Episode
from vmshare_env.kernel.books import open_books, turn_books
from vmshare_env.kernel.jit import lean
from vmshare_env.kernel.pieces import pieces
from vmshare_env.kernel.state import Books
from vmshare_env.kernel.windows import fill_window
from vmshare_env.model.network import Network

_BLOCK_CELLS = 2**21


@dataclass(frozen=True, eq=False)
class Problem:
    """The solvers know no more of an episode than this.

    Attributes:
        curves: given steps, `lows` and a width, the array whose `[t, k, j]` is φ_k(lows[k] + j).
        saturation: gives, for each station, a supply beyond which its curve is flat at every step.
        never_falls: whether it is known, without a look, that one more VM never lowers a curve.
        unit: about the worth of one VM for one step.
    """

    curves: Callable[[slice, Ints, int], Curves]
    steps: int
    start: Placements
    network: Network
    saturation: Callable[[], Ints]
    never_falls: bool
    unit: float

    @classmethod
    def of(cls, episode: Episode) -> "Problem":
        scenario = episode.scenario
        return cls(
            curves=partial(_curves_of, episode),
            steps=scenario.horizon,
            start=episode.start,
            network=scenario.network,
            saturation=episode.saturation,
            never_falls=scenario.auction_traits.never_falls,
            unit=scenario.bid_scale,
        )

    def reach(self) -> tuple[Ints, Ints]:
        """The fewest and the most VMs that each station can come to hold."""
        return np.maximum(self.start - self.steps, 0), np.minimum(self.start + self.steps, self.start.sum())

    def blocks(self, width: int, most_steps: int = _BLOCK_CELLS) -> list[slice]:
        """All steps, in runs whose curves of this width are quick to read."""
        stride = max(1, min(_BLOCK_CELLS // (len(self.start) * width), most_steps))
        return [slice(first, min(first + stride, self.steps)) for first in range(0, self.steps, stride)]


def _curves_of(episode: Episode, steps: slice, lows: Ints, width: int) -> Curves:
    if not lows.any():
        return episode.block(steps.start, steps.stop, width)
    books = allocate_books(episode.scenario, episode.key, len(episode.users), steps.stop)
    curves = np.empty((steps.stop - steps.start, len(lows), width))
    sold = np.zeros(width)
    for piece in pieces(len(curves), width * (len(lows) + len(episode.users))):
        _fill_windows(books, episode.users, steps.start + piece.start, piece.start > 0, lows, curves[piece], sold)
    return curves


@lean
def _fill_windows(
    books: Books, rows: Users, first_step: int, goes_on: bool, lows: Ints, curves: Curves, sold: Floats
) -> None:
    """As `fill_curves`, but each curve from its own low supply, so that a huge pool costs nothing."""
    if not goes_on:
        open_books(books, 0, rows, first_step)
    for t in range(len(curves)):
        books.steps[0] = first_step + t
        if books.steps[0] == books.next_change[0]:
            turn_books(books, 0)
        for k in range(len(lows)):
            fill_window(books, 0, k, lows[k], curves[t, k], sold)
