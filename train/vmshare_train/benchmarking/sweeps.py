"""Sweeps: the settings that a benchmark varies, and the points at which it runs each market."""

import itertools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vmshare_env.checks import known
from vmshare_env.model.presets import DEFAULTS
from vmshare_train.evaluation.result_types import Sweep, SweptValue
from vmshare_train.io.sharing import shareable

READ = "read."  # marks a reader's option, where a setting has the same name
_MOST_SWEEPS = 2


@dataclass(frozen=True)
class SweptSetting:
    """A setting or a reader's option, with its values by the text that stands for each in names."""

    name: str
    values: Mapping[str, SweptValue]

    @classmethod
    def of(cls, name: Any, given: Any) -> "SweptSetting":
        if not isinstance(name, str) or isinstance(given, str | bytes | Mapping) or not isinstance(given, Iterable):
            raise ValueError(f"the sweep of {name!r} takes a name and a list of values, not {given!r:.80}")
        values = [value.item() if isinstance(value, np.generic) else value for value in given]
        if not values:
            raise ValueError(f"the sweep of {name} has no values")
        for value in values:
            if not isinstance(value, int | float | str | None):
                raise ValueError(
                    f"the sweep of {name} takes numbers, names or None, not {value!r:.80}: "
                    "for other values, give envs a scenario for each"
                )
        return cls.named(name, {str(value): value for value in values})

    @classmethod
    def named(cls, name: str, values: Mapping[str, SweptValue]) -> "SweptSetting":
        """With these texts for its values. That of a path names no folder, since reports show it."""
        return cls(name, dict(zip(shareable(list(values), arguments=True), values.values(), strict=True)))

    def record(self) -> Sweep:
        return {"setting": self.name, "values": list(self.values)}


@dataclass(frozen=True)
class Point:
    """One market at one value of each swept setting. With no sweep, it is just the market."""

    texts: Mapping[str, str]  # by the setting's name
    values: Mapping[str, SweptValue]
    market: str = ""

    @property
    def name(self) -> str:
        return ", ".join([self.market, *(f"{setting}={text}" for setting, text in self.texts.items())])

    def json_values(self) -> dict[str, SweptValue]:
        """The values, but the text of any that JSON cannot hold, such as infinity or a list."""
        return {name: value if _is_plain(value) else self.texts[name] for name, value in self.values.items()}


def points_of(sweeps: Sequence[SweptSetting]) -> list[Point]:
    """Every combination of the sweeps' values. The first sweep varies fastest, so its points are consecutive."""
    points = []
    for combination in itertools.product(*(sweep.values for sweep in reversed(sweeps))):
        texts = {sweep.name: text for sweep, text in zip(sweeps, reversed(combination), strict=True)}
        values = {sweep.name: sweep.values[texts[sweep.name]] for sweep in sweeps}
        points.append(Point(texts, values))
    return points


def reader_option(name: str, options: Collection[str]) -> str | None:
    """The option that a swept name stands for, among a reader's `options`, or None if it is a setting."""
    if not name.startswith(READ) and (not options or name.partition(".")[0] in DEFAULTS):
        return None
    option = name.removeprefix(READ)
    is_either = option == name
    what = "setting or reader's option" if is_either else "reader's option"
    known(f"{what} to sweep", [option.partition(".")[0]], [*options, *DEFAULTS] if is_either else options)
    return option


def check_sweeps(sweeps: Sequence[SweptSetting], fixed: Collection[str], options: Collection[str]) -> None:
    """Refuse a third sweep, and a setting that is swept twice or also fixed.

    Args:
        sweeps: the swept settings.
        fixed: the names of the fixed settings, such as "vms", "demand.stay" or "read.minutes".
        options: those of the demand's reader, or none if there is no reader.
    """
    if len(sweeps) > _MOST_SWEEPS:
        first, second, third, *_ = (sweep.name for sweep in sweeps)
        raise ValueError(f"{third} is a third sweep, but only two can cross: {first} and {second}")
    swept: list[str] = []
    for sweep in sweeps:
        if sweep.name.startswith(READ) and not options:
            raise ValueError(
                f"the sweep of {sweep.name} needs a reader: give a file, or in Python "
                "demand=partial(read_traffic, FILE)"
            )
        option = reader_option(sweep.name, options)
        name = sweep.name if option is None else READ + option
        if name in swept:
            raise ValueError(f"{sweep.name} is swept twice")
        if name in fixed:
            raise ValueError(f"{sweep.name} is given twice: it is both fixed and swept")
        swept.append(name)


def names_in(settings: Mapping[str, Any]) -> list[str]:
    """The names of the settings, and of their parts, such as "demand.stay"."""
    parts = [f"{name}.{part}" for name, value in settings.items() if isinstance(value, Mapping) for part in value]
    return [*settings, *parts]


def _is_plain(value: Any) -> bool:
    return math.isfinite(value) if isinstance(value, float) else isinstance(value, int | str | None)
