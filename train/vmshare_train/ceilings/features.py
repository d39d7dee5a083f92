"""Whole books as arrays: those of an episode's steps, and redraws of them."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from vmshare_env import Episode, Scenario
from vmshare_env.arrays import Array, Curves, Floats
from vmshare_env.demand.snapshots import Snapshots

_BID_LEVELS = 8
_AGES = 10
_FADING = (2, 8, 32)  # steps, over which the end of an episode comes into view


class Books(NamedTuple):
    """Several moments of a market. Nothing in one tells of a later step."""

    curves: Curves  # (moments, K, width)
    features: Floats  # (moments, K, features), which begin with the margins of the width − 1 VMs


# G: each station's revenue with v VMs now, plus what holding them is worth later. It has the shape of the curves.
ValueFunction: TypeAlias = Callable[[Books], Curves]


class Reader:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.width = int(scenario.network.most_held(scenario.vms).max()) + 1
        # One step's split says nothing of the next, so the features show the book unsplit.
        self._unsplit = scenario.replace(auction="opa") if scenario.auction_traits.is_redrawn else None

    def snapshots(self, episode: Episode) -> Snapshots:
        return self.scenario.demand.snapshots(episode.users, episode.key, self.scenario.horizon)

    def books(self, episode: Episode) -> Books:
        """At each step."""
        return self._read(episode, self.snapshots(episode))

    def redrawn(self, episode: Episode, now: Snapshots, rng: np.random.Generator) -> Books:
        """For each moment, a new draw of the step after it: its users, and PUFF's split."""
        later = self.scenario.demand.redraw(now, rng)
        return self._read(replace(episode, users=later.as_table(), key=int(rng.integers(2**63))), later)

    def _read(self, episode: Episode, snapshots: Snapshots) -> Books:
        count = len(snapshots.steps)
        curves = lasting = episode.block(0, count, self.width)
        if self._unsplit:
            lasting = replace(episode, scenario=self._unsplit).block(0, count, self.width)
        margins = np.diff(lasting) / self.scenario.bid_scale
        parts = [margins, *self._demand(snapshots), self._times[snapshots.steps]]
        return Books(curves, np.concatenate(parts, axis=2, dtype=np.float32))

    def _demand(self, snapshots: Snapshots) -> list[Floats]:
        """The VMs and the users above each level of bid, and where age matters the money on offer by age."""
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
        """For each step and station: the time left, the clock as the station's own inputs, and which station it is."""
        scenario = self.scenario
        step = np.arange(scenario.horizon)
        left = scenario.horizon - 1 - step
        shared = [left / scenario.horizon, np.exp(-step / _FADING[1]), *(np.exp(-left / steps) for steps in _FADING)]
        parts = [np.repeat(np.stack(shared, 1)[:, None], scenario.stations, 1)]
        own = [np.ones(len(step))]
        if period := scenario.demand.period:
            own += [np.sin(2 * np.pi * step / period), np.cos(2 * np.pi * step / period)]
        parts += [values[:, None, None] * np.eye(scenario.stations) for values in own]
        return np.concatenate(parts, axis=2, dtype=np.float32)
