"""Which stations of a trace to keep, also where the table is too large for memory."""

from collections import Counter
from collections.abc import Collection
from typing import Any

import numpy as np

from vmshare_env.arrays import Array, Bools, Floats, Ints
from vmshare_env.checks import whole
from vmshare_env.readers.cells import listing, natural_order, plain_id
from vmshare_env.readers.labels import plain_spelling
from vmshare_env.readers.names import is_summary, may_be_summary
from vmshare_env.readers.numbers import mark_of, read_numbers, require_amounts, shown_mark, with_points
from vmshare_env.readers.table import Table
from vmshare_env.readers.traffic.grid import Readings
from vmshare_env.readers.traffic.shapes import Shape, drop_summary_rows
from vmshare_env.readers.traffic.slots import Clock, find_slots

LARGE_BYTES = 2**23  # of a table of which only the wanted stations are held
_SLOTS_COMPARED = 200


def station_names(stations: Any) -> list[str] | None:
    """The names that the option `stations` gives, if it is not a number."""
    if not (isinstance(stations, str) or np.ndim(stations) == 1):
        return None
    return [str(name).strip() for name in (stations.split(",") if isinstance(stations, str) else stations)]


def read_loads(table: Table, columns: list[int]) -> list[Floats]:
    loads = read_numbers(table, columns)
    for column, load in zip(columns, loads, strict=True):
        require_amounts(table, column, load, "a load")
    return loads


def choose(table: Table, labels: list[str], readings: Readings, clock: Clock) -> tuple[list[str], Readings]:
    """The labels and the readings of the stations that the option `stations` names, or else of those but summaries."""
    stations = table.options.get("stations")
    if (names := station_names(stations)) is not None:
        if unknown := sorted(set(names) - set(labels)):
            raise ValueError(f"{table.name} has no station {unknown[0]!r}: it has {listing(labels)}")
        if not names:
            raise ValueError("stations must name two stations or more")
        chosen = np.flatnonzero(np.isin(labels, names))
        table.notes.append(f"kept the {len(chosen):,} named of {len(labels):,} stations")
    else:
        chosen = np.flatnonzero(~_summaries(table, labels, _first_loads(readings, len(labels))))
    if stations is not None and names is None:
        load = np.nan_to_num(readings.load) * clock.in_training(readings.slot)
        table.notes.append(f"kept the {min(stations, len(chosen)):,} busiest of {len(chosen):,} stations")
        chosen = chosen[_busiest(np.bincount(readings.station, load, len(labels))[chosen], stations)]
    readings = readings.where(np.isin(readings.station, chosen))
    return [labels[k] for k in chosen], readings._replace(station=np.searchsorted(chosen, readings.station))


def _busiest(totals: Array, count: Any) -> Ints:
    """The indices, ascending, of the `count` stations with the highest totals. The earlier wins a tie."""
    return np.sort(np.argsort(-totals, kind="stable")[: whole("stations", count, 2)])


