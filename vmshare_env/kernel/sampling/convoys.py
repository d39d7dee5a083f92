"""Convoys on a one-way ring, drawn for many keys at once."""

from typing import NamedTuple

from vmshare_env.arrays import Ints, Keys, Users
from vmshare_env.kernel.jit import compiled_no_alloc, inlined
from vmshare_env.kernel.sampling.random import DEMAND_STREAM, Key, child, exponential, unit
from vmshare_env.kernel.sampling.users import Ranges, write_user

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
def draw_convoys(keys: Keys, convoys: Convoys, horizon: int, ranges: Ranges, rows: Users, bounds: Ints) -> None:
    """The first user goes to `rows[bounds[0]]`. `bounds` counts every row, also those for which `rows` has no room."""
    count = bounds[0]
    for n in range(len(keys)):
        key = child(keys[n], DEMAND_STREAM)
        # One unit-rate Poisson process runs through the convoys already present, and then through the steps.
        clock = -convoys.present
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
