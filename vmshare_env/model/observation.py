"""The observation, read by name, and as one station sees it."""

import math
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from vmshare_env.arrays import Array, Floats, Ints, Moves, Placements
from vmshare_env.auctions import vms_sold
from vmshare_env.checks import MAX_FLAT_STATIONS, whole
from vmshare_env.kernel import rules
from vmshare_env.kernel.draws import WAKE_STREAM
from vmshare_env.kernel.state import FOREVER, OBSERVATION_BOUND
from vmshare_env.model.scenario import Scenario


class Observation:
    """One observation, or a batch of any shape, by name: `Observation(env, observation).gains[..., 0]`.

    Each attribute has the batch's axes, then one entry per station. Money is in units of `scenario.max_bid`.
    With `lending_cost`, gains and losses are those of the traded curves.

    Args:
        scenario: a `Scenario`, or an environment or its id.
        observation: as the environment hands it out, before any wrapper changes it.
    """

    def __init__(self, scenario: Any, observation: ArrayLike) -> None:
        self.scenario = Scenario.of(scenario)
        flat = np.asarray(observation, np.float32)
        shape = self.scenario.stations, len(self.scenario.columns)
        if flat.shape[-1:] != (math.prod(shape),):
            raise ValueError(f"an observation has {math.prod(shape)} entries, but got shape {flat.shape}")
        self.rows: Floats = flat.reshape(*flat.shape[:-1], *shape)

    def __len__(self) -> int:
        """The size of the batch."""
        if self.rows.ndim == 2:
            raise TypeError("a single observation has no length")
        return len(self.rows)

    def column(self, name: str) -> Floats:
        """One column of every station's row.

        Args:
            name: one of `scenario.columns`.

        Returns:
            The batch's axes, then one entry per station.
        """
        return self.rows[..., self.scenario.columns.index(name)]

    @cached_property
    def held(self) -> Placements:
        """The VMs that each station holds, with those on their way to it."""
        return self.column("held").astype(np.int64)

    @property
    def requested(self) -> Floats:
        """The VMs that its users ask for."""
        return self.column("requested")

    @property
    def revenue(self) -> Floats:
        """What its auction earns with the VMs that have landed, after any loans."""
        return self.column("revenue")

    @property
    def price(self) -> Floats:
        """The revenue per VM sold, or 0 if none is."""
        return self.column("price")

    @property
    def sold(self) -> Ints:
        """The VMs that its auction sells at a price above 0."""
        return vms_sold(self.revenue, self.price)

    @property
    def gains(self) -> Floats:
        """`[..., k, m]` is what station k would gain from one more VM, after m more. Of length `lookahead`."""
        return self._run("gain_1", self.scenario.lookahead)

    @property
    def losses(self) -> Floats:
        """`[..., k, m]` is what station k would lose with one VM fewer, after m fewer. Of length `lookahead`."""
        return self._run("loss_1", self.scenario.lookahead)

    @property
    def room(self) -> Ints:
        """The VMs that it could still take. Without a `capacity`, the rest of the pool."""
        if "room" in self.scenario.columns:
            return self.column("room").astype(np.int64)
        return self.scenario.vms - self.held

    @property
    def moves_left(self) -> Ints:
        """The market's moves before its next auction, this one included: `moves_per_auction` just after one."""
        if "moves_left" in self.scenario.columns:
            return self.column("moves_left")[..., 0].astype(np.int64)
        return np.ones(self.rows.shape[:-2], np.int64)

    @property
    def incoming(self) -> Ints:
        """The VMs on their way to each station, of shape (..., K). They count in `held`, but in no auction."""
        if self.scenario.migration_time:
            return self.column("incoming").astype(np.int64)
        return np.zeros_like(self.held)

    @property
    def budget_left(self) -> Ints:
        """The moves that the market may still make, of shape (...). Without a budget, more than it ever could."""
        if self.scenario.move_budget is None:
            return np.full(self.rows.shape[:-2], FOREVER)
        return self.column("budget_left")[..., 0].astype(np.int64)

    @property
    def time_left(self) -> Ints:
        """The auctions until the horizon, the coming one included, of shape (...). Only a `move_budget` shows it."""
        if self.scenario.move_budget is None:
            raise AttributeError("time_left is observed only in a market with a move_budget")
        return self.column("time_left")[..., 0].astype(np.int64)

    @property
    def borrowed(self) -> Ints:
        """Each station's net loan at the coming auction if no VM moves, of shape (..., K). A lender's is negative."""
        if self.scenario.lending_cost is None:
            return np.zeros_like(self.held)
        return self.column("borrowed").astype(np.int64)

    @cached_property
    def movable(self) -> Placements:
        """The VMs that each station could send, of shape (..., K): those that have landed, within the budget."""
        if not self.scenario.migration_time and self.scenario.move_budget is None:
            return self.held
        return rules.movable(self.held, self.incoming, self.budget_left[..., None])

    @property
    def clock(self) -> Floats:
        """The sine and cosine of the demand's phase, one pair for all stations. Both are 0 if it has no period."""
        return self._run("clock_sin", 2)[..., 0, :]

    @cached_property
    def step_of_period(self) -> Ints:
        """The clock as a step, from 0 to the demand's period less 1."""
        period = self.scenario.demand.period or 1
        clock = self.clock
        turns = np.arctan2(clock[..., 0], clock[..., 1], dtype=np.float64) / (2 * math.pi)
        return np.rint(turns * period).astype(np.int64) % period

    def _run(self, first: str, length: int) -> Floats:
        start = self.scenario.columns.index(first) if length else 0
        return self.rows[..., start : start + length]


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
    if scenario.lending_cost is not None:
        raise ValueError("loans are made by one operator, so stations cannot be agents with a lending_cost: use None")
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
