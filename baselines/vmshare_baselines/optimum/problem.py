"""What is to be solved: these curves, from this start, under this network."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from vmshare_env.arrays import Curves, Floats, Ints, Placements, Users
from vmshare_env.engine.allocate import allocate
from vmshare_env.engine.episode import Episode
from vmshare_env.kernel.books import open_books, turn_books
from vmshare_env.kernel.curves import fill_curve
from vmshare_env.kernel.jit import lean
from vmshare_env.kernel.state import State
from vmshare_env.model.network import Network

_BLOCK_CELLS = 2**21
_BLOCK_BIDS = 2**27  # cells × the bids behind each, which keeps a compiled call short enough for Ctrl-C


@dataclass(frozen=True, eq=False)
class Problem:
    """The solvers know no more of an episode than this.

    Attributes:
        curves: given steps, `lows` and a width, the array whose `[t, k, j]` is φ_k(lows[k] + j).
        saturation: gives, for each station, a supply beyond which its curve is flat at every step.
        never_falls: whether it is known, without a look, that one more VM never lowers a curve.
        unit: about the worth of one VM for one step.
        bids: about how many bids stand behind a curve.
    """

    curves: Callable[[slice, Ints, int], Curves]
    steps: int
    start: Placements
    network: Network
    saturation: Callable[[], Ints]
    never_falls: bool
    unit: float
    bids: float = 1

    @classmethod
    def of(cls, episode: Episode) -> "Problem":
        scenario = episode.scenario
        stays = np.minimum(episode.users["end"], scenario.horizon) - episode.users["start"]
        return cls(
            curves=partial(_curves_of, episode),
            steps=scenario.horizon,
            start=episode.start,
            network=scenario.network,
            saturation=episode.saturation,
            never_falls=scenario.auction_traits.never_falls,
            unit=scenario.max_bid,
            bids=max(1.0, float(stays.clip(0).sum()) / (scenario.horizon * scenario.stations)),
        )

    def reach(self) -> tuple[Ints, Ints]:
        """The fewest and the most VMs that each station can come to hold."""
        return np.maximum(self.start - self.steps, 0), np.minimum(self.start + self.steps, self.start.sum())

    def blocks(self, width: int, most_steps: int = _BLOCK_CELLS) -> list[slice]:
        """All steps, in runs whose curves of this width are quick to read."""
        cells = min(_BLOCK_CELLS, int(_BLOCK_BIDS / self.bids))
        stride = max(1, min(cells // (len(self.start) * width), most_steps))
        return [slice(first, min(first + stride, self.steps)) for first in range(0, self.steps, stride)]


def _curves_of(episode: Episode, steps: slice, lows: Ints, width: int) -> Curves:
    if not lows.any():
        return episode.block(steps.start, steps.stop, width)
    state = allocate(episode.scenario, 1, episode.scenario.horizon, len(episode.users))
    state.keys[0] = episode.key
    curves = np.empty((steps.stop - steps.start, len(lows), width))
    _fill_windows(state, episode.users, steps.start, lows, curves, np.zeros(width))
    return curves


@lean
def _fill_windows(state: State, rows: Users, first_step: int, lows: Ints, curves: Curves, sold: Floats) -> None:
    open_books(state, 0, rows, first_step)
    for t in range(len(curves)):
        if t > 0:
            state.steps[0] += 1
            turn_books(state, 0)
        for k in range(len(lows)):
            fill_curve(state, 0, k, lows[k], curves[t, k], sold)
