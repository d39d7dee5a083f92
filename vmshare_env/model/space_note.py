"""A note on an environment's spaces, of what its observations mean.

A Stable-Baselines3 zip keeps the attributes of its spaces, and nothing else of its environment. Both spaces carry the
note, since most wrappers replace only one. It is plain data, and does not count when spaces are compared.
"""

from typing import Any, TypedDict, TypeVar
from weakref import WeakKeyDictionary

from gymnasium import Space

from vmshare_env.demand.base import Demand
from vmshare_env.model.scenario import Scenario

_Space = TypeVar("_Space", bound=Space[Any])
_DIGESTS: WeakKeyDictionary[Demand, list[str]] = WeakKeyDictionary()


class Note(TypedDict):
    stations: int
    columns: tuple[str, ...]
    actions: str
    vms: int
    max_bid: float
    days: list[str]  # the digests of the recorded days that it plays


def note_for(scenario: Scenario) -> Note:
    demand = scenario.demand
    if demand.recorded_days and demand not in _DIGESTS:
        _DIGESTS[demand] = demand.day_digests()
    return Note(
        stations=scenario.stations,
        columns=scenario.columns,
        actions=scenario.actions.name,
        vms=scenario.vms,
        max_bid=float(scenario.max_bid),
        days=[_DIGESTS[demand][day] for day in demand.days_of(scenario.split)] if demand.recorded_days else [],
    )


def noted(space: _Space, scenario: Scenario) -> _Space:
    """`space`, with the note of `scenario` on it."""
    vars(space)["vmshare"] = note_for(scenario)
    return space


def note_on(holder: Any) -> Note | None:
    """The note on the spaces of an environment or a model."""
    spaces = [getattr(holder, name, None) for name in ("observation_space", "action_space")]
    return next((space.vmshare for space in spaces if hasattr(space, "vmshare")), None)  # type: ignore[union-attr]
