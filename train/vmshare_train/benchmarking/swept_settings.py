"""The settings at each point of a sweep that is asked for in Python."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from vmshare_env import Demand, Scenario
from vmshare_train.benchmarking.sweeps import READ, Point, SweptSetting, check_sweeps, names_in, reader_option


def sweeps_from(sweep: Any, settings: Mapping[str, Any]) -> list[SweptSetting]:
    """The argument `sweep` of `benchmark`, checked against its fixed `settings`."""
    if not isinstance(sweep, Mapping | None):
        raise ValueError(f'sweep must give values by setting, such as {{"vms": [10, 20]}}, not {sweep!r:.80}')
    sweeps = [SweptSetting.of(name, values) for name, values in (sweep or {}).items()]
    reader = _reader(settings)
    fixed_options = [READ + option for option in getattr(reader, "keywords", ())]
    check_sweeps(sweeps, [*names_in(settings), *fixed_options], _options(reader))
    return sweeps


def settings_at(point: Point, env: Any, fixed: Mapping[str, Any]) -> dict[str, Any]:
    """The `fixed` settings with those of the point. A part, such as `demand.stay`, leaves the other parts alone."""
    settings = dict(fixed)
    reader = _reader(fixed)
    options = {}
    parts = {}
    for name, value in point.values.items():
        if option := reader_option(name, _options(reader)):
            options[option] = value
        elif "." in name:
            parts[name] = value
        else:
            settings[name] = value
    if reader and point.values:
        settings["demand"] = reader(**options)
    for name, value in parts.items():
        outer, _, inner = name.partition(".")
        whole = settings[outer] if outer in settings else Scenario.of(env).settings.get(outer)
        if not isinstance(whole, Mapping | None):
            raise ValueError(
                f"{name} cannot be swept, since {outer} is not given as a dict. "
                "To sweep a reader's option, give demand=partial(read_traffic, FILE), and name the option alone"
            )
        settings[outer] = {**(whole or {}), inner: value}
    return settings


def _reader(settings: Mapping[str, Any]) -> Callable[..., Demand] | None:
    """The function that gives the demand at each point, if one stands in the demand's place."""
    demand = settings.get("demand")
    return demand if callable(demand) and not isinstance(demand, Demand) else None


def _options(reader: Callable[..., Demand] | None) -> list[str]:
    return list(inspect.signature(reader).parameters) if reader else []
