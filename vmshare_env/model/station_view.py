"""The market as one station sees it and acts on it."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from vmshare_env.arrays import Array, Floats, Ints, Moves
from vmshare_env.checks import MAX_FLAT_STATIONS, whole
from vmshare_env.kernel.sampling.random import WAKE_STREAM
from vmshare_env.kernel.state import OBSERVATION_BOUND
from vmshare_env.model.observation import Observation
from vmshare_env.model.scenario import Scenario


class StationView(NamedTuple):
    """The parts of a station's observation, in order. All but the first two have one entry per station."""

    row: Floats  # its own row of the single-agent observation
    is_awake: Array
    is_self: Array
    has_vm: Array  # one that it may send: it has landed, and the budget is not spent
    gain: Floats
    loss: Floats
    has_room: Array  # observed only where there is a capacity, and else all ones

    @classmethod
    def of(cls, observation: Floats, scenario: Scenario) -> "StationView":
        observation = np.asarray(observation, np.float32)
        if observation.shape != (view_size(scenario),):
            raise ValueError(f"a station sees {view_size(scenario)} entries, but got shape {observation.shape}")
        columns = len(scenario.columns)
        row, is_awake, others = np.split(observation, [columns, columns + 1])
        runs = list(others.reshape(-1, scenario.stations))
        if scenario.capacity is None:
            runs.append(np.ones(scenario.stations, np.float32))
        return cls(row, is_awake, *runs)


def view_size(scenario: Scenario) -> int:
    """The length of one station's observation."""
    runs = 4 if scenario.capacity is None else 5
    return len(scenario.columns) + 1 + runs * scenario.stations


def station_spaces(scenario: Scenario) -> tuple[spaces.Box, spaces.Space[Any]]:
    """What one station observes, and what it can do."""
    if scenario.lookahead == 0:
        raise ValueError("stations are shown each other's gains and losses, so lookahead must be at least 1")
    whole("the number of stations, with one agent each,", scenario.stations, 2, MAX_FLAT_STATIONS)
    observation_space = spaces.Box(-OBSERVATION_BOUND, OBSERVATION_BOUND, (view_size(scenario),))
    return observation_space, spaces.Discrete(1 + 2 * scenario.stations)


def wake_order(scenario: Scenario, key: int) -> Ints:
    """The station that is awake at each step of the episode `key`, and in its last observation."""
    rng = np.random.default_rng([int(key), WAKE_STREAM])
    return rng.integers(scenario.stations, size=scenario.steps + 1)


def station_observations(observed: Observation, woken: Ints) -> Floats:
    """Every station's view in each of N markets, laid out as `StationView` reads it: (N, K, `view_size`)."""
    markets, stations, columns = observed.rows.shape
    views = np.empty((markets, stations, view_size(observed.scenario)), np.float32)
    everyone = np.arange(stations)
    network = observed.scenario.network
    shown_to_all = [network.can_send(observed.movable), observed.gains[..., 0], observed.losses[..., 0]]
    if network.capacity is not None:
        shown_to_all.append(network.can_take(observed.held))
    first_shared = columns + 1 + stations
    views[..., :columns] = observed.rows
    views[..., columns] = everyone == np.asarray(woken)[:, None]
    views[..., columns + 1 : first_shared] = everyone == everyone[:, None]
    views[..., first_shared:] = np.concatenate(shown_to_all, axis=1)[:, None]
    return views


def station_masks(observed: Observation, woken: Ints) -> Ints:
    """(N, K, 1 + 2K). All stations may stay, and the one that is awake may make its legal moves."""
    stations = observed.scenario.stations
    moves = _moves_by_station(stations)[woken]
    masks = np.zeros((len(observed), stations, 1 + 2 * stations), np.int8)
    network = observed.scenario.network
    masks[np.arange(len(observed)), woken] = network.is_legal(observed.held[:, None], moves, observed.movable[:, None])
    masks[..., 0] = 1
    return masks


def moves_of(actions: Ints, woken: Ints, stations: int) -> Moves:
    """The moves of the stations `woken`. Action 0 stays, 1 + j sends a VM to station j, and 1 + K + j fetches one."""
    actions = np.asarray(actions)
    if actions.shape != np.shape(woken):
        raise ValueError(f"the stations' actions must have shape {np.shape(woken)}, not {actions.shape}")
    # Seen as unsigned, a negative action is a huge one.
    if actions.dtype.kind not in "iu" or actions.astype(np.uint64).max(initial=0) > 2 * stations:
        raise ValueError(f"a station's action must be an integer from 0 to {2 * stations}, not {actions!r:.80}")
    return _moves_by_station(stations)[woken, actions]


@lru_cache(maxsize=8)
def _moves_by_station(stations: int) -> Moves:
    """`[k, action]` is the move that station k makes."""
    everyone = np.arange(stations)
    moves = np.empty((stations, 1 + 2 * stations, 2), np.int64)
    moves[:] = everyone[:, None, None]
    moves[:, 1 : 1 + stations, 1] = everyone
    moves[:, 1 + stations :, 0] = everyone
    return moves


def action_of(source: int, destination: int, station: int, stations: int) -> int:
    """The action by which `station` makes a move that it takes part in: the inverse of `moves_of`."""
    if source == destination:
        return 0
    return 1 + destination if source == station else 1 + stations + source
