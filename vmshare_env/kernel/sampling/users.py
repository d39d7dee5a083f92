"""The random parts of an episode, drawn for many keys at once."""

import math
from typing import NamedTuple

from vmshare_env.arrays import Floats, Ints, Keys, Placements, Users
from vmshare_env.kernel.jit import compiled_no_alloc, inlined
from vmshare_env.kernel.sampling.random import DEMAND_STREAM, START_STREAM, Key, child, exponential, unit
from vmshare_env.kernel.state import FOREVER


class Ranges(NamedTuple):
    """Requests and bids are uniform between these ends."""

    fewest_vms: int
    most_vms: int
    lowest_bid: float
    highest_bid: float


@compiled_no_alloc
def draw_placements(keys: Keys, vms: int, placements: Placements) -> None:
    """Fill zeroed `placements` uniformly: put K − 1 walls at random among the VMs in a line."""
    stations = placements.shape[1]
    for n in range(len(keys)):
        key = child(keys[n], START_STREAM)
        k = 0
        for left in range(vms + stations - 1, 0, -1):
            is_wall = unit(key, left) * left < stations - 1 - k
            placements[n, k] += not is_wall
            k += is_wall


@compiled_no_alloc
def draw_residents(keys: Keys, homes: Ints, ranges: Ranges, rows: Users) -> None:
    """Users who stay for the whole episode, one for each entry of `homes`."""
    for n in range(len(keys)):
        key = child(keys[n], DEMAND_STREAM)
        for user, station in enumerate(homes):
            write_user(rows, n * len(homes) + user, child(key, user), ranges, station, 0, FOREVER)


@compiled_no_alloc
def draw_arrivals(
    keys: Keys,
    days: Ints,
    rates: Floats,
    present: Floats,
    horizon: int,
    stay: float,
    mobility: float,
    ranges: Ranges,
    rows: Users,
    bounds: Ints,
) -> None:
    """Poisson arrivals at `rates[day, step, station]`, after `present[day, station]` users at step 0.

    The first goes to `rows[bounds[0]]`. `bounds` counts every row, also those for which `rows` has no room.
    """
    # Each step a user leaves, or else may move. An exponential of mean `scale`, rounded up, waits for either.
    moving = (1 - 1 / stay) * mobility
    either = 1 / stay + moving
    scale = -1 / math.log1p(-either) if either < 1 else 0.0
    _, period, stations = rates.shape
    count = bounds[0]
    for n in range(len(keys)):
        key = child(keys[n], DEMAND_STREAM)
        users = 0
        # One unit-rate Poisson process runs through all (step, station) cells, each as long as its rate.
        gap = exponential(key, 0)
        for step in range(horizon + 1):
            expected = rates[days[n], step % period] if step > 0 else present[days[n]]
            for k in range(stations):
                gap -= expected[k]
                while gap < 0:
                    users += 1
                    user = child(key, users)
                    gap += exponential(user, 2)
                    start = step
                    station = k
                    draw = 3
                    while start <= horizon:
                        end = int(min(start + 1 + exponential(user, draw) * scale, FOREVER))
                        if count < len(rows):
                            write_user(rows, count, user, ranges, station, start, end)
                        count += 1
                        fate = unit(user, draw + 1) * either
                        if fate >= moving:
                            break
                        station = (station + (1 if fate < moving / 2 else stations - 1)) % stations
                        start = end
                        draw = draw + 2
        bounds[n + 1] = count


@inlined
def write_user(rows: Users, index: int, user: Key, ranges: Ranges, station: int, start: int, end: int) -> None:
    row = rows[index]
    row.station = station
    row.start = start
    row.end = end
    row.vms = ranges.fewest_vms + int(unit(user, 0) * (ranges.most_vms - ranges.fewest_vms + 1))
    row.bid = ranges.lowest_bid + unit(user, 1) * (ranges.highest_bid - ranges.lowest_bid)
