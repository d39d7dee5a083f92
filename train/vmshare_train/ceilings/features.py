"""The inputs of the value function: the states of a market, encoded as revenue curves and features."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from vmshare_env import Episode, Scenario
from vmshare_env.arrays import Array, Curves, Floats
from vmshare_env.demand.snapshots import Snapshots
from vmshare_train.ceilings.greedy import MoveRules

_BID_LEVELS = 8
_AGES = 10
_TIME_SCALES = (2, 8, 32)  # in steps, of the features that decay with the distance from an episode's ends


class MarketStates(NamedTuple):
    """A batch of states of a market, each at one step. None holds information about a later step."""

    curves: Curves  # (states, K, width): each station's revenue with 0 to width − 1 VMs
    features: Floats  # (states, K, features): the first width − 1 are the marginal revenues of the VMs


# Gives each station's revenue with v VMs now, plus the future value of holding them, in the shape of the curves.
ValueFunction: TypeAlias = Callable[[MarketStates], Curves]


class StateEncoder:
    """Encodes the steps of a scenario's episodes, and samples of their next steps, as `MarketStates`."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.rules = MoveRules.of(scenario)
        self.width = int(self.rules.most.max()) + 1
        # PUFF's random split of the bidders says nothing of the next step, so the features use OPA's curves.
        self._unsplit = scenario.replace(auction="opa") if scenario.auction_traits.is_redrawn else None

    def snapshots(self, episode: Episode) -> Snapshots:
        """The users who are present at each step of the episode."""
        return self.scenario.demand.snapshots(episode.users, episode.key, self.scenario.horizon)

    def states(self, episode: Episode) -> MarketStates:
        """The state at each step of the episode."""
        return self._encode(episode, self.snapshots(episode))

    def redrawn(self, episode: Episode, now: Snapshots, rng: np.random.Generator) -> MarketStates:
        """For each snapshot, a new sample of the next step's state: its users, and PUFF's split."""
        later = self.scenario.demand.redraw(now, rng)
        return self._encode(replace(episode, users=later.as_table(), key=int(rng.integers(2**63))), later)

    def _encode(self, episode: Episode, snapshots: Snapshots) -> MarketStates:
        count = len(snapshots.steps)
        curves = lasting = episode.block(0, count, self.width)
        if self._unsplit:
            lasting = replace(episode, scenario=self._unsplit).block(0, count, self.width)
        margins = np.diff(lasting) / self.scenario.bid_scale
        parts = [margins, *self._demand(snapshots), self._times[snapshots.steps]]
        return MarketStates(curves, np.concatenate(parts, axis=2, dtype=np.float32))

    def _demand(self, snapshots: Snapshots) -> list[Floats]:
        """Histograms of demand: VMs and users above each level of bid, and where age matters the money bid by age."""
        scenario = self.scenario
        shape = len(snapshots.steps), scenario.stations
        book = snapshots.snapshot * scenario.stations + snapshots.station
        bid = snapshots.bid / scenario.bid_scale

        def totals(group: Floats, groups: int, weights: Array | None) -> Floats:
            cell = book * groups + np.minimum(group, groups - 1).astype(np.int64)
            return np.bincount(cell, weights, shape[0] * shape[1] * groups).reshape(*shape, groups).astype(np.float32)

        above = np.tri(_BID_LEVELS, dtype=np.float32)
        by_level = [totals(bid * _BID_LEVELS, _BID_LEVELS, weights) for weights in (snapshots.vms, None)]
        parts: list[Floats] = [(part.reshape(-1, _BID_LEVELS) @ above).reshape(part.shape) for part in by_level]
        if longest := scenario.demand.longest_stay:
            parts.append(totals(snapshots.age * _AGES / longest, _AGES, snapshots.vms * bid))
        return [np.log1p(part) / 2 for part in parts]

    @cached_property
    def _times(self) -> Floats:
        """Features by step and station: the time left, the station's one-hot code, and that code times the phase."""
        scenario = self.scenario
        step = np.arange(scenario.horizon)
        left = scenario.horizon - 1 - step
        shared = [left / scenario.horizon, np.exp(-step / _TIME_SCALES[1])]
        shared += [np.exp(-left / steps) for steps in _TIME_SCALES]
        parts = [np.repeat(np.stack(shared, 1)[:, None], scenario.stations, 1)]
        own = [np.ones(len(step))]
        if period := scenario.demand.period:
            own += [np.sin(2 * np.pi * step / period), np.cos(2 * np.pi * step / period)]
        parts += [values[:, None, None] * np.eye(scenario.stations) for values in own]
        return np.concatenate(parts, axis=2, dtype=np.float32)
