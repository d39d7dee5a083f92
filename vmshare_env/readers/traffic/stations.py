"""Which stations of a trace to keep, also where the table is too large for memory."""

from collections import Counter
from collections.abc import Collection
from typing import Any, NoReturn

import numpy as np

from vmshare_env.arrays import Array, Bools, Floats, Ints
from vmshare_env.checks import whole
from vmshare_env.readers.cells import listing, natural_order, plain_id
from vmshare_env.readers.labels import plain_spelling
from vmshare_env.readers.names import is_summary, may_be_summary
from vmshare_env.readers.numbers import mark_of, read_numbers, require_amounts, shown_mark, with_points
from vmshare_env.readers.table import Table
from vmshare_env.readers.traffic.grid import Clock, Readings, find_slots
from vmshare_env.readers.traffic.shapes import Shape, drop_summary_rows

LARGE_BYTES = 2**23  # of a table of which only the wanted stations are held
_SLOTS_COMPARED = 200
_SUMMARIES = (np.sum, np.mean, np.median, np.max, np.min)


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
    may_be = np.array([may_be_summary(label) for label in labels])
    is_one = np.array([is_summary(label) for label in labels])
    if may_be.all():  # as in "a_total, b_total"
        is_one &= not is_one.all()
        may_be = is_one.copy()
    for station in np.flatnonzero(may_be & ~is_one):
        own, plain = loads[:, station], loads[:, ~may_be]
        is_one[station] = np.ptp(own) > 0 and any(_agree(own, summary(plain, axis=1)) for summary in _SUMMARIES)
    kept = np.flatnonzero(~is_one)
    total, top = loads[:, kept].sum(axis=1), kept[loads[:, kept].sum(axis=0).argmax()]
    rest = total - loads[:, top]
    if len(kept) > 2 and len(np.unique(rest)) > 5:
        if _agree(loads[:, top], rest, len(kept)) or (may_be[top] and (loads[:, top] > rest).all()):
            _refuse_summary(table, labels[top], "sum")
        # Made-up stations that keep their order may well have one at their mean.
        varied = loads[np.ptp(loads[:, kept], axis=1) > 0][:, kept]
        mean = total / len(kept)
        nearest = kept[abs(loads[:, kept] - mean[:, None]).sum(axis=0).argmin()]
        if np.ptp(mean) > 0 and _agree(loads[:, nearest], mean) and len(np.unique(varied.argmax(axis=1))) > 1:
            _refuse_summary(table, labels[nearest], "mean")
    if is_one.any():
        dropped = [labels[k] for k in np.flatnonzero(is_one)]
        table.notes.append(f"left out {listing(dropped)} as summaries (stations= can name them)")
    return is_one


def _agree(load: Floats, summary: Floats, terms: int = 0) -> bool:
    """Equal but for rounding. In a sum of large whole numbers, each of the `terms` may be off by a half."""
    are_rounded = not (summary % 1).any() and summary.mean() > 20 * terms
    return bool(np.allclose(load, summary, rtol=2e-3, atol=max(1e-3 * summary.max(), terms / 2 if are_rounded else 0)))


def _refuse_summary(table: Table, label: str, what: str) -> NoReturn:
    fix = "delete it, or list the stations in stations="
    table.fail(f"{label!r} may be the {what} of the others, and no station: {fix}")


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
        _refuse_summary(table, names[loads.argmax()], "sum")
    return [names[k] for k in _busiest(loads, count)]
