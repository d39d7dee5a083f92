"""The observation, read by name."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from vmshare_env.arrays import Floats, Ints, Placements
from vmshare_env.auctions import vms_sold
from vmshare_env.kernel import legality
from vmshare_env.kernel.state import FOREVER
from vmshare_env.model.scenario import Scenario


class Observation:
    """One observation, or a batch of any shape, by name: `Observation(env, observation).gains[..., 0]`.

    Each attribute has the batch's axes, then one entry per station. Money is in units of `scenario.max_bid`.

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
        """What its auction earns with the VMs that have landed."""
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

    @cached_property
    def movable(self) -> Placements:
        """The VMs that each station could send, of shape (..., K): those that have landed, within the budget."""
        if not self.scenario.migration_time and self.scenario.move_budget is None:
            return self.held
        return legality.movable(self.held, self.incoming, self.budget_left[..., None])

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
