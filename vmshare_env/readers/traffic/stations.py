"""Which stations of a trace to keep."""

from typing import Any

import numpy as np

from vmshare_env.arrays import Array, Bools, Ints
from vmshare_env.checks import whole
from vmshare_env.readers.cells import listing
from vmshare_env.readers.table.table import Table
from vmshare_env.readers.table.times import Clock
from vmshare_env.readers.traffic.grid import Readings, slots_through


def station_names(stations: Any) -> list[str] | None:
    """The names that the option `stations` gives, if it is not a number."""
    if not (isinstance(stations, str) or np.ndim(stations) == 1):
        return None
    given = stations.split(",") if isinstance(stations, str) else stations
    return [str(name).strip() for name in given]


def busiest(totals: Array, count: Any) -> Ints:
    """The indices, ascending, of the `count` stations with the highest totals. The earlier wins a tie."""
    busiest_first = np.argsort(-totals, kind="stable")
    return np.sort(busiest_first[: whole("stations", count, 2)])


def in_training(slots: Ints, clock: Clock, span: range) -> Bools:
    """Which slots lie on a training day. `span` holds those of whole days."""
    return (slots >= span.start) & (slots < span.start + slots_through("train", clock, span))


def choose(
    table: Table, labels: list[str], readings: Readings, stations: Any, clock: Clock, span: range
) -> tuple[list[str], Readings]:
    """The labels and the readings of the stations that the option `stations` keeps."""
    if stations is None:
        return labels, readings
    names = station_names(stations)
    if names is None:
        load = np.nan_to_num(readings.load) * in_training(readings.slot, clock, span)
        chosen = busiest(np.bincount(readings.station, load, len(labels)), stations)
        how = "busiest"
        if len(chosen) < stations:
            table.warn(f"stations={stations} asks for more than its {len(labels):,}: leave it out to keep them all")
    else:
        index = {label: k for k, label in enumerate(labels)}
        if unknown := [name for name in names if name not in index]:
            raise ValueError(f"{table.name} has no station {unknown[0]!r}: it has {listing(labels)}")
        chosen = np.unique(np.array([index[name] for name in names], np.int64))
        how = "named"
    if not len(chosen):
        raise ValueError("stations must name two stations or more")
    table.notes.append(f"kept the {len(chosen):,} {how} of {len(labels):,} stations")
    readings = readings.where(np.isin(readings.station, chosen))
    renumbered = readings._replace(station=np.searchsorted(chosen, readings.station))
    return [labels[k] for k in chosen], renumbered
