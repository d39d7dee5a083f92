"""The course of an episode, sampled so that its size is bounded on any market."""

import math
from typing import NamedTuple

import numpy as np

from vmshare_env import Scenario
from vmshare_env.arrays import Floats, Ints
from vmshare_env.engine.markets import Markets

_MOST_AUCTIONS = 100
_MOST_STATIONS = 64


def sampled_auctions(scenario: Scenario) -> list[int]:
    """The auctions that a timeline keeps, counted from 1. They are evenly spaced, and end with the last."""
    stride = _stride(scenario)
    return [*range(stride, scenario.horizon, stride), scenario.horizon]


def sampled_stations(scenario: Scenario) -> Ints:
    """The stations that a timeline keeps: all, or evenly spaced ones of a large market."""
    count = min(scenario.stations, _MOST_STATIONS)
    return np.arange(count) * scenario.stations // count


def _stride(scenario: Scenario) -> int:
    return math.ceil(scenario.horizon / _MOST_AUCTIONS)


class Timeline(NamedTuple):
    """An agent's play, at the sampled auctions and stations."""

    returns: Floats  # (auctions,): the return so far, as a mean over the episodes
    held: Ints  # (auctions, stations): the placement in the first episode, since a mean would hide the moves

    @classmethod
    def empty(cls, scenario: Scenario) -> "Timeline":
        auctions = len(sampled_auctions(scenario))
        return cls(np.zeros(auctions), np.zeros((auctions, len(sampled_stations(scenario))), np.int64))

    def add(self, markets: Markets, auction: int, first_episode: int, episodes: int) -> None:
        """Count the auction that `markets` have just run. They play from `first_episode` on, of `episodes` in all."""
        scenario = markets.scenario
        stride = _stride(scenario)
        if auction % stride and auction != scenario.horizon:
            return
        row = (auction - 1) // stride
        self.returns[row] += markets.returns().sum() / episodes
        if first_episode == 0:
            self.held[row] = markets.state.placement[0, sampled_stations(scenario)]
