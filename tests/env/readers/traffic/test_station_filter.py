import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

from vmshare_env import read_traffic

MIDNIGHT_MS = 1_383_260_400_000


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr("vmshare_env.readers.traffic.stations.LARGE_BYTES", 0)
    monkeypatch.setattr("vmshare_env.readers.sheets.BLOCK_CELLS", 2000)
    monkeypatch.setattr("vmshare_env.readers.sheets._HEAD_BYTES", 4000)


def publish(folder, load):
    """A file a day of `load[day, hour, square]`, halved between two countries. An idle square has no row."""
    for day, hours in enumerate(load):
        rows = [
            f"{square + 1}\t{MIDNIGHT_MS + (24 * day + hour) * 3_600_000}\t{country}\t\t\t\t\t{value / 2}\n"
            for (square, hour), value in np.ndenumerate(hours.T)
            for country in (39, 33)
            if value
        ]
        (folder / f"day{day + 1}.txt").write_text("".join(rows))
    return folder


@pytest.fixture
def load():
    load = np.random.default_rng(0).uniform(1, 2, (3, 24, 12))
    load[:, :, [1, 9]] *= 3
    load[:, 5, [1, 9, 11]] = 0
    load[0, :, 11] = 0
    return load


@pytest.mark.parametrize("stations", [3, ["12", 2, 10]])
def test_the_kept_stations_are_the_busiest_in_training(tmp_path, monkeypatch, load, stations):
    load[0, 6:, 11] = 5
    load[2, :, 3] *= 20
    demand = read_traffic(publish(tmp_path, load), stations=stations)
    assert demand.labels == ("2", "10", "12")
    assert_allclose(np.array(demand.to_json()["load"])[:, ::12], load[:, :, [1, 9, 11]])
    monkeypatch.setattr("vmshare_env.readers.traffic.stations.LARGE_BYTES", 10**9)
    held_whole = read_traffic(tmp_path, stations=stations)
    assert (demand.to_json(), demand.notes) == (held_whole.to_json(), held_whole.notes)


@pytest.mark.parametrize(
    ("row", "problem"),
    [
        ("5\t{}\t39\t\t\t\t\tx", "not a number"),
        ("5\t{}\t39\t\t\t\t\t-1", "not a load"),
        ("5\tnoon\t39", "not a number"),
    ],
)
def test_a_fault_in_a_station_that_is_not_kept_is_still_named(tmp_path, load, row, problem):
    path = publish(tmp_path, load) / "day2.txt"
    lines = path.read_text().splitlines()
    lines[299] = row.format(MIDNIGHT_MS)
    path.write_text("\n".join(lines))
    with pytest.raises(ValueError, match=f"line 300 of day2.txt, .* {problem}"):
        read_traffic(tmp_path, stations=2)


def test_a_station_that_is_not_kept_can_settle_the_decimal_mark(tmp_path):
    def read(last_load):
        loads = {"a": "900", "b": "800", "c": "1,500", "d": "1"}
        rows = [
            f"{name};2024-03-{14 + hour // 24};{hour % 24}:00;{loads[name]}" for hour in range(72) for name in loads
        ]
        (tmp_path / "load.csv").write_text("\n".join(["station;date;time;load", *rows]) + last_load)
        return read_traffic(tmp_path / "load.csv", stations=2).labels

    assert read(",5") == ("a", "b")
    assert read(".5") == ("a", "c")
    with pytest.raises(ValueError, match="line 4, .* set decimal="):
        read("")


def test_memory_follows_what_is_kept(tmp_path):
    def peak(**options):
        tracemalloc.start()
        read_traffic(tmp_path, **options)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    publish(tmp_path, np.random.default_rng(0).integers(1, 9, (3, 24, 150)))
    read_traffic(tmp_path, stations=["1", "2"])
    assert peak(stations=2) < peak() / 3
