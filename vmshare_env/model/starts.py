"""The placement that an episode starts from."""

import numpy as np

from vmshare_env.arrays import Floats, Ints, Keys, Placements
from vmshare_env.kernel.chunks import chunks
from vmshare_env.kernel.sampling.starts import draw_limited_placements


def apportion(vms: int, weights: Floats, most: Ints) -> Placements:
    """`vms` in proportion to `weights`, by largest remainders. What a full station cannot hold goes to the others."""
    is_full = np.zeros(len(weights), bool)
    while True:
        open_weights = weights * ~is_full if (weights * ~is_full).any() else 1.0 * ~is_full
        left = vms - most[is_full].sum()
        shares = np.round(left * open_weights / open_weights.sum(), 6)  # so that float noise breaks no tie
        if not (shares > most).any():
            break
        is_full |= shares > most
    shares = np.where(is_full, most, shares)
    placement = shares.astype(np.int64)
    by_remainder = np.argsort(placement - shares, kind="stable")
    placement[by_remainder[: vms - placement.sum()]] += 1
    return placement


class LimitedStarts:
    """Uniform over the placements in which no station holds more than `most`.

    Each station draws a holding v with a weight of exp(−tilt × v), and the draw is kept if the VMs add up. All
    placements that do have the same weight, so any tilt is exact; one that gets the mean right wastes least.
    """

    def __init__(self, vms: int, most: Ints) -> None:
        self._most = most
        # Where the pool fills over half of the room, it is the empty places that are shared out.
        self._draws_room = 2 * vms > most.sum()
        self._count = int(most.sum() - vms if self._draws_room else vms)
        self._tilt = _tilt(self._count, most)

    def draw(self, keys: Keys) -> Placements:
        drawn = np.zeros((len(keys), len(self._most)), np.int64)
        for piece in chunks(len(keys), 50 * len(self._most) ** 1.5) if self._count else ():
            draw_limited_placements(keys[piece], self._count, self._most, self._tilt, drawn[piece])
        return self._most - drawn if self._draws_room else drawn


def _tilt(count: int, most: Ints) -> float:
    """The tilt at which the stations' mean holdings add up to `count`, by bisection."""
    low = 1e-9
    high = 50.0
    for _ in range(40):
        tilt = np.sqrt(low * high)
        mean = 1 / np.expm1(tilt) - (most + 1) / np.expm1(np.minimum(tilt * (most + 1), 700))
        if mean.sum() > count:
            low = tilt
        else:
            high = tilt
    return float(tilt)
