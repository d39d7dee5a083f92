"""A benchmark's scenarios: each market at each point of its sweeps, or a named suite, which never changes."""

import inspect
import itertools
import math
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from vmshare_env import Demand, Scenario
from vmshare_env.checks import choice, known
from vmshare_env.family.markets import reserved_scenario
from vmshare_env.model.given_env import wrappers_of
from vmshare_env.model.presets import DEFAULTS
from vmshare_env.wrapper_stack import WrapperStack
from vmshare_train.evaluate.result_types import SweptValue
from vmshare_train.play.tested_scenario import scenario_to_test
from vmshare_train.play.wrapped import unused_name
from vmshare_train.store.files import shareable

_DYNAMIC = "VMShareDynamic-v0"
_ROAD = "VMShareRoad-v0"
_CITY = "VMShareCity-v0"
_BUDGET = "VMShareBudget-v0"


class Suite(NamedTuple):
    """What a suite fixes.

    Attributes:
        markets: builds its scenarios, by name.
        episodes: the test episodes of each market, unless it is in `fewer_episodes`.
        fewer_episodes: those of the markets whose bound is slow to work out, by name.
        seed: picks the tuning and test episodes.
        is_held_out: whether no training may see its markets.
    """

    markets: Callable[[], dict[str, Scenario]]
    episodes: int
    fewer_episodes: Mapping[str, int]
    seed: int
    is_held_out: bool

    def episodes_of(self, market: str) -> int:
        return self.fewer_episodes.get(market, self.episodes)


def _core_v1() -> dict[str, Scenario]:
    ids = ("VMShare-v0", "VMSharePUFF-v0", _DYNAMIC, "VMShareBlind-v0", _CITY, _ROAD, _BUDGET)
    return {env_id: Scenario(env_id) for env_id in ids}


def _transfer_v1() -> dict[str, Scenario]:
    family = {f"family-{index}": reserved_scenario(index, _DYNAMIC if index < 4 else None) for index in range(10)}
    grid = [(x, y) for y in range(16) for x in range(16)]
    return family | {
        "ring-200": Scenario(_DYNAMIC, demand={"stations": 200}, vms=800, horizon=50, actions="pair"),
        "city-256": Scenario(
            _CITY, demand={"stay": 20, "period": 100}, positions=grid, vms=1024, horizon=50, actions="pair"
        ),
        "cost-60": Scenario(
            _DYNAMIC, demand={"stay": 150, "mobility": 0, "period": 400}, migration_cost=60, horizon=400
        ),
        "road-cost-50": Scenario(_ROAD, migration_cost=50, horizon=100),
        "stay-1": Scenario(_DYNAMIC, demand={"stay": 1}, migration_cost=0.5, horizon=100),
        "stay-1000": Scenario(_DYNAMIC, demand={"stay": 1000, "mobility": 0}, start="random", horizon=400),
        "surge": _disrupted(_DYNAMIC, {"kind": "ring"}, factor=5),
        "outage": _disrupted(_DYNAMIC, {"kind": "ring"}, factor=0),
        "blind-surge": _disrupted("VMShareBlind-v0", {"kind": "ring"}, factor=5),
        "road-outage": _disrupted(_ROAD, {"kind": "road"}, factor=0),
    }


def _disrupted(env_id: str, base: dict[str, Any], factor: int) -> Scenario:
    return Scenario(env_id, demand={"kind": "disrupted", "base": base, "factor": factor})


SUITES = {
    "core-v1": Suite(_core_v1, episodes=200, fewer_episodes={_CITY: 50, _BUDGET: 50}, seed=0, is_held_out=False),
    "transfer-v1": Suite(_transfer_v1, episodes=50, fewer_episodes={}, seed=0, is_held_out=True),
}


def suite(name: str) -> dict[str, Scenario]:
    """The markets of a named suite. `benchmark(suite=name)` scores agents on them.

    Args:
        name: "core-v1", which is our ids, or "transfer-v1", whose markets no training may see.

    Returns:
        A new dict of scenarios, by name.

    Raises:
        ValueError: if there is no such suite.
    """
    return suite_named(name).markets()


def suite_named(name: str) -> Suite:
    return SUITES[choice("suite", name, SUITES)]


READ = "read."  # marks a reader's option, where a setting has the same name

Sweeps: TypeAlias = Mapping[str, Mapping[str, Any]]  # by setting: its values, by the text that stands for each in names


class Point(NamedTuple):
    """One market at one value of each swept setting. With no sweep, it is just the market.

    Attributes:
        name: what reports call it.
        market: that name without the swept settings.
        values: by the setting's name, with the text of any that JSON cannot hold.
        scenario: its settings.
        env_stack: the wrappers of the environment that the user gave.
    """

    name: str
    market: str
    values: dict[str, SweptValue]
    scenario: Scenario
    env_stack: WrapperStack


def sweeps_of(sweep: Any) -> Sweeps:
    """The argument `sweep` of `benchmark`, checked."""
    if not isinstance(sweep, Mapping | None):
        raise ValueError(f'sweep must give values by setting, such as {{"vms": [10, 20]}}, not {sweep!r:.80}')
    names = list(sweep or ())
    if len(names) > 2:
        raise ValueError(f"{names[2]} is a third sweep, but only two can cross: {names[0]} and {names[1]}")
    return {name: _by_text(name, values) for name, values in (sweep or {}).items()}


