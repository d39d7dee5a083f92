"""Random numbers as pure functions of a key, and the users and starts that are drawn from them.

The generator is SplitMix64, by Steele, Lea and Flood. Every released episode depends on its bits, so they never change.
"""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from vmshare_env.arrays import Floats, Ints, Keys, Placements, Users
from vmshare_env.kernel.jit import compiled_no_alloc, inlined
from vmshare_env.kernel.state import FOREVER

Key: TypeAlias = Any  # a uint64

DEMAND_STREAM, START_STREAM, PUFF_STREAM, WAKE_STREAM = range(4)

_GAMMA = np.uint64(0x9E3779B97F4A7C15)


@inlined
def child(key: Key, index: Any) -> Key:
    """The `index`-th key derived from `key`."""
    bits = key + (np.uint64(index) + np.uint64(1)) * _GAMMA
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inlined
def unit(key: Key, index: int) -> float:
    """The `index`-th number of `key`, uniform on [0, 1)."""
    return float(np.int64(child(key, index) >> np.uint64(11))) * 2.0**-53


@inlined
def exponential(key: Key, index: int) -> float:
    return -math.log(1.0 - unit(key, index))


@compiled_no_alloc
def episode_keys(seeds: Keys, episodes: Keys, keys: Keys) -> None:
    for n in range(len(seeds)):
        keys[n] = child(child(seeds[n], 0), episodes[n])


def keys_of(seeds: Keys, episodes: Keys) -> Keys:
    """The key of each seed's episode, which fixes all its chance."""
    keys = np.empty(len(seeds), np.uint64)
    episode_keys(seeds, episodes, keys)
    return keys


def derived_keys(key: int, stream: int, count: int) -> Keys:
    """The first `count` keys of one of `key`'s streams, which are numbered from 1 to 2**32 − 1."""
    return keys_of(np.full(count, key, np.uint64), np.uint64(stream << 32) + np.arange(count, dtype=np.uint64))


def uniforms(key: int, stream: int, count: int) -> Floats:
    """The first `count` numbers of a stream, uniform on [0, 1)."""
    return (derived_keys(key, stream, count) >> np.uint64(11)) * 2.0**-53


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
    first: int,
    horizon: int,
    stay: float,
    mobility: float,
    ranges: Ranges,
    rows: Users,
    bounds: Ints,
) -> None:
    """Poisson arrivals at `rates[day, step, station]`, after `present[day, station]` users at step 0.

    Those before the step `first` are left out. The first user goes to `rows[bounds[0]]`.
    `bounds` counts every row, also those for which `rows` has no room.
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
        for step in range(first, horizon + 1):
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


# A convoy's own random numbers. Those of its users and of its stays are children of the last two.
_GAP, _ENTRY, _FIRST_STAY, _USERS, _STAYS = range(5)


class Convoys(NamedTuple):
    """The parameters of the `Road` demand, in the form that the kernel takes."""

    stations: int
    users: int  # in each
    per_step: float  # that enter the ring
    present: float  # on average
    shortest_stay: int
    longest_stay: int
    onward: float  # the chance of going on after a stay


@compiled_no_alloc
def draw_convoys(
    keys: Keys, convoys: Convoys, first: int, horizon: int, ranges: Ranges, rows: Users, bounds: Ints
) -> None:
    """The convoys that enter from the step `first` on, and at 0 those under way. `bounds` is as in `draw_arrivals`."""
    count = bounds[0]
    for n in range(len(keys)):
        key = child(keys[n], DEMAND_STREAM)
        # One unit-rate Poisson process runs through the convoys already present, and then through the steps.
        clock = convoys.per_step * (first - 1) if first else -convoys.present
        number = 0
        while True:
            convoy = child(key, number)
            number += 1
            clock += exponential(convoy, _GAP)
            if clock >= convoys.per_step * horizon:
                break
            start = 0 if clock < 0 else 1 + int(clock / convoys.per_step)
            count = _write_convoy(convoy, start, convoys, horizon, ranges, rows, count)
        bounds[n + 1] = count


@inlined
def _write_convoy(
    convoy: Key, start: int, convoys: Convoys, horizon: int, ranges: Ranges, rows: Users, count: int
) -> int:
    """Write a convoy's rows from `rows[count]` on, and return the new count."""
    users = child(convoy, _USERS)
    stays = child(convoy, _STAYS)
    station = int(unit(convoy, _ENTRY) * convoys.stations)
    draw = 0
    while start <= horizon:
        end = start + _stay(convoys, unit(stays, draw)) if start else _rest_of_stay(convoys, child(convoy, _FIRST_STAY))
        for user in range(convoys.users):
            if count < len(rows):
                write_user(rows, count, child(users, user), ranges, station, start, end)
            count += 1
        if unit(stays, draw + 1) >= convoys.onward:
            break
        station = (station + 1) % convoys.stations
        start = end
        draw += 2
    return count


@inlined
def _stay(convoys: Convoys, uniform: float) -> int:
    """The length of a stay, from a `uniform` number on [0, 1)."""
    return convoys.shortest_stay + int(uniform * (convoys.longest_stay - convoys.shortest_stay + 1))


@inlined
def _rest_of_stay(convoys: Convoys, key: Key) -> int:
    """What is left of a stay that is under way: r steps, with a chance in proportion to P(stay ≥ r)."""
    draw = 0
    while True:
        rest = 1 + int(unit(key, draw) * convoys.longest_stay)
        if rest <= _stay(convoys, unit(key, draw + 1)):
            return rest
        draw += 2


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
