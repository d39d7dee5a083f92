"""A benchmark's scenarios: each market at each point of its sweeps, which vary markets or agents."""

import inspect
import itertools
import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from vmshare_env import Demand, Scenario
from vmshare_env.checks import known
from vmshare_env.model.given_env import wrappers_of
from vmshare_env.model.presets import DEFAULTS
from vmshare_env.wrapper_stack import WrapperStack
from vmshare_train.evaluate.result_types import SweptValue
from vmshare_train.play.tested_scenario import scenario_to_test
from vmshare_train.play.wrapped import unused_name
from vmshare_train.store.files import shareable
from vmshare_train.store.fingerprint import fingerprint

READ = "read."  # marks a reader's option, where a setting has the same name


class Variant(NamedTuple):
    """An agent at one value of each of its swept settings. `suffix` follows its name, as in ", mine.gap=2"."""

    suffix: str
    settings: Mapping[str, Any]

    @property
    def key(self) -> str:
        """What follows the key of the agent's job."""
        return f"-{fingerprint((self.suffix, dict(self.settings)))}" if self.settings else ""


AS_GIVEN = Variant("", {})

_Value = TypeVar("_Value")
_Texts: TypeAlias = Mapping[str, str]  # by swept name: the text of its value at one point


class Sweeps(NamedTuple):
    """What a benchmark varies.

    Attributes:
        values: for each swept name, its values by the text that stands for each.
        owners: for each of those names that is an agent's setting, the agent.
    """

    values: Mapping[str, Mapping[str, Any]]
    owners: Mapping[str, str]

    @classmethod
    def of(cls, sweep: Any, agents: Collection[str]) -> "Sweeps":
        """The argument `sweep`. AGENT.SETTING is a setting of one of `agents`, unless it is a part of the market's."""
        if not isinstance(sweep, Mapping | None):
            raise ValueError(f'sweep must give values by setting, such as {{"vms": [10, 20]}}, not {sweep!r:.80}')
        names = list(sweep or ())
        if len(names) > 2:
            raise ValueError(f"{names[2]} is a third sweep, but only two can cross: {names[0]} and {names[1]}")
        values = {name: _by_text(name, given) for name, given in (sweep or {}).items()}
        owners = {name: name.rpartition(".")[0] for name in names if not name.startswith((READ, "demand."))}
        return cls(values, {name: owner for name, owner in owners.items() if owner in agents})

    def crossed(self, names: Iterable[str]) -> list[_Texts]:
        """Each point of the sweeps of these names. The first varies fastest."""
        names = list(names)
        combinations = itertools.product(*(self.values[name] for name in reversed(names)))
        return [dict(zip(names, reversed(texts), strict=True)) for texts in combinations]

    def variants(self, agent: str) -> list[Variant]:
        return [self.variant(agent, texts) for texts in self.crossed(n for n in self.owners if self.owners[n] == agent)]

    def variant(self, agent: str, texts: _Texts) -> Variant:
        """The agent at one point."""
        own = {name: text for name, text in texts.items() if self.owners.get(name) == agent}
        return Variant(_suffix(own), {name[len(agent) + 1 :]: self.values[name][text] for name, text in own.items()})

    def at(self, texts: _Texts, by_title: Mapping[str, _Value]) -> dict[str, _Value]:
        """Of values for each variant of each agent, those of one point, by the agent's name."""
        suffixes = [variant.suffix for agent in self.owners.values() for variant in self.variants(agent)]
        here = ["", *(self.variant(agent, texts).suffix for agent in self.owners.values())]
        suffix_of = {title: next(filter(title.endswith, suffixes), "") for title in by_title}
        return {title.removesuffix(suffix): by_title[title] for title, suffix in suffix_of.items() if suffix in here}


NO_SWEEPS = Sweeps({}, {})


class Point(NamedTuple):
    """One market at one value of each swept setting. With no sweep, it is just the market.

    Attributes:
        key: what a folder stores its jobs under. Points that differ only in agents' settings share it.
        name: what reports call it.
        market: that name without the swept settings.
        texts: the text of each swept value, by the setting's name.
        values: likewise the values, with the text of any that JSON cannot hold.
        scenario: its settings.
        env_stack: the wrappers of the environment that the user gave.
    """

    key: str
    name: str
    market: str
    texts: _Texts
    values: dict[str, SweptValue]
    scenario: Scenario
    env_stack: WrapperStack


def points_of(envs: Any, sweeps: Sweeps, settings: Mapping[str, Any]) -> list[Point]:
    """Each market at each point."""
    if isinstance(envs, Mapping | list | tuple) and not envs:
        raise ValueError("envs is empty: give at least one id, environment or scenario")
    listed = envs if isinstance(envs, list | tuple) else [envs]
    named = list(envs.items()) if isinstance(envs, Mapping) else [(None, env) for env in listed]
    of_market = [name for name in sweeps.values if name not in sweeps.owners]
    keys = [str(name) for name, _ in named if name is not None]
    points = []
    for name, env in named:
        built = {
            _suffix(texts): _at(env, {one: sweeps.values[one][text] for one, text in texts.items()}, settings)
            for texts in sweeps.crossed(of_market)
        }
        first, _ = next(iter(built.values()))
        key = market = str(name)
        if name is None:
            # A file's market borrows an id, which would mislead as its name. Folders know it by that id.
            file = first.demand.source
            key = unused_name(env if isinstance(env, str) else file if callable(env) and file else first.preset, keys)
            keys.append(key)
            market = key if not file or callable(env) else file if len(named) == 1 else f"{file} ({key})"
        for texts in sweeps.crossed(sweeps.values):
            suffix = _suffix({one: texts[one] for one in of_market})
            values = {one: _for_json(sweeps.values[one][text], text) for one, text in texts.items()}
            points.append(Point(key + suffix, market + _suffix(texts), market, texts, values, *built[suffix]))
    return points


def _suffix(texts: _Texts) -> str:
    return "".join(f", {name}={text}" for name, text in texts.items())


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
