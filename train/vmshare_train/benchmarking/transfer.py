"""The markets that `transfer_from` names: learners train on them, and then play a benchmark's own."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import gymnasium as gym

from vmshare_baselines.protocol.seeds import Purpose
from vmshare_env.checks import known
from vmshare_env.model.given_env import plain_scenario
from vmshare_env.model.mix import scenarios_of
from vmshare_env.model.probe import behaviour_digest
from vmshare_env.model.scenario import Scenario
from vmshare_train.adapters.loading import load_name
from vmshare_train.benchmarking.fingerprint import fingerprint
from vmshare_train.io.scenario_record import describe


class Origins(NamedTuple):
    """Markets of one shape.

    Attributes:
        scenarios: the markets.
        name: the benchmark's name for it, if there is just one and it is among the benchmark's own.
    """

    scenarios: tuple[Scenario, ...]
    name: str | None

    @classmethod
    def of(cls, given: Any, own: Mapping[str, Scenario]) -> "Origins":
        """Interpret `transfer_from`, for a benchmark whose scenarios are `own`."""
        entries = _entries(given, own)
        try:
            scenarios = scenarios_of([_scenario(entry, own) for entry in entries])
        except ValueError as error:
            raise ValueError(f"transfer_from (--transfer-from): {error}") from None
        is_own = len(entries) == 1 and isinstance(entries[0], str) and entries[0] in own
        return cls(scenarios, entries[0] if is_own else None)

    @property
    def label(self) -> str:
        """What a benchmark's folder knows them by."""
        if self.name is not None:
            return self.name
        identities = [(identity(identifying_record(one)), behaviour_digest(one)) for one in self.scenarios]
        return f"{len(self.scenarios)} scenario(s) with the hash {fingerprint(identities)}"

    def have_shape_of(self, scenario: Scenario) -> bool:
        first = self.scenarios[0]
        has_spaces = first.stations == scenario.stations and first.actions.name == scenario.actions.name
        return has_spaces and first.columns == scenario.columns


def identifying_record(scenario: Scenario) -> dict[str, Any]:
    """A scenario's description, with a hash of any Python code in its settings."""
    description = describe(scenario)
    try:
        json.dumps(scenario.json_settings())
    except (ValueError, TypeError):  # a setting is Python code
        description["code"] = fingerprint(sorted(scenario.settings.items()))
    return description


def identity(record: Mapping[str, Any]) -> tuple[Any, ...]:
    """What identifies a scenario: only what the user gave, as the rest of its record may be reworded."""
    return record["id"], record["settings"], record.get("code")


def as_stored(scenario: Scenario, record: Mapping[str, Any] | None) -> Scenario:
    """The scenario, unless `record` is of the same file from a release in which test days set its units."""
    if record and (demand := scenario.demand.as_released()) is not scenario.demand:
        released = scenario.replace(demand=demand)
        if identity(identifying_record(Purpose.TEST.scenario(released))) == identity(record):
            return released
    return scenario


def _entries(given: Any, own: Mapping[str, Scenario]) -> list[Any]:
    """Each name, id, environment or scenario that `given` holds."""
    if isinstance(given, str) and given not in own and ".py:" in given:
        given = load_name(given)
    if isinstance(given, Mapping):
        given = list(given.values())
    if isinstance(given, list | tuple):
        return [entry for part in given for entry in _entries(part, own)]
    return list(getattr(given, "scenarios", [given]))  # a `MixedMarkets` holds several


def _scenario(entry: Any, own: Mapping[str, Scenario]) -> Scenario:
    if isinstance(entry, str) and entry in own:
        return own[entry]
    if isinstance(entry, str) and ":" not in entry and entry not in gym.registry:
        known("scenario to transfer from", [entry], own)
    return plain_scenario(entry)
