"""Random starts where stations have capacities."""

import math

from vmshare_env.arrays import Ints, Keys, Placements
from vmshare_env.kernel.jit import compiled_no_alloc
from vmshare_env.kernel.sampling.random import START_STREAM, child, unit


@compiled_no_alloc
def draw_limited_placements(keys: Keys, count: int, most: Ints, tilt: float, placements: Placements) -> None:
    """Rejection sampling, as `LimitedStarts` describes it.

    The largest station takes the VMs that are left, and the draw is accepted with the weight of that holding.
    """
    largest = 0
    for k in range(len(most)):
        largest = k if most[k] > most[largest] else largest
    for n in range(len(keys)):
        attempt = 0
        while True:
            key = child(child(keys[n], START_STREAM), attempt)
            left = count
            for k in range(len(most)):
                if k != largest:
                    drawn = -math.log1p(unit(key, k) * math.expm1(-tilt * (most[k] + 1))) / tilt
                    placements[n, k] = min(int(drawn), most[k])
                    left -= placements[n, k]
            if 0 <= left <= most[largest] and unit(key, largest) < math.exp(-tilt * left):
                placements[n, largest] = left
                break
            attempt += 1
