"""A cache of slow results, kept on disk as JSON. An entry that is missing or damaged is computed again."""

import hashlib
import json
import os
import shutil
import sqlite3
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import cache, lru_cache
from importlib import resources
from pathlib import Path
from typing import Any

import diskcache
import numba
import numpy as np
import platformdirs
import scipy

from vmshare_env import Episode, Scenario
from vmshare_train.store.fingerprint import OUR_PACKAGES
from vmshare_train.store.identity import hash_of, market_key
from vmshare_train.store.plain_data import plain
from vmshare_train.store.process import environment_variable

VARIABLE = "VMSHARE_CACHE"
OFF = "off"
MOST_BYTES = 256 * 2**20


def folder() -> Path | None:
    """Where entries go, or None if the cache is off. It is a folder of our own, in case the given one holds more."""
    given = os.environ.get(VARIABLE)
    if given == OFF:
        return None
    return (Path(given).expanduser() if given else platformdirs.user_cache_path("vmshare")) / "vmshare-entries"


def switched_off() -> AbstractContextManager[None]:
    """Turn the cache off in a `with` block, also for the processes that it starts."""
    return environment_variable(VARIABLE, OFF)


def cached(
    scenario: Scenario,
    key: list[Any],
    compute: Callable[[], Any],
    *,
    is_on: bool = True,
    episodes: Iterable[Episode] | None = None,
) -> Any:
    """The result of `compute` after a round trip through JSON. Nothing is stored for a user's demand or auction.

    `key` must hold all that the result depends on, besides the market and VMShare's own code. A result that depends
    on `episodes` alone is also kept in this process, where a learning curve asks for it many times.
    """

    def computed() -> str:
        return json.dumps(compute(), default=plain)

    if scenario.own_auction or (scenario.has_user_code and episodes is None):
        return json.loads(computed())
    directory = folder() if is_on and not scenario.has_user_code else None
    # Agents draw other random numbers for equal costs than for a matrix of them.
    name = hash_of([_code_hash(), market_key(scenario, episodes=episodes), scenario.network.costs.kind, key])
    kept = [] if episodes is None else _kept_in_process(name, directory)
    if not kept:
        kept.append(_stored(directory, name, computed) if directory else computed())
    return json.loads(kept[0])


@lru_cache(16)
def _kept_in_process(name: str, directory: Path | None) -> list[str]:
    """A place for one entry, which is empty at first."""
    return []


def _stored(directory: Path, name: str, compute: Callable[[], str]) -> str:
    with _tolerating_damage(directory), _opened(directory) as entries:
        stored_name, text = zlib.decompress(entries.get(name, b"")).decode().split("\n")  # zlib has a checksum
        if stored_name == name:
            return text
    text = compute()
    with _tolerating_damage(directory), _opened(directory) as entries:
        entries.set(name, zlib.compress(f"{name}\n{text}".encode(), 1))
    return text


def _opened(directory: Path) -> diskcache.Cache:
    return diskcache.Cache(
        directory,
        timeout=5,
        disk=_BytesOnly,
        size_limit=MOST_BYTES,
        eviction_policy="least-recently-used",
        sqlite_journal_mode="truncate",  # the default, a write-ahead log, does not work on a network's disk
        sqlite_synchronous="off",  # waiting for the disk would take longer than most results
    )


class _BytesOnly(diskcache.Disk):
    """Unpickles nothing, since others may write to the folder."""

    def fetch(self, mode: int, filename: str, value: Any, read: bool) -> bytes:
        return super().fetch(diskcache.core.MODE_BINARY if filename else diskcache.core.MODE_RAW, filename, value, read)


@contextmanager
def _tolerating_damage(directory: Path) -> Iterator[None]:
    """A damaged entry, or a full, busy or read-only disk, costs only time. A damaged database is begun anew."""
    try:
        with suppress(OSError, zlib.error, sqlite3.OperationalError, diskcache.Timeout):
            yield
    except (sqlite3.DatabaseError, ValueError, TypeError, KeyError):
        shutil.rmtree(directory, ignore_errors=True)


@cache
def _code_hash() -> str:
    digest = hashlib.sha256(f"{np.__version__} {numba.__version__} {scipy.__version__}".encode())
    for package in OUR_PACKAGES:
        for source in sorted(Path(str(resources.files(package))).rglob("*.py")):
            digest.update(source.read_bytes())
    return digest.hexdigest()
