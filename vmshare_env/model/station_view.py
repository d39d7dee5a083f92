"""The market as one station sees it and acts on it."""

from typing import NamedTuple

import numpy as np

from vmshare_env.arrays import Array
from vmshare_env.kernel.state import GAINS, HELD
from vmshare_env.model.scenario import Scenario


class StationView(NamedTuple):
    """The parts of a station's observation, in order. All but the first two have one entry per station."""

    row: Array  # its own row of the single-agent observation
    is_awake: Array
    is_self: Array
    has_vm: Array
    gain: Array
    loss: Array

    @classmethod
    def of(cls, observation: Array, scenario: Scenario) -> "StationView":
        observation = np.asarray(observation, np.float32)
        if observation.shape != (view_size(scenario),):
            raise ValueError(f"a station sees {view_size(scenario)} entries, but got shape {observation.shape}")
        row, is_awake, others = np.split(observation, len(scenario.columns) + np.arange(2))
        return cls(row, is_awake, *others.reshape(4, -1))

    def mask(self) -> Array:
        """Action 0 stays, 1 + j sends a VM to station j, and 1 + K + j fetches one from it."""
        others = (self.is_self == 0) & (self.is_awake > 0)
        return np.concatenate([[True], others & (self.row[HELD] > 0), others & (self.has_vm > 0)]).astype(np.int8)


def view_size(scenario: Scenario) -> int:
    return len(scenario.columns) + 1 + 4 * scenario.stations


def views(rows: Array, woken: int, lookahead: int) -> list[StationView]:
    shared = rows[:, HELD] > 0, rows[:, GAINS], rows[:, GAINS + lookahead]
    return [StationView(row, np.array([k == woken]), np.arange(len(rows)) == k, *shared) for k, row in enumerate(rows)]


def move_of(action: int, station: int, stations: int) -> tuple[int, int]:
    if action == 0:
        return station, station
    return (station, action - 1) if action <= stations else (action - 1 - stations, station)


def action_of(source: int, destination: int, station: int, stations: int) -> int:
    if source == destination:
        return 0
    return 1 + destination if source == station else 1 + stations + source
