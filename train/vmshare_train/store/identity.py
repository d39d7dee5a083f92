"""A market's key, the one answer to "is this the same market?", and its record. Stored files hold both."""

import hashlib
import json
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import Any, NotRequired
from weakref import WeakKeyDictionary

import numpy as np
from typing_extensions import TypedDict

from vmshare_baselines.protocol import Purpose
from vmshare_env import Demand, Episode, Scenario
from vmshare_env.demand.base import SPLITS
from vmshare_env.demand.table import COLUMNS
from vmshare_env.kernel.rules import MATRIX
from vmshare_env.model.presets import DEFAULTS
from vmshare_train.store.fingerprint import fingerprint
from vmshare_train.store.plain_data import plain

TUNING_SEED = 0  # picks the episodes of a tuning curve

_data_hashes: WeakKeyDictionary[Demand, str] = WeakKeyDictionary()


def market_key(scenario: Scenario, *, ignore: Collection[str] = (), episodes: Iterable[Episode] | None = None) -> str:
    """A hash of the settings in effect, but those in `ignore`, and of the data. The id and the split do not count.

    A user's demand or auction counts by its code and by some fixed draws. If only `episodes` matter, it counts by what
    it gives on those.
    """
    demand = scenario.demand
    resolved = {
        "demand": [None if demand.is_user_code else _data_hash(demand), scenario.labels, demand.period, demand.max_bid],
        "horizon": _horizons(scenario),
        "migration_cost": _costs(scenario),
        "actions": scenario.actions.name,
    }
    parts = {}
    for name in DEFAULTS.keys() - {*ignore, "split", "positions"}:  # positions count through the costs and the demand
        value = resolved[name] if name in resolved else np.asarray(getattr(scenario, name)).tolist()
        if value != DEFAULTS[name]:  # so that a new setting changes no stored key
            parts[name] = value
    if scenario.has_user_code and episodes is not None:
        parts["given"] = episodes_hash(scenario, episodes)
    elif scenario.has_user_code:
        parts["given"] = scenario.refresh()
        auction = scenario.own_auction and scenario.settings["auction"]
        parts["code"] = fingerprint([demand.is_user_code and demand, auction])
    return hash_of(parts)[:32]


def tuning_key(scenario: Scenario, episodes: int) -> str:
    """The key of a curve of returns on the first tuning episodes."""
    return market_key(scenario, episodes=Purpose.TUNE.episodes(scenario, TUNING_SEED, episodes))


def episodes_hash(scenario: Scenario, episodes: Iterable[Episode], prefix: str = "") -> str:
    """A hash of the episodes' users and starts, and of what a user's auction earns in them."""
    digest = hashlib.sha256(prefix.encode())
    for episode in episodes:
        for column in *(episode.users[name] for name in COLUMNS), episode.start:
            digest.update(column.tobytes())
        for _, curves in episode.blocks(scenario.vms + 1) if scenario.own_auction else ():
            digest.update(curves.tobytes())
    return digest.hexdigest()


def hash_of(value: Any, sort_keys: bool = True) -> str:
    """A hash of plain data, which may hold arrays."""
    return hashlib.sha256(json.dumps(value, sort_keys=sort_keys, default=plain).encode()).hexdigest()


def _data_hash(demand: Demand) -> str:
    if demand not in _data_hashes:
        form: Any = demand.to_json()
        if not demand.recorded_days:
            form = json.loads(json.dumps(form, default=plain), parse_int=float)  # 10 and 10.0 are one setting
        _data_hashes[demand] = hash_of([form, demand.phases])
    return _data_hashes[demand]


def _horizons(scenario: Scenario) -> list[int]:
    """Each split's horizon. Unless one was given, a longer held-out episode is played to its end."""
    is_given = scenario.settings.get("horizon") is not None
    return [max(scenario.training_horizon, 0 if is_given else scenario.demand.steps_needed(split)) for split in SPLITS]


def _costs(scenario: Scenario) -> Any:
    """The cost of a move, as one number wherever all cost the same."""
    kind, rate, table = scenario.network.costs
    if kind == MATRIX and (table[~np.eye(len(table), dtype=bool)] == table[0, 1]).all():
        return float(table[0, 1])
    return [float(rate), hashlib.sha256(table.tobytes()).hexdigest()] if table.size else float(rate)


class ScenarioRecord(TypedDict):
    """A scenario as runs and results record it. Only `is_same_market` can tell whether it is of a given one."""

    id: str
    key: NotRequired[str]
    settings: dict[str, Any]
    summary: str
    stations: int
    lookahead: int
    actions: str


def describe(scenario: Scenario) -> ScenarioRecord:
    return {
        "id": scenario.preset,
        "key": market_key(scenario),
        "settings": recorded_settings(scenario),
        "summary": str(scenario),
        "stations": scenario.stations,
        "lookahead": scenario.lookahead,
        "actions": scenario.actions.name,
    }


def recorded_settings(scenario: Scenario) -> dict[str, Any]:
    """The settings that were given. Bulky ones, such as a file's data, appear as their hash."""
    try:
        settings = scenario.json_settings()
    except ValueError:
        settings = _with_functions(scenario)
    return {name: as_recorded(value) for name, value in settings.items()}


def as_recorded(setting: Any) -> Any:
    text = json.dumps(setting, default=float)
    return {"sha256": hashlib.sha256(text.encode()).hexdigest()} if len(text) > 500 else json.loads(text)


def _with_functions(scenario: Scenario) -> dict[str, Any]:
    """The settings of a scenario that JSON cannot hold, with words in place of its Python functions."""
    if scenario.own_auction:
        with suppress(ValueError):
            named = {"auction": f"a Python function, {scenario.own_auction.name}"}
            return scenario.json_settings(leave_out=named) | named
    is_function = {"demand": True, "auction": scenario.own_auction}
    return {name: "a Python function" if is_function.get(name) else str(v) for name, v in scenario.settings.items()}
