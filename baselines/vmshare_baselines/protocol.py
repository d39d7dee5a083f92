"""Which episodes are played for which purpose, the one loop that plays them, and the totals that it leaves."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from vmshare_env import Episode, Scenario
from vmshare_env.arrays import Array, Bools, Floats, Ints, Masks, Moves, Observations, Records
from vmshare_env.checks import MAX_SEED, whole
from vmshare_env.engine.markets import Markets
from vmshare_env.engine.sales import tally
from vmshare_env.kernel.rules import net_revenue

_AUCTION_CALLS = 2**18  # about half a minute of a user's auction


class Purpose(IntEnum):
    """What episodes are used for. Each purpose has its own seeds and its own recorded days."""

    TRAIN = 1
    TUNE = 2
    TEST = 3

    def seed(self, seed: int) -> int:
        """The environment seed of the first episode; episode i has this plus i."""
        bits = np.random.SeedSequence([self.value, whole("seed", seed, 0, MAX_SEED)]).generate_state(1, np.uint64)
        # The top bits name the purpose, which makes an overlap impossible instead of unlikely.
        return self.value << 60 | int(bits[0]) >> 5

    def scenario(self, scenario: Scenario) -> Scenario:
        """`scenario` on the recorded days that are set aside for this purpose."""
        split = self.name.lower()
        return scenario if scenario.split == split else scenario.replace(split=split)

    def episodes(self, scenario: Scenario, seed: int, count: int) -> Iterator[Episode]:
        markets = Markets(self.scenario(scenario), 1)
        first = self.seed(seed)
        for i in range(count):
            markets.reset(first + i)
            yield markets.episode(0)


def affordable_episodes(scenario: Scenario, station_steps: int, fewest: int) -> int:
    """How many episodes, up to 256, fit in a budget of stations × steps, and in one of calls to a user's auction."""
    episodes = station_steps // (scenario.stations * scenario.steps)
    if calls := auction_calls(scenario):
        episodes = min(episodes, _AUCTION_CALLS // calls)
    return int(np.clip(episodes, fewest, 256))


def auction_calls(scenario: Scenario) -> int:
    """About how often an episode's curves call a user's auction: once for each new book and each supply."""
    if scenario.own_auction is None:
        return 0
    users = next(Purpose.TRAIN.episodes(scenario, 0, 1)).users
    steps = np.concatenate([users["start"], users["end"]]).astype(np.int64)
    changes = steps * scenario.stations + np.tile(users["station"], 2)
    books = scenario.stations + len(np.unique(changes[(steps > 0) & (steps < scenario.horizon)]))
    return books * (int(scenario.network.most_held(scenario.vms).max()) + 1)


class Service(NamedTuple):
    """One entry for each episode, from its totals."""

    served: Floats  # VMs sold ÷ VMs requested; 1 if none are requested
    utilisation: Floats  # VMs sold ÷ the pool, over the auctions
    surplus: Floats  # bid × allocation − payment
    fairness: Floats  # Jain's index of `served` over the stations that had requests; 1 if none is served
    remote: Floats | None = None  # borrowed VMs sold ÷ VMs sold; 0 if none is sold. None without lending


class MoveLog:
    """The moves of the episodes that start from `first_seed`, `first_seed + 1`, …"""

    def __init__(self, scenario: Scenario, first_seed: int, episodes: int) -> None:
        self.scenario = scenario
        self._first_seed = first_seed
        self._moves = np.zeros((scenario.steps, episodes, 2), np.min_scalar_type(scenario.stations))
        self.moved = np.zeros((scenario.steps, episodes), bool)

    def add(self, markets: Markets, step: int, episodes: slice) -> None:
        self._moves[step, episodes] = markets.last_moves
        self.moved[step, episodes] = markets.state.moved

    def moves(self, episode: int | slice) -> Moves:
        """One episode's moves, of shape (steps, 2), or (steps, episodes, 2). A stay has equal entries."""
        return self._moves[:, episode] * self.moved[:, episode, None]

    def service(self, width: int) -> Service:
        """Draw the episodes again, `width` at a time, and go through their sales."""
        episodes = self.moved.shape[1]
        rows = []
        for first in range(0, episodes, width):
            markets = Markets(self.scenario, min(width, episodes - first))
            markets.reset(self._first_seed + first)
            for n in range(markets.count):
                rows.append(_service(self.scenario, tally(markets.episode(n), self.moves(first + n))))
        return Service(*np.array(rows).T)


def _service(scenario: Scenario, stations: Records) -> list[float]:
    requested = stations["requested"]
    sold = stations["sold"]
    served = sold.sum() / requested.sum() if requested.any() else 1.0
    utilisation = sold.sum() / (scenario.vms * scenario.horizon)
    shares = sold[requested > 0] / requested[requested > 0]
    fairness = shares.sum() ** 2 / (len(shares) * (shares @ shares)) if shares.any() else 1.0
    remote = [stations["remote"].sum() / max(sold.sum(), 1)] if "lending_cost" in scenario.rules else []
    return [served, utilisation, stations["surplus"].sum(), min(fairness, 1.0), *remote]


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
    fees: Floats | None = None  # (episodes,): for loans. None without lending

    @classmethod
    def empty(cls, scenario: Scenario, episodes: int, first_seed: int = 0) -> "EpisodeTotals":
        revenue, cost, migrations = np.zeros((3, episodes))
        log = MoveLog(scenario, first_seed, episodes)
        by_step = np.zeros(scenario.horizon)
        by_station = np.zeros(scenario.stations)
        timeline = Timeline.empty(scenario)
        fees = np.zeros(episodes) if "lending_cost" in scenario.rules else None
        return cls(revenue, cost, migrations, by_step, by_station, log=log, timeline=timeline, fees=fees)

    @property
    def returns(self) -> Floats:
        return net_revenue(self.revenue if self.fees is None else self.revenue - self.fees, self.cost)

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
            if self.fees is not None:
                self.fees[batch] = markets.total_fees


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