def points_of(envs: Any, sweeps: Sweeps, settings: Mapping[str, Any]) -> dict[str, Point]:
    """Each market at each point, by the key that a folder stores it under. The first sweep varies fastest."""
    if isinstance(envs, Mapping | list | tuple) and not envs:
        raise ValueError("envs is empty: give at least one id, environment or scenario")
    listed = envs if isinstance(envs, list | tuple) else [envs]
    named = list(envs.items()) if isinstance(envs, Mapping) else [(None, env) for env in listed]
    crossed = [dict(zip(sweeps, texts[::-1], strict=True)) for texts in itertools.product(*[*sweeps.values()][::-1])]
    keys = [str(name) for name, _ in named if name is not None]
    points = {}
    for name, env in named:
        at_points = [_at(env, {one: sweeps[one][text] for one, text in texts.items()}, settings) for texts in crossed]
        first = at_points[0][0]
        key = market = str(name)
        if name is None:
            # A file's market borrows an id, which would mislead as its name. Folders know it by that id.
            file = first.demand.source
            key = unused_name(env if isinstance(env, str) else file if callable(env) and file else first.preset, keys)
            keys.append(key)
            market = key if not file or callable(env) else file if len(named) == 1 else f"{file} ({key})"
        for texts, (scenario, env_stack) in zip(crossed, at_points, strict=True):
            suffix = "".join(f", {one}={text}" for one, text in texts.items())
            values = {one: _for_json(sweeps[one][text], text) for one, text in texts.items()}
            points[key + suffix] = Point(market + suffix, market, values, scenario, env_stack)
    return points


def _by_text(name: Any, given: Any) -> dict[str, Any]:
    if not isinstance(name, str) or isinstance(given, str | bytes) or not isinstance(given, Iterable):
        raise ValueError(f"the sweep of {name!r} takes a name and a list of values, not {given!r:.80}")
    if not isinstance(given, Mapping):
        values = [value.item() if isinstance(value, np.generic) else value for value in given]
        if others := [value for value in values if not isinstance(value, int | float | str | None)]:
            raise ValueError(
                f"the sweep of {name} takes numbers, names or None, not {others[0]!r:.80}: "
                "for other values, give a dict that names each"
            )
        given = {str(value): value for value in values}
    if not given:
        raise ValueError(f"the sweep of {name} has no values")
    # The text of a path names no folder, since reports show it.
    return dict(zip(shareable(list(map(str, given)), arguments=True), given.values(), strict=True))


def _for_json(value: Any, text: str) -> SweptValue:
    is_plain = math.isfinite(value) if isinstance(value, float) else isinstance(value, int | str | None)
    return value if is_plain else text


def _at(env: Any, values: Mapping[str, Any], fixed: Mapping[str, Any]) -> tuple[Scenario, WrapperStack]:
    """The market at a point. A function in its place is handed the point's values."""
    if callable(env):
        env, values = env(values), {}
    settings = _settings_at(env, values, fixed) if values else fixed
    return scenario_to_test(env, settings), wrappers_of(env, settings)


def _settings_at(env: Any, values: Mapping[str, Any], fixed: Mapping[str, Any]) -> dict[str, Any]:
    """The `fixed` settings with those of a point. A part, such as `demand.stay`, leaves the other parts alone."""
    demand = fixed.get("demand")
    reader = demand if callable(demand) and not isinstance(demand, Demand) else None
    options = list(inspect.signature(reader).parameters) if reader else []
    parts = [f"{name}.{part}" for name, value in fixed.items() if isinstance(value, Mapping) for part in value]
    taken = {*fixed, *parts, *(READ + option for option in getattr(reader, "keywords", ()))}
    swept = {}
    for given, value in values.items():
        name = _in_full(given, options)
        if name in taken or name in swept:
            raise ValueError(f"{given} is given twice: it is swept, and also {'fixed' if name in taken else 'swept'}")
        swept[name] = value

    settings = dict(fixed) | {name: value for name, value in swept.items() if "." not in name}
    if reader:
        settings["demand"] = reader(**{name[len(READ) :]: swept[name] for name in swept if name.startswith(READ)})
    for name, value in swept.items():
        outer, dot, inner = name.partition(".")
        if dot and not name.startswith(READ):
            whole = settings[outer] if outer in settings else Scenario.of(env).settings.get(outer)
            if not isinstance(whole, Mapping | None):
                raise ValueError(
                    f"{name} cannot be swept, since {outer} is not given as a dict. "
                    "To sweep a reader's option, give demand=partial(read_traffic, FILE), and name the option alone"
                )
            settings[outer] = {**(whole or {}), inner: value}
    return settings


def _in_full(name: str, options: Collection[str]) -> str:
    """A swept name, with `READ` in front if it stands for one of the reader's `options`."""
    if name.startswith(READ):
        if not options:
            raise ValueError(f"the sweep of {name} needs a reader: give demand=partial(read_traffic, FILE)")
        known("reader's option to sweep", [name.removeprefix(READ)], options)
    elif options and name.partition(".")[0] not in DEFAULTS:
        known("setting or reader's option to sweep", [name], [*options, *DEFAULTS])
        return READ + name
    return name
