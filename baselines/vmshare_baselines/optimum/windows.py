"""The holdings that the bound must consider at each station, and the curves over them."""

from typing import NamedTuple

import numpy as np

from vmshare_baselines.optimum.problem import Problem
from vmshare_env.arrays import Floats, Ints
from vmshare_env.checks import MAX_BYTES, fits

_VECTOR = 8  # cells that the processor takes at once: a loop over a multiple of it has no slow remainder


class Windows(NamedTuple):
    """All stations' curves end to end, a row for each auction. Cells of −∞ flank each, so that no plan leaves it.

    The curves are in the problem's `unit`, and in single precision, because reading them is what takes the time.
    """

    curves: Floats
    rounding: float  # no plan's revenue is lowered by more than this
    edges: Ints  # station k has the cells from `edges[k]` up to `edges[k + 1]`
    widths: Ints  # how many of them are holdings
    starts: Ints  # each station's cell before the first step
    gained: Floats  # at each cell, the VMs held less those at the start

    @classmethod
    def of(cls, problem: Problem) -> "Windows":
        lows, widths = holding_ranges(problem)
        sizes = (widths // _VECTOR + 1) * _VECTOR
        edges = _VECTOR + np.concatenate([[0], np.cumsum(sizes)])
        starts = edges[:-1] + problem.start - lows
        gained = np.arange(edges[-1] + _VECTOR, dtype=float)
        gained[_VECTOR:-_VECTOR] -= np.repeat(starts, sizes)
        curves = np.full((problem.auctions, len(gained)), -np.inf, np.float32)
        rounding = 0.0
        widest = int(widths.max())
        for auctions in problem.blocks(widest):
            block = problem.curves(auctions, lows, widest) / problem.unit
            rounded = block.astype(np.float32)
            rounding += (block - rounded).max(2).sum()
            for k, width in enumerate(widths):
                curves[auctions, edges[k] : edges[k] + width] = rounded[:, k, :width]
        return cls(curves, float(rounding), edges, widths, starts, gained)

    def empty_rows(self, count: int) -> Floats:
        """Rows with a number for each cell. They begin on a cache line, so that no vector straddles two."""
        room = np.zeros(count * len(self.gained) + _VECTOR)
        first = -(room.ctypes.data // room.itemsize) % _VECTOR
        return room[first : first - _VECTOR].reshape(count, -1)


def holding_ranges(problem: Problem) -> tuple[Ints, Ints]:
    """For each station, the first and the number of the holdings within which some best plan stays.

    Refuses a problem whose curves over them would not fit.
    """
    lows, highs = problem.reach()
    needed = np.minimum(highs, np.maximum(problem.saturation(), problem.start))
    # A VM above a station's peak demand earns nothing there. If curves never fall and no detour is cheaper,
    # it could as well have waited at its source and later gone straight to its next station. A capacity only
    # lowers that peak. A missing link breaks the triangle inequality.
    if (needed < highs).any() and problem.network.costs.obey_triangle_inequality() and _never_falls(problem):
        highs = needed
    room = highs - problem.start
    # What a station gives up, the others must hold, unless it is in transit.
    in_transit = problem.limits.most_in_transit(int(problem.start.sum()))
    lows = np.maximum(lows, problem.start - (room.sum() - room) - in_transit)
    widths = highs - lows + 1
    cell_bytes = 8 if problem.moves == 1 else 16
    fits("the bound's curves", cell_bytes * int(widths.sum()) * problem.auctions, "lower horizon or vms")
    return lows, widths


def _never_falls(problem: Problem) -> bool:
    """Whether no curve within reach falls. PUFF's fall only where its halves tie, which most episodes never see."""
    if problem.never_falls:
        return True
    lows, highs = problem.reach()
    width = max(int((np.minimum(highs, problem.saturation()) - lows).max()), 0) + 1
    if 8 * width * problem.auctions > MAX_BYTES:
        return False  # and too large in any case
    return all((np.diff(problem.curves(auctions, lows, width)) >= 0).all() for auctions in problem.blocks(width))
