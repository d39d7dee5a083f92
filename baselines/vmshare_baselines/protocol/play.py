"""Play an agent on a batch of episodes."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from vmshare_env.arrays import Array
from vmshare_env.engine.markets import Markets
from vmshare_env.model.scenario import Scenario

# (observations, masks, state, episode_start) -> (actions, state)
Act = Callable[[Array, Callable[[], Array], Any, Array], tuple[Any, Any]]


@dataclass
class Record:
    """Totals of each episode, and means over the episodes."""

    revenue: Array  # (episodes,)
    cost: Array
    migrations: Array
    revenue_by_step: Array  # (horizon,)
    held_by_station: Array  # (K,)
    seconds: float = 0.0  # spent on decisions

    @classmethod
    def empty(cls, scenario: Scenario, episodes: int) -> "Record":
        revenue, cost, migrations = np.zeros((3, episodes))
        return cls(revenue, cost, migrations, np.zeros(scenario.horizon), np.zeros(scenario.stations))

    @property
    def returns(self) -> Array:
        return self.revenue - self.cost

    def add(self, episodes: slice, step: int, revenue: Array, cost: Array, moved: Array, placement: Array) -> None:
        self.revenue[episodes] += revenue
        self.cost[episodes] += cost
        self.migrations[episodes] += moved
        self.revenue_by_step[step] += revenue.sum() / len(self.revenue)
        self.held_by_station += placement.sum(0) / (len(self.revenue) * len(self.revenue_by_step))


def play(scenario: Scenario, act: Act, first_seed: int, episodes: int, widest: int = 256) -> Record:
    """Episode i is the one that `env.reset(seed=first_seed + i)` starts. At most `widest` run at once."""
    record = Record.empty(scenario, episodes)
    # Batches are as wide as memory comfortably allows.
    size = scenario.demand.expected_users(scenario.horizon) + scenario.actions.mask_size + scenario.horizon
    width = int(np.clip(2**23 // size, 1, widest))
    for first in range(0, episodes, width):
        markets = Markets(scenario, min(width, episodes - first))
        markets.reset(first_seed + first)
        batch, memory, state = slice(first, first + markets.count), None, markets.state
        durations = np.empty(scenario.horizon)
        for step in range(scenario.horizon):
            observations, starts = markets.observations(), np.full(markets.count, step == 0)
            began = time.perf_counter()
            actions, memory = act(observations, markets.masks, memory, starts)
            durations[step] = time.perf_counter() - began
            markets.step(scenario.actions.decode(actions, markets.count))
            record.add(batch, step, state.money[1], state.money[2], state.moved, state.placement)
        # By the median, so that compiling at the first call does not count.
        record.seconds += float(np.median(durations)) * scenario.horizon
    return record
