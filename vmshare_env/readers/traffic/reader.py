"""The reader of a table of load per station over time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from vmshare_env.arrays import Floats, Ints
from vmshare_env.checks import choice, number
from vmshare_env.demand.base import Demand, days_to_hold_out
from vmshare_env.demand.recorded import Trace
from vmshare_env.demand.time_of_day import TimeOfDay
from vmshare_env.demand.user_distribution import Bids
from vmshare_env.readers.bids import read_bid_law
from vmshare_env.readers.cells import has_spelling_variants, listing
from vmshare_env.readers.table.numbers import read_numbers, require_amounts
from vmshare_env.readers.table.table import Table
from vmshare_env.readers.table.times import DAY, STEP, USUAL_INTERVAL, Clock, Times, check_dayfirst
from vmshare_env.readers.traffic.grid import Grid, Readings, whole_days
from vmshare_env.readers.traffic.shapes import NAMES, ExplicitOptions, Shape, load_shape
from vmshare_env.readers.traffic.station_filter import station_filter
from vmshare_env.readers.traffic.stations import choose, station_names
from vmshare_env.readers.traffic.summaries import without_summaries

_EMPTY = 0.01  # of a busy day's load


def read_traffic(
    source: Any,
    *,
    stations: int | str | Sequence[str | int] | None = None,
    users_per_station: float | None = None,
    load_per_user: float | None = None,
    stay: float = 12,
    requests: Sequence[int] = (1, 3),
    bids: Bids = (0, 1),
    gaps: str = "error",
    duplicates: str = "error",
    minutes: float | None = None,
    timezone: str | None = None,
    dayfirst: bool | None = None,
    station_column: str | int | None = None,
    time_column: str | int | None = None,
    date_column: str | int | None = None,
    load_column: str | int | None = None,
    decimal: str | None = None,
    header: int | None = None,
) -> Demand:
    """Read a trace of load per station over time, as users who arrive at a rate that follows the load.

    The table has a column per station, a row per station, or a row per station and time, as Milan's files do. The
    load may be in any unit. Requests and bids are drawn at random. A step is 5 minutes and an episode is a day.

    Args:
        source: a path, a pattern such as "day*.csv", a folder, a DataFrame, or a list of these.
        stations: the names of the stations to keep, or how many of the busiest on the training days. By default all.
        users_per_station: the mean number of users at a station, over the training days. The load is scaled to it.
            It is 3 unless this or `load_per_user` is given.
        load_per_user: the load that one user causes in a row, in the table's unit. The users then grow with the load.
        stay: the mean time that a user stays, in steps.
        requests: the fewest and the most VMs that a user requests.
        bids: a user's bid, in money per VM: the lowest and the highest, a SciPy distribution, or observed bids as an
            array, a DataFrame, a path or "FILE:COLUMN".
        gaps: what to do with a missing load: raise an "error", read it as "zero", or "interpolate" in time.
        duplicates: what to do with several loads for one station and time: raise an "error", or take their "sum" or
            their "mean".
        minutes: the length of a row, in minutes. By default the times show it; with no times it is 10.
        timezone: the zone, such as "Europe/Rome", whose midnight starts a day of epoch or UTC times.
        dayfirst: whether 01/02/2024 is in February. By default the dates show it.
        station_column: the name, or the number from 1, of the column of stations, where it has no usual name.
            "<file>" or "<folder>" takes the name of each row's file or folder.
        time_column: likewise for the times, or 0 for none.
        date_column: likewise for the date, where it stands apart from the time of day. 0 for none.
        load_column: likewise for the load, in a table with a row per station and time.
        decimal: the decimal mark, "." or ",". By default the numbers show it.
        header: the header's line, counted from 1, or 0 for none. By default it is detected.

    Returns:
        A demand for the environment's `demand` setting. Its `notes` say what was understood and assumed.

    Raises:
        FileNotFoundError: if a path names no table.
        ValueError: if an option or the table is invalid, or the table is ambiguous. The message names the cause.

    Warns:
        UserWarning: where one reading is likely but not certain. The message says how to confirm or change it.
    """
    choice("gaps", gaps, ("error", "zero", "interpolate"))
    choice("duplicates", duplicates, ("error", "sum", "mean"))
    check_dayfirst(dayfirst)
    has_bids = not (isinstance(bids, tuple) and bids == (0, 1))
    bids = read_bid_law(bids)  # before the trace, which may take minutes
    interval = None if minutes is None else round(60 * number("minutes", minutes, 1 / 60, DAY / 60))
    explicit = ExplicitOptions(header is not None, station_names(stations) is not None, duplicates != "error", has_bids)

    def find_shape(table: Table) -> Shape:
        given = {"station": station_column, "time": time_column, "date": date_column, "load": load_column}
        return load_shape(table, given, explicit)

    def find_slots(table: Table, shape: Shape) -> tuple[Ints, Clock]:
        if shape.time is None:
            table.warn_of_idle("the table has no column of times", timezone=timezone, dayfirst=dayfirst)
            return _untimed_slots(table, shape.station, interval or USUAL_INTERVAL)
        return Times(table, shape.time, shape.date).slots(interval, dayfirst, timezone)

    table = Table(source, NAMES, header)
    row_filter = None if stations is None else station_filter(table, find_shape, decimal)
    if row_filter:
        row_filter.select(table, stations, find_slots)
        table.row_filter = row_filter
    shape = find_shape(table)
    slots, clock = find_slots(table, shape)
    labels, readings = _read_loads(table, shape, slots, row_filter.decimal if row_filter else decimal)
    if not explicit.stations:
        labels, readings = without_summaries(table, labels, readings, is_wide=shape.station is None)
    span = whole_days(table, clock, int(slots.max()) + 1)
    labels, readings = choose(table, labels, readings, stations, clock, span)

    grid = Grid(table, labels, clock, span)
    if shape.country is None:
        grid.place(readings, None, duplicates)
    else:
        _, country = table.labels(shape.country, "a country")
        grid.place(readings, country, duplicates)
        grid.fill_quiet(np.unique(slots))
    grid.fill_gaps(gaps)
    load = grid.days()

    summary = (
        f"{table.name}: {shape.description}; {len(table) + table.rows_left_out:,} rows",
        f"{len(labels):,} station(s): {listing(labels)}",
        f"a row is {clock.interval / 60:g} minutes, the first at {clock.name(0)}; "
        f"a step is {STEP // 60} minutes, an episode {load.shape[1]} steps",
    )
    if len(labels) == 1:
        if shape.country is None or stations is not None:
            fix = table.name_advice("station_column") or "check station_column= and stations="
            raise ValueError(f"{table.name} gives one station, {labels[0]!r}, but sharing VMs takes two or more: {fix}")
        # The top of a publisher's file, which people try first, holds a single square.
        load = np.pad(load, ((0, 0), (0, 0), (0, 1)))
        labels = [*labels, "(idle)"]
        table.notes.append("added a station '(idle)' with no load, as a market needs two: no move can gain")
    try:
        demand = Trace(
            load, labels, users_per_station, stay, requests, bids, load_per_user, days_to_hold_out(len(load))
        )
    except ValueError as error:
        raise ValueError(f"{table.name}: {error}") from None
    _warn_of_empty_days(table, load)
    kept = set(labels)
    for listed in shape.listed, station_names(stations) or ():
        order = tuple(dict.fromkeys(label for label in listed if label in kept))
        if order and order != demand.labels:
            demand.listed_labels = order
    demand.notes = (*summary, *table.notes, *demand.notes)
    demand.source = table.source
    start = (clock.first + span.start * clock.interval) % DAY
    demand.time_of_day = TimeOfDay(STEP, int(start) if clock.knows_midnight else None, timezone)
    return demand


def _warn_of_empty_days(table: Table, load: Floats) -> None:
    totals = load.sum(axis=(1, 2))
    if len(empty := np.flatnonzero(totals <= _EMPTY * np.quantile(totals, 0.9))):
        table.warn(
            f"{len(empty):,} of {len(totals):,} days have next to no load, first day {empty[0] + 1}, "
            "yet count in full in their split: give only the days that were recorded"
        )


def _untimed_slots(table: Table, station_column: int | None, interval: int) -> tuple[Ints, Clock]:
    """Each row's slot in a table with no time column, whose rows last `interval` seconds."""
    table.notes.append(f"no time column: assumed rows of {interval / 60:g} minutes (minutes=) from midnight")
    slots = np.arange(len(table))
    if station_column is not None:
        _, station = table.labels(station_column, "a station")
        order = np.argsort(station, kind="stable")
        slots[order] = slots - station[order].searchsorted(station[order])
        return slots, Clock(0, interval)
    with_blanks = table.rows_with_blanks()
    if blanks := with_blanks[-1] - slots[-1]:
        # Skipping a row shifts all later times, so blank rows are gaps if the days are whole only with them.
        whole_with_blanks = (len(table) + blanks) * interval % DAY == 0
        whole_without = len(table) * interval % DAY == 0
        if whole_with_blanks and not whole_without:
            return with_blanks, Clock(0, interval)
        table.notes.append(f"skipped {blanks:,} blank row(s), which take no time")
    return slots, Clock(0, interval)


def _read_loads(table: Table, shape: Shape, slots: Ints, decimal: str | None) -> tuple[list[str], Readings]:
    """The stations' labels, and a reading for each cell of load."""
    loads = read_numbers(table, shape.loads, decimal)
    for column, load in zip(shape.loads, loads, strict=True):
        require_amounts(table, column, load, "a load")
    rows = np.arange(len(table))
    if shape.station is not None:
        labels, station = table.labels(shape.station, "a station")
        return labels, Readings(loads[0], station, slots, rows)
    if has_spelling_variants({label for label in shape.labels if label[:1].isdecimal()}):
        table.warn("some columns' names are one number in two spellings, and are kept apart: rename them")
    stations = len(loads)
    readings = Readings(
        load=np.ravel(loads),
        station=np.repeat(np.arange(stations), len(table)),
        slot=np.tile(slots, stations),
        row=np.tile(rows, stations),
    )
    return shape.labels, readings
