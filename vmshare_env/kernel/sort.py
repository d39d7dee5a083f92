"""A radix sort. Unlike NumPy's stable sorts it takes linear time, and Ctrl-C can stop it between passes."""

import numpy as np

from vmshare_env.arrays import Ints, Keys, Users
from vmshare_env.kernel.jit import compiled_no_alloc

_BITS = 8
_DIGITS = 2**_BITS


def sorted_rows(rows: Users, *columns: Keys) -> Users:
    """`rows` by the first column, then by the next, and so on. Equal ones keep their order."""
    order: Ints = np.arange(len(rows), dtype=np.uint32)
    for column in reversed(columns):
        order = _sort_by(column.take(order), order)
    ordered = np.empty_like(rows)
    _gather(rows, order, ordered)
    return ordered


def _sort_by(keys: Keys, order: Ints) -> Ints:
    spare_keys = np.empty_like(keys)
    spare_order = np.empty_like(order)
    varying_bits = int(np.bitwise_or.reduce(keys) ^ np.bitwise_and.reduce(keys))
    for shift in range(0, 64, _BITS):
        if (varying_bits >> shift) % _DIGITS:
            _sort_by_digit(keys, order, shift, np.zeros(_DIGITS, np.int64), spare_keys, spare_order)
            keys, spare_keys = spare_keys, keys
            order, spare_order = spare_order, order
    return order


@compiled_no_alloc
def _gather(rows: Users, order: Ints, ordered: Users) -> None:
    """Quicker than NumPy's `take`, which waits for memory at each record."""
    for place, index in enumerate(order):
        ordered[place] = rows[index]


@compiled_no_alloc
def _sort_by_digit(keys: Keys, order: Ints, shift: int, places: Ints, new_keys: Keys, new_order: Ints) -> None:
    for key in keys:
        places[np.uint8(key >> np.uint64(shift))] += 1
    total = 0
    for digit in range(_DIGITS):
        count = places[digit]
        places[digit] = total
        total += count
    for index, key in enumerate(keys):
        byte = np.uint8(key >> np.uint64(shift))
        new_keys[places[byte]] = key
        new_order[places[byte]] = order[index]
        places[byte] += 1
