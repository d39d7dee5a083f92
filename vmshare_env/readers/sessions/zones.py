"""From each row's location to a station of the market: by name, by the nearest position, or in zones."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from vmshare_env.arrays import Bools, Floats, Ints
from vmshare_env.checks import MAX_FLAT_STATIONS, floats
from vmshare_env.readers.cells import listing, natural_order
from vmshare_env.readers.labels import NO_LABEL, read_labels
from vmshare_env.readers.positions import EARTH_RADIUS_KM, OPTIONS, earth_centred, read_points
from vmshare_env.readers.sessions.columns import PlaceColumns
from vmshare_env.readers.sessions.stays import Split
from vmshare_env.readers.table import Table

NOWHERE = NO_LABEL
_GEOMETRY = re.compile(r"(?i:(MULTI)?(POINT|LINESTRING|POLYGON)\s*Z?\s*\()|[\[(]\s*[\[(]\s*-?\d|\{.*coordinates")


class Locations(NamedTuple):
    """The distinct locations of a file, in an order that does not depend on that of the rows.

    A location is a name with the coordinates written beside it, so a station may have several.
    """

    names: list[str]
    name: Ints  # each location's index in `names`, or NOWHERE
    written: Floats  # (locations, 2): its coordinates in the file, or NaN
    in_degrees: bool

    @property
    def points(self) -> Floats:
        """Coordinates as `read_positions` gives them, between which a straight line is the distance."""
        return earth_centred(self.written) if self.in_degrees else self.written


def read_locations(table: Table, places: Sequence[PlaceColumns]) -> tuple[Locations, Ints]:
    """The file's locations, and each row's index among them (or NOWHERE), with shape (places, rows)."""
    import pandas as pd

    name = np.full((len(places), len(table)), NOWHERE)
    columns = {index: place.station for index, place in enumerate(places) if place.station is not None}
    names: list[str] = []
    if columns:
        names, name[list(columns)] = read_labels(table, *columns.values())
    if any(map(_GEOMETRY.match, names)):
        texts = table.texts(*columns.values())
        problem = "is a geometry, not a station's name: give each of its points a row, with a time"
        texts.require([not _GEOMETRY.match(text) for text in texts.values], problem)
    in_degrees = any(place.axes.in_degrees for place in places)
    written = np.concatenate([read_points(table, place.axes) for place in places])
    lacks_position = np.isnan(written).any(axis=1) | (in_degrees & ~written.any(axis=1))  # 0°, 0° stands for no fix
    written[lacks_position] = np.nan
    of_row = pd.DataFrame(written).assign(name=name.ravel())
    location = of_row.groupby(["name", 0, 1], dropna=False).ngroup().to_numpy(copy=True)
    _, first = np.unique(location, return_index=True)
    location[lacks_position & (name.ravel() == NOWHERE)] = NOWHERE
    return Locations(names, name.ravel()[first], written[first], in_degrees), location.reshape(len(places), -1)


_USUAL_ZONES = 25
_MOST_BARE_STATIONS = 50
_FAR_KM = 50
_SAMPLE = 8192
_RESTARTS = 8


class Stations(NamedTuple):
    """The market's stations, and the station of each of the file's locations."""

    labels: list[str]
    centres: Floats  # NaN where a station's place is not known
    of_location: Ints


def find_stations(table: Table, locations: Locations, split: Split, positions: Any, zones: int | None) -> Stations:
    """Assign each location to a station. Only the training users' time, `load`, shapes the zones."""
    steps = np.minimum(split.stays.end, split.days.steps) - split.stays.start
    load = np.bincount(split.stays.place, steps * split.is_training, len(locations.name)).astype(float)
    if not load.any():
        raise ValueError(f"{table.name} has no user on its training days: check its times, or lower minutes=")
    visited = np.bincount(split.stays.place, minlength=len(load)) > 0
    if positions is not None:
        stations = _at_positions(table, locations, visited, positions)
    elif (locations.name[visited] != NOWHERE).any():
        stations = _by_name(locations, visited, load)
    else:
        stations = Stations([], locations.points, np.arange(len(visited)))
    if (bare := visited & (stations.of_location == NOWHERE)).any():
        stations.of_location[bare] = _nearest_stations(table, locations.points[bare], locations.in_degrees, stations)
    used = np.unique(stations.of_location[visited])
    is_bare = not stations.labels
    station_load = np.bincount(stations.of_location[visited], load[visited], len(stations.centres)).astype(float)
    unplaced = used[np.isnan(stations.centres[used]).any(axis=1)]
    in_training = np.count_nonzero(station_load)
    if zones is None and not len(unplaced) and in_training > (_MOST_BARE_STATIONS if is_bare else MAX_FLAT_STATIONS):
        zones = _USUAL_ZONES
        table.notes.append(f"assumed zones={zones}, as the places are many; zones=0 keeps each as a station")
    if not zones:
        labels = ["/".join(map(repr, locations.written[k].tolist())) if is_bare else stations.labels[k] for k in used]
        return Stations(labels, stations.centres[used], used.searchsorted(stations.of_location))
    if len(unplaced):
        names = listing([stations.labels[k] for k in unplaced])
        raise ValueError(f"{table.name} does not say where {names} are, so zones= needs positions= (--positions)")
    centres = _zone_centres(table, stations.centres[used], station_load[used], zones)
    zone = np.zeros(len(stations.centres), np.int64)
    zone[used] = _nearest(centres, stations.centres[used])[1]
    table.notes.append(f"grouped {len(used):,} places into {zones:,} zones, by k-means on the training users' time")
    return Stations([f"zone {k + 1}" for k in range(zones)], centres, zone[stations.of_location])


