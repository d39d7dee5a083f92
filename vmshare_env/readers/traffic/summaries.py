"""Totals, averages and the like, which a spreadsheet puts among the stations and the times."""

import numpy as np

from vmshare_env.arrays import Floats
from vmshare_env.readers.cells import listing
from vmshare_env.readers.table.names import is_measure, is_summary, may_be_summary
from vmshare_env.readers.table.table import Table
from vmshare_env.readers.traffic.grid import Readings

_SLOTS_COMPARED = 200
_WIDEST_RATIO = 1e6  # of two stations' loads


def drop_summary_rows(table: Table, time: int | None, date: int | None, label: int) -> None:
    """Drop the rows that have a word such as "Total" for their time, or for their `label` if they have no time."""
    dropped = np.zeros(len(table), bool)
    found: list[str] = []
    for column in dict.fromkeys((time, date, label)):
        if column is None:
            continue
        looked_at = np.ones(len(table), bool) if column in (time, date) or time is None else table[time] == ""
        for name in dict.fromkeys(table[column][looked_at]):
            # "10 min" is a time, but "2024-03-11 Total" is not.
            if may_be_summary(name) and (not name[0].isdigit() or "total" in name.casefold()):
                dropped |= looked_at & (table[column] == name)
                found.append(name)
    if found and not dropped.all():
        table.notes.append(f"skipped {dropped.sum():,} row(s) of summaries: {listing(found)}")
        table.rearrange(np.flatnonzero(~dropped))


def without_summaries(table: Table, labels: list[str], readings: Readings, is_wide: bool) -> tuple[list[str], Readings]:
    """Drop the stations that summarise the others, and warn of those that may be no stations."""
    is_candidate = np.array([may_be_summary(label) for label in labels])
    if is_candidate.all():  # as in "north_total, south_total"
        is_candidate = np.array([is_summary(label) for label in labels])
    if is_candidate.all():
        is_candidate[:] = False
    if not (is_wide or is_candidate.any()):
        return labels, readings
    loads = _first_loads(readings, len(labels))
    plain = loads[:, ~is_candidate]
    keep = ~is_candidate
    for station in np.flatnonzero(is_candidate):
        summaries = (summary(plain, axis=1) for summary in (np.sum, np.mean, np.median, np.max, np.min))
        sums_up = np.ptp(loads[:, station]) > 0 and any(_agree(loads[:, station], summary) for summary in summaries)
        keep[station] = not (is_summary(labels[station]) or sums_up)
    if uncertain := [labels[k] for k in np.flatnonzero(keep & is_candidate)]:
        table.warn(f"{listing(uncertain)} may be a summary, but was read as a station: list the stations in stations=")
    if not keep.all():
        dropped = [labels[k] for k in np.flatnonzero(~keep)]
        table.notes.append(f"left out {listing(dropped)} as summaries (stations= can name them)")
        labels = [labels[k] for k in np.flatnonzero(keep)]
        readings = readings.where(keep[readings.station])
        readings = readings._replace(station=(np.cumsum(keep) - 1)[readings.station])
    if is_wide:
        _warn_of_columns(table, labels, loads[:, keep])
    return labels, readings


def _warn_of_columns(table: Table, labels: list[str], loads: Floats) -> None:
    """Warn if a wide table's columns look like different measures, or if one is the sum of the others."""
    peaks = loads.max(axis=0)
    peaks = peaks[peaks > 0]
    differ_in_scale = len(peaks) > 1 and peaks.max() > _WIDEST_RATIO * peaks.min()
    if differ_in_scale or sum(map(is_measure, labels)) > 1:
        table.warn(
            f"{listing(labels)} were read as stations, but look like different measures: choose one with "
            "load_column= beside a column of stations (station_column=, which may be '<file>'), "
            "or list the stations in stations="
        )
        return
    busiest = int(loads.sum(axis=0).argmax())
    rest = loads.sum(axis=1) - loads[:, busiest]
    if len(labels) > 2 and len(np.unique(rest)) > 5 and _agree(loads[:, busiest], rest):
        table.warn(
            f"{labels[busiest]!r} is the sum of the other columns, but was read as a station: "
            "list the stations in stations="
        )


def _first_loads(readings: Readings, stations: int) -> Floats:
    """`load[slot, station]` at the first times, with 0 for a blank."""
    first = readings.slot.min()
    early = readings.where(readings.slot < first + _SLOTS_COMPARED)
    loads = np.zeros((early.slot.max() - first + 1, stations))
    np.add.at(loads, (early.slot - first, early.station), np.nan_to_num(early.load))
    return loads


def _agree(load: Floats, summary: Floats) -> bool:
    """Equal but for rounding."""
    return bool(np.allclose(load, summary, rtol=2e-3, atol=1e-3 * summary.max()))
