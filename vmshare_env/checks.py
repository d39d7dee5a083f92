"""Limits of size, the checks that turn a bad argument into an error that names it, and copies of settings."""

import copy
import difflib
import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, MutableSequence, Sequence
from contextlib import contextmanager
from numbers import Real
from typing import Any

import numpy as np

from vmshare_env.arrays import Array, Bools, Floats, Ints, Placements

MAX_STATIONS = 100_000
MAX_FLAT_STATIONS = 512
MAX_VMS = 1_000_000
MAX_HORIZON = 1_000_000
MAX_ROWS = 10_000_000
MAX_LOOKAHEAD = 64
MAX_MONEY = 1e100
MAX_SEED = 2**64 - 1
MAX_BYTES = 4 * 2**30
MAX_FILE_BYTES = 2**30


def whole(name: str, value: Any, low: int = 0, high: float = math.inf) -> int:
    """`value` as an int between `low` and `high`."""
    if not _is_real(value) or not low <= value <= high or value == math.inf or value != int(value):
        span = f"of at least {low}" if high == math.inf else f"from {low} to {high:,}"
        raise ValueError(f"{name} must be a whole number {span}, not {value!r}")
    return int(value)


def number(name: str, value: Any, low: float = 0, high: float = MAX_MONEY) -> float:
    """`value` as a float between `low` and `high`."""
    if not _is_real(value) or not low <= value <= high:
        raise ValueError(f"{name} must be a number from {low:g} to {high:g}, not {value!r}")
    return float(value)


def positive(name: str, value: Any, high: float = MAX_MONEY) -> float:
    """`value` as a float above 0 and at most `high`."""
    if not _is_real(value) or not 0 < value <= high:
        raise ValueError(f"{name} must be a number above 0 and at most {high:g}, not {value!r}")
    return float(value)


def floats(name: str, values: Any) -> Floats:
    """`values` as a new array of floats."""
    try:
        return np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of numbers, not {values!r:.80}") from None


def amounts(name: str, values: Any, high: float = MAX_MONEY) -> Floats:
    """`values` as floats between 0 and `high`."""
    array = floats(name, values)
    _require(name, array, (array >= 0) & (array <= high), f"a number from 0 to {high:g}")
    return array


def counts(name: str, values: Any, high: int = MAX_VMS) -> Ints:
    """`values` as ints between 0 and `high`."""
    array = floats(name, values)
    valid = (array >= 0) & (array <= high) & (array == np.floor(array))
    _require(name, array, valid, f"a whole number from 0 to {high:,}")
    return array.astype(np.int64)


def count_range(name: str, values: Any, high: int = MAX_VMS) -> tuple[int, int]:
    """`values` as a pair (fewest, most) of ints between 1 and `high`."""
    ends = counts(name, values, high)
    if ends.shape != (2,) or ends[0] > ends[1]:
        raise ValueError(f"{name} must be a pair (lowest, highest), not {ends.tolist()}")
    return whole(f"{name}[0]", int(ends[0]), 1, high), int(ends[1])


def station_names(values: Any, labels: Sequence[str]) -> list[str] | None:
    """The keys of a mapping, or the index of a Series or a DataFrame. None if `values` names no stations."""
    if isinstance(values, Mapping):
        return list(map(str, values))
    if not hasattr(values, "iloc"):
        return None
    names = list(map(str, values.index))
    is_default_index = values.index.tolist() == list(range(len(values)))
    return None if is_default_index and not set(names) <= set(labels) else names


def by_station(
    name: str, values: Any, labels: Sequence[str], default: Any = None, others: bool = False, listed: Sequence[str] = ()
) -> Any:
    """Per-station `values` in the order of `labels`. Those with names are matched by name, and the rest pass.

    Args:
        name: the argument, for messages.
        values: anything. A mapping, a Series and the rows of a DataFrame have names.
        labels: the stations' names.
        default: the value of a station that is left out. With None, none may be.
        others: whether `values` may also name stations that the market lacks.
        listed: another order that the user has seen the stations in. With one, a list without names is refused.
    """
    names = station_names(values, labels)
    if names is None:
        if listed and np.iterable(values):
            raise ValueError(
                f"{name} names no stations, so its order is in doubt: they were given as {', '.join(listed):.80}, but "
                f"scenario.labels has {', '.join(labels):.80}. Give it by name, as a dict, a Series or a DataFrame"
            )
        return values
    if len(set(names)) < len(names):
        raise ValueError(f"{name} names a station twice: {Counter(names).most_common(1)[0][0]!r}")
    if not others:
        known(f"station in {name}", names, dict.fromkeys(labels))
    given = dict(zip(names, values.values() if isinstance(values, Mapping) else values.to_numpy(), strict=True))
    if default is None and (missing := [label for label in labels if label not in given]):
        raise ValueError(f"{name} has no entry for the station {missing[0]!r}")
    return [given.get(label, default) for label in labels]


def numbered(stations: int) -> tuple[str, ...]:
    """The labels of stations that have no names."""
    return tuple(map(str, range(stations)))


def by_number(name: str, values: Any) -> Any:
    """`by_station` for stations that are only numbered. Entries with other names become those stations in turn."""
    names = station_names(values, ()) or ()
    labels = numbered(len(names))
    return by_station(name, values, labels if set(names) == set(labels) else names)


def placement_of(placement: Any, labels: Sequence[str], vms: int) -> Placements:
    """`placement` as one count for each station, which must add up to `vms`. By name, a station left out has 0."""
    held = counts("placement", by_station("placement", placement, labels, default=0))
    if held.shape != (len(labels),):
        raise ValueError(f"placement must have {len(labels)} entries, but has shape {held.shape}")
    if held.sum() != vms:
        raise ValueError(f"placement must sum to {vms}, the number of VMs, not {held.sum()}")
    return held


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """`value`, which must be one of `options`."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(options)}, not {value!r}")
    return value


def known(what: str, names: Iterable[str], options: Collection[str]) -> None:
    """Refuse a misspelt name, and suggest the nearest."""
    for name in names:
        if name not in options:
            nearest = difflib.get_close_matches(str(name), list(options), n=1)
            hint = f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(options)}"
            raise ValueError(f"unknown {what} {name!r}: {hint}")


def fits(what: str, size: float, advice: str) -> None:
    """Refuse an allocation of `size` bytes before it is made."""
    if size > MAX_BYTES:
        raise ValueError(f"{what} would take {size / 2**30:,.1f} GiB, over the limit of 4 GiB: {advice}")


@contextmanager
def needs_extra(name: str) -> Iterator[None]:
    """Around an import: if a package is missing, say that the extra `name` brings it."""
    try:
        yield
    except ModuleNotFoundError as error:
        hint = f'pip install ".[{name}]" in the VMShare folder'
        raise ModuleNotFoundError(f"{error.name} is missing; it comes with the {name} extra: {hint}") from None


def _is_real(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _require(name: str, array: Array, valid: Bools, wanted: str) -> None:
    if not valid.all():
        where = tuple(int(i) for i in np.argwhere(np.atleast_1d(~valid))[0])
        raise ValueError(f"{name}{list(where)} must be {wanted}, not {np.atleast_1d(array)[where]:g}")


_PLAIN = (int, float, str)


def copy_of(value: Any) -> Any:
    """`value` with its containers, arrays and DataFrames copied at every depth. Functions and demands are shared."""
    if isinstance(value, Mapping):
        return {name: copy_of(item) for name, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)([item if type(item) in _PLAIN else copy_of(item) for item in value])
    if isinstance(value, MutableSequence | tuple) or hasattr(type(value), "__array__"):
        return copy.deepcopy(value)
    return value
