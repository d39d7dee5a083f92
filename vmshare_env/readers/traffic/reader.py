"""The reader of a table of load per station over time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from vmshare_env.arrays import Ints
from vmshare_env.checks import choice, number
from vmshare_env.demand.base import Demand, TimeOfDay, days_to_hold_out
from vmshare_env.demand.generated import Bids
from vmshare_env.demand.recorded import Trace
from vmshare_env.readers.bids import read_bid_law
from vmshare_env.readers.cells import listing
from vmshare_env.readers.labels import read_labels, spelt_alike
from vmshare_env.readers.names import DAY
from vmshare_env.readers.table import Given, Table
from vmshare_env.readers.times import STEP
from vmshare_env.readers.traffic.grid import Grid, Readings, find_slots
from vmshare_env.readers.traffic.shapes import NAMES, Shape, find_shape
from vmshare_env.readers.traffic.stations import choose, load_long, read_loads, station_names


def read_traffic(
    source: Any,
    *,
    stations: int | str | Sequence[str | int] | None = None,
    users_per_station: float | None = None,
    load_per_user: float | None = None,
    stay: float = 12,
    requests: Sequence[int] = (1, 3),
    bids: Bids = None,
    gaps: str = "error",
    duplicates: str = "error",
    minutes: float | None = None,
    timezone: str | None = None,
    dayfirst: bool | None = None,
    station_column: Given = None,
    time_column: Given = None,
    date_column: Given = None,
    load_column: Given = None,
    spellings: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    encoding: str | None = None,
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
            array, a DataFrame, a path or "FILE:COLUMN". By default 0 to 1.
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
        spellings: whether to "merge" or "keep" apart names that differ only in case, Unicode form or a final point.
        decimal: the decimal mark, "." or ",". By default the numbers show it.
        header: the header's line, counted from 1, or 0 for none. By default it is detected.
        encoding: that of a text file. By default UTF-8, UTF-16 with a byte-order mark, or else Windows-1252.

    Returns:
        A demand for the environment's `demand` setting. Its `notes` say what was understood and assumed.

    Raises:
        FileNotFoundError: if a path names no table.
        ValueError: if an option or the table is invalid, or the table is ambiguous. The message names the cause.
    """
    choice("gaps", gaps, ("error", "zero", "interpolate"))
    choice("duplicates", duplicates, ("error", "sum", "mean"))
    minutes = None if minutes is None else number("minutes", minutes, 1 / 60, DAY / 60)
    law = read_bid_law((0, 1) if bids is None else bids)  # before the trace, which may take minutes
    table = Table(source, NAMES, locals())
    named = station_names(stations)
    shape = find_shape(table, named)
    if not shape.is_loaded and shape.station is not None:
        load_long(table, shape, shape.station)
    slots, clock = find_slots(table, shape)
    all_labels, readings = _readings(table, shape, slots)
    listed = [all_labels[k] for k in dict.fromkeys(readings.station.tolist() if shape.lists_stations else ())]
    labels, readings = choose(table, all_labels, readings, clock)
    country = None if shape.country is None else read_labels(table, shape.country, what="a country")[1][0]
    grid = Grid(table, labels, clock, readings, country)
    if country is not None:
        grid.fill_quiet(np.unique(slots))
    grid.fill_gaps(are_named=named is not None)
    load = grid.days()

    summary = (
        f"{table.name}: {shape.description}; {max(table.rows_read, len(table)):,} rows",
        f"{len(labels):,} station(s): {listing(labels)}",
        f"a row is {clock.interval / 60:g} minutes, the first at {clock.name(0)}; "
        f"a step is {STEP // 60} minutes, an episode {load.shape[1]} steps",
    )
    if len(labels) == 1:
        if country is None or stations is not None:
            fix = table.name_advice("station_column") or "check station_column= and stations="
            raise ValueError(f"{table.name} gives one station, {labels[0]!r}, but sharing VMs takes two or more: {fix}")
        # The top of a publisher's file, which people try first, holds a single square.
        load = np.pad(load, ((0, 0), (0, 0), (0, 1)))
        labels = [*labels, "(idle)"]
        table.notes.append("added a station '(idle)' with no load, as a market needs two: no move can gain")
    try:
        demand = Trace(load, labels, users_per_station, stay, requests, law, load_per_user, days_to_hold_out(len(load)))
    except ValueError as error:
        table.fail(str(error))
    kept = set(labels)
    for names in listed, named or ():
        order = tuple(dict.fromkeys(label for label in names if label in kept))
        if order and order != demand.labels:
            demand.listed_labels = order
    demand.notes = (*summary, *table.notes, *demand.notes)
    demand.source = table.source
    start = (clock.first + clock.days.start * clock.interval) % DAY
    demand.time_of_day = TimeOfDay(STEP, int(start) if clock.knows_midnight else None, timezone)
    return demand


def _readings(table: Table, shape: Shape, slots: Ints) -> tuple[list[str], Readings]:
    """The stations' labels, and a reading for each cell of load."""
    try:
        loads = read_loads(table, shape.loads)
    except ValueError as error:
        if shape.station is None and str(error).endswith("is not a number"):
            raise ValueError(f"{error}: mend it, or list the others in stations=") from None
        raise
    if shape.station is None:
        labels, of_column = spelt_alike(table, shape.labels, np.ones(len(loads), np.int64), "the header")
        station = np.repeat(of_column, len(table))
    else:
        labels, (station,) = read_labels(table, shape.station, what="a station")
    rows = np.tile(np.arange(len(table)), len(loads))
    return labels, Readings(np.ravel(loads), station, slots[rows], rows)
