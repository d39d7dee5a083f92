"""The one loop that plays episodes, and the totals that it leaves."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np

from vmshare_baselines.protocol.service import MoveLog, Service
from vmshare_baselines.protocol.timeline import Timeline
from vmshare_env import Scenario
from vmshare_env.arrays import Array, Bools, Floats, Masks, Observations
from vmshare_env.engine.markets import Markets
from vmshare_env.kernel.accounting import net_revenue

Memory: TypeAlias = tuple[Array, ...] | None  # what an agent keeps between steps
# (observations, masks, state, episode_start) -> (actions, state)
Act: TypeAlias = Callable[[Any, Callable[[], Masks], Any, Bools], tuple[Any, Any]]

_MOST_CELLS = 2**23  # of users, masks and steps in one batch
MAX_BATCH = 256


class EnvBatch(Protocol):
    """A batch of episodes in play: bare markets, or environments under an agent's wrappers."""

    count: int
    markets: list[Markets]

    def reset(self, first_seed: int) -> Any:
        """Start the episodes of `first_seed`, `first_seed + 1`, …, and return the observations."""

    def step(self, actions: Any) -> tuple[Any, bool]:
        """Return the observations, and whether the episodes have ended."""

    def masks(self) -> Masks: ...


@dataclass
class EpisodeTotals:
    """Totals of each episode, and means over the episodes."""

    revenue: Floats  # (episodes,)
    cost: Floats
    migrations: Floats
    revenue_by_step: Floats  # (horizon,): one entry for each auction
    held_by_station: Floats  # (K,)
    seconds: float = 0.0  # spent on decisions
    log: MoveLog | None = None  # None in totals that were loaded from a file
    tallied: Service | None = None
    timeline: Timeline | None = None  # None in totals that were stored without one

    @classmethod
    def empty(cls, scenario: Scenario, episodes: int, first_seed: int = 0) -> "EpisodeTotals":
        revenue, cost, migrations = np.zeros((3, episodes))
        log = MoveLog(scenario, first_seed, episodes)
        by_step = np.zeros(scenario.horizon)
        by_station = np.zeros(scenario.stations)
        return cls(revenue, cost, migrations, by_step, by_station, log=log, timeline=Timeline.empty(scenario))

    @property
    def returns(self) -> Floats:
        return net_revenue(self.revenue, self.cost)

    @property
    def service(self) -> Service | None:
        """What the users got, computed when first asked for. None if stored totals lack it."""
        if self.tallied is None and self.log:
            self.tallied = self.log.service(batch_width(self.log.scenario, MAX_BATCH))
        return self.tallied

    def add(self, markets: Markets, first_episode: int) -> None:
        """Count the step that `markets` have just taken."""
        assert self.log
        assert self.timeline
        scenario = markets.scenario
        state = markets.state
        batch = slice(first_episode, first_episode + markets.count)
        episodes = len(self.revenue)
        auctions = state.steps.item(0)
        steps = markets.steps_taken().item(0) if scenario.moves_per_auction > 1 else auctions
        self.log.add(markets, steps - 1, batch)
        self.held_by_station += state.placement.sum(0) / (episodes * scenario.steps)
        if steps % scenario.moves_per_auction == 0:
            self.revenue_by_step[auctions - 1] += markets.revenues.sum() / episodes
            self.timeline.add(markets, auctions, first_episode, episodes)
        if steps == scenario.steps:
            self.revenue[batch] = state.money["total_revenue"]
            self.cost[batch] = state.money["total_cost"]
            self.migrations[batch] = self.log.moved[:, batch].sum(0)


class MarketBatch:
    """Markets without wrappers. They fill any `totals`, from its episode `first_episode` on."""

    def __init__(
        self, scenario: Scenario, count: int, totals: EpisodeTotals | None = None, first_episode: int = 0
    ) -> None:
        self.count = count
        self._markets = Markets(scenario, count)
        self.markets = [self._markets]
        self._totals = totals
        self._first_episode = first_episode

    def reset(self, first_seed: int) -> Observations:
        self._markets.reset(first_seed)
        return self._markets.observations()

    def step(self, actions: Any) -> tuple[Observations, bool]:
        markets = self._markets
        ended = markets.step(markets.scenario.actions.decode(actions, self.count))
        if self._totals:
            self._totals.add(markets, self._first_episode)
        return markets.observations(), ended > 0

    def masks(self) -> Masks:
        return self._markets.masks()


def rollout(batch: EnvBatch, act: Act, first_seed: int) -> Iterator[float]:
    """Play the batch's episodes. After the reset and after each step, yield the seconds spent deciding."""
    observations = batch.reset(first_seed)
    yield 0.0
    state = None
    starts = np.ones(batch.count, bool)
    ended = False
    while not ended:
        began = time.perf_counter()
        actions, state = act(observations, batch.masks, state, starts)
        seconds = time.perf_counter() - began
        observations, ended = batch.step(actions)
        starts = np.zeros(batch.count, bool)
        yield seconds


def batch_width(scenario: Scenario, widest: int) -> int:
    """How many markets, up to `widest`, fit in one batch."""
    cells = scenario.demand.expected_users(scenario.horizon) + scenario.actions.mask_size + scenario.horizon
    return int(np.clip(_MOST_CELLS // cells, 1, widest))


def play(
    scenario: Scenario,
    act: Act,
    first_seed: int,
    episodes: int,
    widest: int = MAX_BATCH,
    make_batch: Callable[[Scenario, int, EpisodeTotals, int], EnvBatch] = MarketBatch,
) -> EpisodeTotals:
    """Episode i is the one that `env.reset(seed=first_seed + i)` starts. At most `widest` run at once."""
    totals = EpisodeTotals.empty(scenario, episodes, first_seed)
    width = batch_width(scenario, widest)
    for first in range(0, episodes, width):
        batch = make_batch(scenario, min(width, episodes - first), totals, first)
        _, *durations = rollout(batch, act, first_seed + first)
        # By the median, so that compiling at the first call does not count.
        totals.seconds += float(np.median(durations)) * len(durations)
    return totals
