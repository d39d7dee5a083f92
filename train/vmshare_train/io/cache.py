"""A cache of slow results, kept on disk as JSON. An entry that is missing or damaged is computed again."""

import hashlib
import json
import os
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numba
import numpy as np
import platformdirs
import scipy

from vmshare_env import Demand, Scenario
from vmshare_train.io.storage import write
from vmshare_train.io.variables import environment_variable

VARIABLE = "VMSHARE_CACHE"
OFF = "off"
MOST_BYTES = 256 * 2**20

_ENDING = ".vmshare.json"  # only such files are ever deleted, in case the folder holds others
_MOST_IN_MEMORY = 16

_in_memory: dict[str, str] = {}
_demand_hashes: WeakKeyDictionary[Demand, str | None] = WeakKeyDictionary()


def folder() -> Path | None:
    """Where entries go, or None if the cache is off."""
    given = os.environ.get(VARIABLE)
    if given == OFF:
        return None
    return Path(given).expanduser() if given else platformdirs.user_cache_path("vmshare")


def switched_off() -> AbstractContextManager[None]:
    """Turn the cache off in a `with` block, also for the processes that it starts."""
    return environment_variable(VARIABLE, OFF)


def market_key(scenario: Scenario) -> str | None:
    """A hash of the settings and the data, but not the split. None if the market uses a user's function."""
    if scenario.own_auction:
        return None
    demand = scenario.demand
    if demand not in _demand_hashes:
        _demand_hashes[demand] = _hash(demand.to_json()) if _is_ours(demand) else None
    if _demand_hashes[demand] is None:
        return None
    return _hash([_demand_hashes[demand], rules_key(scenario)])


def rules_key(scenario: Scenario) -> str:
    """A hash of all the settings but the demand, the split and a user's own auction."""
    left_out = ["demand", "split"]
    if scenario.own_auction:
        left_out.append("auction")
    settings = scenario.json_settings(left_out)
    return _hash([scenario.preset, str(scenario), scenario.max_bid, settings])


def on_disk(key: list[Any], compute: Callable[[], Any], directory: Path | None) -> Any:
    """The result of `compute` after a round trip through JSON, cached in `directory` unless that is None.

    `key` must hold everything that the result depends on, besides VMShare's own code.
    """
    if directory is None:
        return json.loads(_text(compute()))
    name = _hash([_code_hash(), key])
    path = directory / f"{name}{_ENDING}"
    text = _read(path, name)
    if text is None:
        text = _text(compute())
        with suppress(OSError):
            _store(path, f"{_checksum(name, text)}\n{text}")
    return json.loads(text)


def in_memory(key: list[Any], compute: Callable[[], Any]) -> Any:
    """Like `on_disk`, but the entry is kept only in this process."""
    name = _hash(key)
    if name not in _in_memory:
        text = _text(compute())
        if len(_in_memory) >= _MOST_IN_MEMORY:
            del _in_memory[next(iter(_in_memory))]
        _in_memory[name] = text
    return json.loads(_in_memory[name])


def _is_ours(demand: Demand) -> bool:
    return type(demand) is not Demand and type(demand).__module__.startswith("vmshare_env.")


def _read(path: Path, name: str) -> str | None:
    """An entry's JSON, or None if it is missing or damaged. The file's first line is a checksum."""
    try:
        checksum, _, text = path.read_bytes().decode().partition("\n")
    except (OSError, UnicodeDecodeError):
        return None
    if checksum != _checksum(name, text):
        return None
    with suppress(OSError):
        os.utime(path)  # so that it is not the next to go
    return text


def _store(path: Path, entry: str) -> None:
    """Write an entry, and then delete the least recently used ones until the rest fit."""
    write(path, entry)
    entries = [(other.stat(), other) for other in path.parent.glob(f"*{_ENDING}")]
    total = 0
    for status, other in sorted(entries, key=lambda pair: pair[0].st_mtime_ns, reverse=True):
        total += status.st_size
        if total > MOST_BYTES:
            other.unlink(missing_ok=True)


def _checksum(name: str, text: str) -> str:
    return hashlib.sha256(f"{name}{text}".encode()).hexdigest()


def _text(value: Any) -> str:
    return json.dumps(value, default=lambda array: array.tolist())


def _hash(value: Any) -> str:
    return hashlib.sha256(_text(value).encode()).hexdigest()


@cache
def _code_hash() -> str:
    digest = hashlib.sha256(f"{np.__version__} {numba.__version__} {scipy.__version__}".encode())
    for package in "vmshare_env", "vmshare_baselines", "vmshare_train":
        for source in sorted(Path(str(resources.files(package))).rglob("*.py")):
            digest.update(source.read_bytes())
    return digest.hexdigest()