def _first_loads(readings: Readings, stations: int) -> Array:
    """`load[slot, station]` at the first times, with 0 for a blank."""
    first = readings.slot.min()
    early = readings.where(readings.slot < first + _SLOTS_COMPARED)
    cells = (early.slot - first) * stations + early.station
    return np.bincount(cells, np.nan_to_num(early.load), (cells.max() // stations + 1) * stations).reshape(-1, stations)


def _summaries(table: Table, labels: list[str], loads: Floats) -> Bools:
    """Which stations summarise the others, by name and by value. One that does so by value alone is refused."""
    candidates = [np.array(list(map(test, labels))) for test in (may_be_summary, is_summary)]
    may_be = next((one for one in candidates if not one.all()), np.zeros(len(labels), bool))  # "a_total, b_total"
    plain = loads[:, ~may_be]
    summaries = [summary(plain, axis=1) for summary in (np.sum, np.mean, np.median, np.max, np.min) if may_be.any()]
    is_one = may_be & candidates[1]
    for station in np.flatnonzero(may_be & ~is_one):
        own = loads[:, station]
        is_one[station] = np.ptp(own) > 0 and any(_agree(own, summary) for summary in summaries)
    top = int((loads.sum(axis=0) * ~is_one).argmax())
    rest = loads[:, ~is_one].sum(axis=1) - loads[:, top]
    sums_up = len(np.unique(rest)) > 5 and (
        _agree(loads[:, top], rest) or (may_be[top] and (loads[:, top] > rest).all())
    )
    if sums_up and np.count_nonzero(~is_one) > 2:
        fix = "delete it, or list the stations in stations="
        raise ValueError(f"{table.name}: {labels[top]!r} may be the sum of the others, and no station: {fix}")
    if is_one.any():
        dropped = [labels[k] for k in np.flatnonzero(is_one)]
        table.notes.append(f"left out {listing(dropped)} as summaries (stations= can name them)")
    return is_one


def _agree(load: Floats, summary: Floats) -> bool:
    """Equal but for rounding."""
    return bool(np.allclose(load, summary, rtol=2e-3, atol=1e-3 * summary.max()))


def load_long(table: Table, shape: Shape, station: int) -> None:
    """Load a long table. Of a large one, the option `stations` keeps little more than the rows of those stations."""
    size = sum(sheet.file.size for sheet in table.sheets if sheet.file)
    if "stations" in table.options and shape.time is not None and size > LARGE_BYTES:
        if not shown_mark(table, shape.loads):  # any station's load may settle it
            marks = (mark_of(block.texts(*shape.loads).values) for block in table.blocks(shape.loads))
            table.options["decimal"] = next(filter(None, marks), None)
        wanted = station_names(table.options["stations"])
        _load_only(table, shape, station, _busiest_names(table, shape, station) if wanted is None else wanted)
    else:
        _load(table, shape)
    drop_summary_rows(table, shape.time, shape.date, station)


def _load(table: Table, shape: Shape, keep: Any = None) -> None:
    month = table.find("", ["month"]), table.find("", ["year"])
    columns = [shape.station, shape.time, shape.date, *(month if shape.date is not None else ()), shape.country]
    table.load([*columns, *shape.loads], with_points(table, shape.loads), keep)


def _load_only(table: Table, shape: Shape, station: int, wanted: Collection[str], counted: Any = None) -> Counter[str]:
    """Load the `wanted` stations' rows, and give each station's total load at the times of the frame `counted`.

    The first row of each time and station is kept too, so the table has the times, labels and errors of the whole.
    """
    when = [column for column in (shape.time, shape.date) if column is not None]
    spelling = plain_spelling if table.options.get("spellings") == "merge" else str
    keys = {spelling(plain_id(name)) for name in wanted}
    totals: Counter[str] = Counter()

    def keep(block: Table) -> Bools:
        texts = block.texts(station)
        names = [spelling(plain_id(text)) for text in texts.values]
        load = np.nan_to_num(read_loads(block, shape.loads)[0])
        if counted is not None:
            load *= block.frame.set_index(when).index.isin(counted.set_index(when).index)
        for name, total in zip(names[1:], np.bincount(texts.codes[0], load, len(names))[1:], strict=True):
            totals[name] += total
        is_repeat = block[station].duplicated().to_numpy() & block.frame.duplicated(when).to_numpy()
        return texts.by_cell([name in keys for name in names])[0] | ~is_repeat

    _load(table, shape, keep)
    return totals


def _busiest_names(table: Table, shape: Shape, station: int) -> list[str]:
    """This reads the table for its times and totals, and if days are held out, again for those of the training days."""
    count = whole("stations", table.options["stations"], 2)
    totals = _load_only(table, shape, station, ())
    outline = table.view()
    drop_summary_rows(outline, shape.time, shape.date, station)
    as_written = outline.frame
    slots, clock = find_slots(outline, shape)
    if not clock.in_training(slots).all():
        totals = _load_only(table, shape, station, (), as_written[clock.in_training(slots)])
    names = sorted((name for name in totals if not is_summary(name)), key=natural_order)
    loads = np.array([totals[name] for name in names])
    if len(names) > 3 and np.isclose(loads.max(), loads.sum() - loads.max(), 1e-4):
        fix = "delete it, or list the stations in stations="
        raise ValueError(f"{table.name}: {names[loads.argmax()]!r} may be the sum of the others, and no station: {fix}")
    return [names[k] for k in _busiest(loads, count)]
