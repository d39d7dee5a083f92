"""The market as one station sees it and acts on it."""

from typing import NamedTuple

import numpy as np

from vmshare_env.arrays import Array, Floats, Ints
from vmshare_env.model.observation import Observation
from vmshare_env.model.scenario import Scenario


class StationView(NamedTuple):
    """The parts of a station's observation, in order. All but the first two have one entry per station."""

    row: Floats  # its own row of the single-agent observation
    is_awake: Array
    is_self: Array
    has_vm: Array
    gain: Floats
    loss: Floats

    @classmethod
    def of(cls, observation: Floats, scenario: Scenario) -> "StationView":
        observation = np.asarray(observation, np.float32)
        if observation.shape != (view_size(scenario),):
            raise ValueError(f"a station sees {view_size(scenario)} entries, but got shape {observation.shape}")
        columns = len(scenario.columns)
        row, is_awake, others = np.split(observation, [columns, columns + 1])
        return cls(row, is_awake, *others.reshape(4, -1))


def view_size(scenario: Scenario) -> int:
    return len(scenario.columns) + 1 + 4 * scenario.stations


def views(seen: Observation, woken: int) -> list[StationView]:
    """Every station's view of one observation."""
    has_vm = seen.scenario.network.can_send(seen.held)
    gain = seen.gains[:, 0]
    loss = seen.losses[:, 0]
    stations = np.arange(seen.scenario.stations)
    return [StationView(seen.rows[k], np.array([k == woken]), stations == k, has_vm, gain, loss) for k in stations]


def station_masks(seen: Observation, woken: int) -> Ints:
    """A row for each station. All may stay, and the one that is awake may make its legal moves."""
    stations = seen.scenario.stations
    moves = np.array([move_of(action, woken, stations) for action in range(1 + 2 * stations)])
    masks = np.zeros((stations, len(moves)), np.int8)
    masks[woken] = seen.scenario.network.is_legal(seen.held, moves)
    masks[:, 0] = 1
    return masks


def move_of(action: int, station: int, stations: int) -> tuple[int, int]:
    """Action 0 stays, 1 + j sends a VM to station j, and 1 + K + j fetches one from it."""
    if action == 0:
        return station, station
    if action <= stations:
        return station, action - 1
    return action - 1 - stations, station


def action_of(source: int, destination: int, station: int, stations: int) -> int:
    if source == destination:
        return 0
    return 1 + destination if source == station else 1 + stations + source
