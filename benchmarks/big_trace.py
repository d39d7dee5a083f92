"""Time `read_traffic` on a made-up day in the Milan publisher's format: 10,000 squares, about 350 MB."""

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


def measure(path: Path, stations: int | None) -> None:
    start = time.perf_counter()
    demand = read_traffic(path, stations=stations)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"stations={stations}: {demand.stations:,} stations in {seconds:.0f} s, peak {peak / 1e9:.2f} GB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--squares", type=int, default=10_000)
    squares = parser.parse_args().squares
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "day.txt")
        write_day(path, squares)
        print(f"{squares:,} squares, {path.stat().st_size / 1e6:.0f} MB", flush=True)
        for stations in None, 25:
            # A new process for each, so that its peak memory is its own.
            process = multiprocessing.get_context("spawn").Process(target=measure, args=(path, stations))
            process.start()
            process.join()


if __name__ == "__main__":
    main()
