"""The reader of a table of who was where, and when."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from vmshare_env.arrays import Ints
from vmshare_env.checks import choice, number, positive, whole
from vmshare_env.demand.base import TimeOfDay, days_to_hold_out
from vmshare_env.demand.generated import Bids, UserDistribution
from vmshare_env.demand.sessions import Sessions
from vmshare_env.readers.bids import read_bid_law
from vmshare_env.readers.cells import listing
from vmshare_env.readers.names import DAY, HOUR, time_unit
from vmshare_env.readers.numbers import with_points
from vmshare_env.readers.positions import read_positions
from vmshare_env.readers.sessions import rows as row_stays
from vmshare_env.readers.sessions.columns import NAMES, find_columns, refuse_unused
from vmshare_env.readers.sessions.stays import Split, session_lists, split_stays
from vmshare_env.readers.sessions.zones import find_stations, read_locations
from vmshare_env.readers.table import Given, Table
from vmshare_env.readers.times import time_name


def read_sessions(
    source: Any,
    *,
    positions: Any = None,
    zones: int | None = None,
    users: int | None = None,
    minutes: float = 5,
    hours: float | None = None,
    gap: float | None = None,
    requests: Sequence[int] | None = None,
    bids: Bids = None,
    unit: str | None = None,
    timezone: str | None = None,
    dayfirst: bool | None = None,
    user_column: Given = None,
    station_column: Given = None,
    destination_column: Given = None,
    latitude_column: Given = None,
    longitude_column: Given = None,
    x_column: Given = None,
    y_column: Given = None,
    start_column: Given = None,
    end_column: Given = None,
    duration_column: Given = None,
    time_column: Given = None,
    date_column: Given = None,
    vms_column: Given = None,
    bid_column: Given = None,
    changes: str | None = None,
    spellings: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    encoding: str | None = None,
) -> Sessions:
    """Read a table of stays, position fixes or trips, as users who move from station to station.

    A row has a start and an end, a start and a duration, or one time; a station's name, or a latitude and a
    longitude; and perhaps a user, `vms` and a `bid`.

    Args:
        source: a path, a pattern such as "day*.csv", a folder, a DataFrame, or a list of these.
        positions: where the stations are: the result of `read_positions`, or a source for it. A row that has
            coordinates but names none of these stations goes to the nearest.
        zones: how many stations to group the places into, by k-means, or 0 for no grouping. By default, over 50
            unnamed positions or over 512 stations with coordinates make 25 zones.
        users: how many of a day's users each episode samples. By default all; in a single day, as many as the
            smallest split has.
        minutes: the length of a step, in minutes. It must divide a day.
        hours: the length of an episode, in hours. It then begins at a random time of its day. By default it is a day.
        gap: the longest that a user stays after a position fix, in minutes. By default 30.
        requests: the fewest and the most VMs that a user requests. By default the file's `vms`, or else 1 to 3.
        bids: a user's bid, in money per VM, as for `read_traffic`. By default the file's `bid`, or else 0 to 1.
        unit: the unit of times and durations that are plain numbers, where the column's name gives none: "ms", "s",
            "min", "h" or "day".
        timezone: the zone, such as "Asia/Shanghai", whose midnight starts a day of epoch or UTC times.
        dayfirst: whether 01/02/2024 is in February. By default the dates show it.
        user_column: the name, or the number from 1, of the column of users, where it has no usual name. 0 for none.
            "<file>" or "<folder>" takes the name of each row's file or folder.
        station_column: likewise for the station, or a trip's origin. 0 for none.
        destination_column: likewise for a trip's destination. 0 for none.
        latitude_column: likewise for the latitude, in degrees, or for points that have it first. 0 for no position.
        longitude_column: likewise for the longitude, in degrees.
        x_column: likewise for x, on a plane.
        y_column: likewise for y.
        start_column: likewise for the time at which a stay or a trip starts.
        end_column: likewise for the time at which it ends, which is exclusive. 0 for none.
        duration_column: likewise for its length. 0 for none.
        time_column: likewise for the time of a position fix.
        date_column: likewise for the date, where it stands apart from the time of day. 0 for none.
        vms_column: likewise for the VMs that a user requests. 0 for none.
        bid_column: likewise for a user's bid. 0 for none.
        changes: "first" keeps a user's first request and bid of each day, where their rows give several.
        spellings: whether to "merge" or "keep" apart names that differ only in case, Unicode form or a final point.
        decimal: the decimal mark, "." or ",". By default the numbers show it.
        header: the header's line, counted from 1, or 0 for none. By default it is detected.
        encoding: that of a text file. By default UTF-8, UTF-16 with a byte-order mark, or else Windows-1252.

    Returns:
        A demand for the environment's `demand` setting. Its `notes` say what was understood and assumed.
        Its `centres`, passed as the `positions` setting, make a move cost by distance.

    Raises:
        FileNotFoundError: if a path names no table.
        ValueError: if an option or the table is invalid, or the table is ambiguous. The message names the cause.
    """
    step = _step(minutes)
    window = None if hours is None else _window(hours, step)
    if zones is not None and whole("zones", zones) == 1:
        raise ValueError("zones must be 2 or more, as sharing VMs takes two stations, or 0 for none")
    users = None if users is None else whole("users", users, 1)
    gap = None if gap is None else positive("gap", gap, 10**6)
    choice("changes", changes or "first", ["first"])
    if unit is not None and time_unit(str(unit)) is None:
        raise ValueError(f"unit must be one of ms, s, min, h, day, not {unit!r}")
    drawn = {"requests": (1, 3) if requests is None else requests, "bids": (0, 1) if bids is None else bids}
    drawn["bids"] = read_bid_law(drawn["bids"])
    UserDistribution(**drawn)  # refuse now, not after a long read
    if positions is not None:
        places = positions if isinstance(positions, Mapping) else read_positions(positions)
        positions = {str(name): place for name, place in places.items()}

    table = Table(source, NAMES, locals() | {"unit": time_unit(str(unit))})
    layout = find_columns(table, positions or ())
    table.load(layout.columns(), with_points(table, [one for place in layout.places for one in place.axes.apart]))
    table.refuse_totals(layout.columns())
    table.note_ignored(layout.columns())
    start, end, knows_midnight = row_stays.read_spans(table, layout)
    locations, location = read_locations(table, layout.places)
    rows = row_stays.complete_rows(table, layout, start, end, location)
    refuse_unused(table, layout, rows)
    offers = row_stays.read_offers(table, layout, rows)
    if layout.kind == "fixes":
        rows = row_stays.from_fixes(table, rows, gap, step)
    stays = row_stays.as_steps(table, rows, location[1] if layout.kind == "trips" else None, step)

    split = split_stays(table, rows, stays, step, knows_midnight)
    if window and window > split.days.steps:
        raise ValueError(f"hours={hours:g} is longer than {table.name}: {split.days.steps * step / HOUR:.4g} hours")
    stations = find_stations(table, locations, split, positions, None if zones is None else int(zones))
    if len(stations.labels) == 1:
        fix = table.name_advice("station_column") or "check station_column="
        raise ValueError(f"{table.name} gives one station, {stations.labels[0]!r}, but sharing VMs takes two: {fix}")
    lists = session_lists(table, split, stations.of_location, offers)
    users = _sample_size(table, users, split, lists["crowds"])
    try:
        demand = Sessions(
            stations.labels,
            split.days.steps,
            **lists,
            users=users,
            window=window,
            by_user=split.groups is not None,
            centres=None if np.isnan(stations.centres).any() else stations.centres,
            held_out=days_to_hold_out(len(lists["crowds"])),
            **drawn,
        )
    except ValueError as error:
        table.fail(str(error))
    first_day = time_name(split.days.firsts[0] * step, knows_midnight)
    episode = f"{window:,} steps at a random time of a day" if window else f"a day of {split.days.steps:,} steps"
    summary = (
        f"{table.name}: {layout.kind}; {len(table):,} rows, {len(np.unique(rows.user)):,} users",
        f"{len(stations.labels):,} stations: {listing(stations.labels)}",
        f"a step is {step / 60:g} minute(s), an episode {episode}; the first day starts at {first_day}",
    )
    demand.notes = tuple(filter(None, dict.fromkeys([*summary, *table.notes, *demand.notes, split.caveat])))
    demand.caveat = f"{demand.caveat} {split.caveat}".strip()
    demand.source = table.source
    demand.time_of_day = TimeOfDay(step, int(split.days.firsts[0]) * step % DAY if knows_midnight else None, timezone)
    return demand


def _step(minutes: float) -> int:
    """The length of a step in seconds."""
    seconds = round(60 * number("minutes", minutes, 1 / 60, DAY / 60))
    if DAY % seconds:
        raise ValueError(f"minutes must divide a day into whole steps, as 1, 5 or 15 do, and {minutes:g} does not")
    return seconds


def _window(hours: float, step: int) -> int:
    """The length of an episode in steps."""
    steps, rest = divmod(round(HOUR * positive("hours", hours, 24)), step)
    if rest or not steps:
        raise ValueError(f"hours={hours:g} is no whole number of steps of minutes={step / 60:g}")
    return steps


def _sample_size(table: Table, users: int | None, split: Split, users_per_day: Ints) -> int | None:
    """How many users an episode samples, or None for all."""
    if split.groups is not None:
        smallest = int(split.groups.min())
        if users and users > smallest:
            cause = f"{table.name} has a single day, so it is split by user"
            raise ValueError(f"users={users:,} is more than the {smallest:,} of the smallest split: {cause}")
        users = users or smallest
    elif users and (short := np.count_nonzero(users_per_day < users)):
        table.notes.append(f"{short:,} day(s) have fewer than users={users:,}, and give all theirs")
    if users:
        table.notes.append(f"each episode samples {users:,} users (users=)")
    return users
