"""Time `read_traffic` on made-up days in the Milan publisher's format: 10,000 squares, about 350 MB a day."""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from vmshare_env import read_traffic

MIDNIGHT_MS = 1_383_260_400_000
ROW_MS = 600_000
ROWS_PER_DAY = 144
ITALY = 39
ABROAD = (0, 33, 44, 46, 49)


def write_day(path: Path, squares: int) -> None:
    """A full row for Italy at each square and time, and sparse rows for two or three other countries."""
    rng = np.random.default_rng(0)
    with path.open("w") as file:
        for square in range(1, squares + 1):
            activity = rng.lognormal() * rng.random((ROWS_PER_DAY, 1 + len(ABROAD), 5))
            activity[:, 1:] *= rng.random((ROWS_PER_DAY, len(ABROAD), 5)) < 0.36
            activity[:, 1:] *= rng.random((ROWS_PER_DAY, len(ABROAD), 1)) < 0.45
            for slot, countries in enumerate(activity.tolist()):
                for country, values in zip((ITALY, *ABROAD), countries, strict=True):
                    if fields := "\t".join(repr(value) if value else "" for value in values).rstrip():
                        file.write(f"{square}\t{MIDNIGHT_MS + slot * ROW_MS}\t{country}\t{fields}\n")


def write_later_day(first_day: Path, path: Path, days_later: int) -> None:
    """The first day's rows at later times, which is far quicker than drawing new ones."""
    times = range(MIDNIGHT_MS, MIDNIGHT_MS + ROWS_PER_DAY * ROW_MS, ROW_MS)
    later = {b"%d" % ms: b"%d" % (ms + days_later * ROWS_PER_DAY * ROW_MS) for ms in times}
    with first_day.open("rb") as rows, path.open("wb") as file:
        for row in rows:
            square, ms, rest = row.split(b"\t", 2)
            file.write(b"\t".join((square, later[ms], rest)))


def measure(path: Path, stations: int | None) -> None:
    start = time.perf_counter()
    demand = read_traffic(path, stations=stations)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    size = f"{demand.recorded_days} day(s), {demand.stations:,} stations"
    print(
        f"stations={stations}: {size} in {seconds:.0f} s ({time.process_time():.0f} s of CPU), peak {peak / 1e9:.2f} GB"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--squares", type=int, default=10_000)
    parser.add_argument("--days", type=int, default=7)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        first_day = Path(folder, "day1.txt")
        write_day(first_day, arguments.squares)
        for days_later in range(1, arguments.days):
            write_later_day(first_day, Path(folder, f"day{days_later + 1}.txt"), days_later)
        print(f"{arguments.squares:,} squares, {first_day.stat().st_size / 1e6:.0f} MB a day", flush=True)
        for path, stations in (Path(folder), 25), (first_day, 25), (first_day, None):
            # A new process for each, so that its peak memory is its own.
            process = multiprocessing.get_context("spawn").Process(target=measure, args=(path, stations))
            process.start()
            process.join()


if __name__ == "__main__":
    main()