def _at_positions(table: Table, locations: Locations, visited: Bools, positions: Mapping[str, Any]) -> Stations:
    """The stations of `positions`. A location goes to the one with its name, or else to the nearest."""
    labels = sorted(positions, key=natural_order)
    centres = floats("positions", [positions[label] for label in labels])
    if centres.ndim != 2 or centres.shape[1] not in (2, 3) or not np.isfinite(centres).all():
        raise ValueError("positions must hold a finite (x, y) or (x, y, z) for each station")
    index = {label: k for k, label in enumerate(labels)}
    # NOWHERE, as an index, takes the last entry.
    of_location = np.array([*(index.get(name, NOWHERE) for name in locations.names), NOWHERE])[locations.name]
    lost = visited & (of_location == NOWHERE) & np.isnan(locations.written[:, 0])
    if lost.any():
        names = [locations.names[k] for k in np.unique(locations.name[lost])]
        raise ValueError(f"positions has no entry for {len(names):,} station(s) of {table.name}: {listing(names)}")
    are_on_earth = centres.shape[1] == 3 and np.allclose(np.linalg.norm(centres, axis=1), EARTH_RADIUS_KM, 0.01)
    if (visited & (of_location == NOWHERE)).any() and are_on_earth != locations.in_degrees:
        alike = "must both give latitude and longitude (through read_positions), or both x and y"
        raise ValueError(f"{table.name} and positions {alike}: set {OPTIONS}")
    return Stations(labels, centres, of_location)


def _by_name(locations: Locations, visited: Bools, load: Floats) -> Stations:
    """A station for each name, at the mean of the coordinates beside it.

    They are weighted by the training users' time, if there is any.
    """
    points = locations.points
    placed = visited & (locations.name != NOWHERE) & ~np.isnan(points[:, 0])
    name = locations.name[placed]
    count = len(locations.names)
    weight = np.where(np.bincount(name, load[placed], count)[name] > 0, load[placed], 1)
    sums = np.stack([np.bincount(name, weight * axis, count) for axis in points[placed].T], axis=1)
    with np.errstate(invalid="ignore"):
        centres = sums / np.bincount(name, weight, count)[:, None]
    return Stations(locations.names, centres, locations.name.copy())


def _nearest_stations(table: Table, points: Floats, in_degrees: bool, stations: Stations) -> Ints:
    placed = np.flatnonzero(~np.isnan(stations.centres[:, 0]))
    if not len(placed):
        raise ValueError(f"{table.name} has rows at bare positions, but places no station: give positions=")
    distance, nearest = _nearest(stations.centres[placed, : points.shape[1]], points)
    usual = f"{np.median(distance):,.3g}{' km' if in_degrees else ''}"
    table.notes.append(f"took {len(points):,} position(s) to the nearest station, a median of {usual} away")
    if in_degrees and np.median(distance) > max(_FAR_KM, *np.ptp(stations.centres[placed], axis=0)):
        table.fail(f"its positions usually lie {usual} from any station: check which is the latitude in both files")
    return placed[nearest]


def _nearest(centres: Floats, points: Floats) -> tuple[Floats, Ints]:
    from scipy.spatial import KDTree  # slow to import

    return KDTree(centres).query(points)


def _zone_centres(table: Table, points: Floats, load: Floats, zones: int) -> Floats:
    """The best of a few seeded runs of k-means, in the order of their coordinates."""
    from scipy.cluster.vq import ClusterError, kmeans2

    sample = _sample(points[load > 0], load[load > 0], zones)
    if (places := len(np.unique(sample, axis=0))) < zones:
        raise ValueError(f"zones={zones} is more than the {places:,} place(s) in the training data of {table.name}")
    middle = sample.mean(axis=0)
    fitted = []
    for seed in range(_RESTARTS):
        with suppress(ClusterError):
            centres, _ = kmeans2(sample - middle, zones, 20, minit="++", missing="raise", seed=seed)
            fitted.append(centres + middle)
    if not fitted:
        raise ValueError(f"zones={zones} leaves some zone of {table.name} empty: choose fewer")
    best = min(fitted, key=lambda centres: np.square(_nearest(centres, sample)[0]).sum())
    return best[np.lexsort(best.T)]


def _sample(points: Floats, load: Floats, zones: int) -> Floats:
    """Points in proportion to their load, as SciPy's k-means takes no weights."""
    size = max(_SAMPLE, 4 * zones)
    chosen = load.cumsum().searchsorted((np.arange(size) + 0.5) / size * load.sum())
    # One stray fix on another continent would take a zone for itself.
    distance = np.linalg.norm(points[chosen] - np.median(points[chosen], axis=0), axis=1)
    sample = points[chosen[distance <= 10 * np.quantile(distance, 0.99)]]
    return sample if len(np.unique(sample, axis=0)) >= zones else np.concatenate([sample, points])
