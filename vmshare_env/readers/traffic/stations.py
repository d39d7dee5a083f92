"""Which stations of a trace to keep."""

from typing import Any

import numpy as np

from vmshare_env.arrays import Array, Floats, Ints
from vmshare_env.checks import fits, whole
from vmshare_env.demand.base import Demand
from vmshare_env.readers.cells import listing
from vmshare_env.readers.table.table import Table
from vmshare_env.readers.table.times import DAY, Clock
from vmshare_env.readers.traffic.grid import Readings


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


def choose(table: Table, labels: list[str], readings: Readings, stations: Any) -> tuple[list[str], Readings]:
    """The labels and the readings of the stations that the option `stations` keeps."""
    if stations is None:
        return labels, readings
    names = station_names(stations)
    if names is None:
        totals = np.bincount(readings.station, weights=np.nan_to_num(readings.load), minlength=len(labels))
        chosen = busiest(totals, stations)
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


class DailyLoads:
    """Each station's total on each whole day, which tells whether held-out days decided who is busiest."""

    def __init__(self, labels: list[str], clock: Clock, span: range) -> None:
        self._labels = labels
        self._interval = clock.interval
        self._span = span
        rows = len(span) * clock.interval // DAY + 1  # the last is for the times outside whole days
        period = f"the daily loads from {clock.name(span.start)} to {clock.name(span.stop)}"
        fits(period, 8 * rows * len(labels), "check those times")
        self._totals = np.zeros((rows, len(labels)))

    def add(self, load: Floats, station: Ints, slot: Ints) -> None:
        is_inside = (slot >= self._span.start) & (slot < self._span.stop)
        day = np.where(is_inside, (slot - self._span.start) * self._interval // DAY, len(self._totals) - 1)
        np.add.at(self._totals.reshape(-1), day * len(self._labels) + station, np.nan_to_num(load))

    def caveat(self, demand: Demand) -> str:
        """A sentence for reports if other stations would be the busiest without the held-out days, or else ""."""
        if not demand.held_out_days:
            return ""
        totals = self._totals[demand.days_of("train")].sum(0) + self._totals[-1]
        kept = np.isin(self._labels, demand.labels)
        rivals = [self._labels[k] for k in busiest(totals, demand.stations) if not kept[k]]
        if not rivals:
            return ""
        return (
            f"Held-out days changed which {demand.stations:,} stations are the busiest: "
            f"the training days alone would bring in {listing(rivals)}."
        )
