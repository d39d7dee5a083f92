"""Play trials, each a choice of settings, on the tuning episodes."""

import threading
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from vmshare_baselines.parallel import in_parallel
from vmshare_baselines.protocol.rollout import batch_width, play
from vmshare_baselines.protocol.seeds import Purpose, affordable_episodes
from vmshare_baselines.tuning.batching import ByMarket, SharedRng
from vmshare_env import Observation, Scenario
from vmshare_env.arrays import Floats, Ints
from vmshare_env.engine.markets import Markets

Settings: TypeAlias = Mapping[str, Any]

_STATION_STEPS = 2**18  # per trial
_FEWEST_TO_JUDGE = 3  # episodes

# Stations in a batch. With fewer, Python's share of a step outweighs the work; more would leave the processor's cache.
_FEWEST_STATIONS = 1024
_MOST_STATIONS = 4096

_MOST_THREADED = 4096  # moves and auctions of an episode: Ctrl-C waits for the batches that other threads have begun

_DEMAND_LOCK = threading.Lock()  # a user's demand need not be safe for threads


class Trials:
    """One agent for each trial, one after another: this asks nothing of an agent but `act`.

    Args:
        build: makes an agent from keywords.
        is_seeded: whether it takes a `seed`.
    """

    def __init__(self, scenario: Scenario, seed: int, build: Callable[..., Any], is_seeded: bool) -> None:
        self.episodes = affordable_episodes(scenario, _STATION_STEPS, fewest=8)
        self._scenario = Purpose.TUNE.scenario(scenario)
        self._seed = seed
        self._first_seed = Purpose.TUNE.seed(seed)
        self._build = build
        self._is_seeded = is_seeded

    def next_round(self, played: int, trials: int) -> range:
        """The episodes that `trials` trials should play next, after the first `played`."""
        has_preview = not played and self.episodes >= 128
        # Each round starts from the first episode, because an agent's random numbers depend on its batch.
        return range(self.episodes // 8 if has_preview else self.episodes)

    def returns(self, trials: Sequence[Settings], episodes: range) -> Floats:
        """Each trial's return in each episode, of shape (trials, episodes)."""
        agents = (self.agent(settings, self._seed) for settings in trials)
        first_seed = self._first_seed + episodes.start
        return np.array([play(self._scenario, agent.act, first_seed, len(episodes)).returns for agent in agents])

    def agent(self, settings: Settings, seed: int | SharedRng) -> Any:
        return self._build(**settings, seed=seed) if self._is_seeded else self._build(**settings)


class BatchedTrials(Trials):
    """The same returns, from one agent that plays many trials in a batch, and from batches on every core."""

    def next_round(self, played: int, trials: int) -> range:
        full_batch = _FEWEST_STATIONS // (trials * self._scenario.stations)
        last = played + max(played, full_batch, _FEWEST_TO_JUDGE, self.episodes // 32)
        return range(played, last if last < 0.7 * self.episodes else self.episodes)

    def returns(self, trials: Sequence[Settings], episodes: range) -> Floats:
        # Neighbours play the same episode, which helps the processor's branch prediction.
        markets = np.arange(episodes.start * len(trials), episodes.stop * len(trials))
        width = batch_width(self._scenario, max(_MOST_STATIONS // self._scenario.stations, 1))
        batches = np.array_split(markets, -(-len(markets) // width))
        run = partial(self._play, trials)
        is_short = self._scenario.steps + self._scenario.horizon <= _MOST_THREADED
        is_compiled = self._scenario.own_auction is None  # threads would only queue for Python
        returns = in_parallel(run, batches) if is_short and is_compiled else list(map(run, batches))
        return np.concatenate(returns).reshape(len(episodes), len(trials)).T

    def _play(self, trials: Sequence[Settings], numbers: Ints) -> Floats:
        """The returns of a batch, in which each market plays one episode with one trial's settings."""
        episode, trial = np.divmod(numbers, len(trials))
        settings = {name: _by_market([one[name] for one in trials], trial) for name in trials[0]}
        markets = Markets(self._scenario, len(numbers))
        with _DEMAND_LOCK:
            agent = self.agent(settings, SharedRng(self._seed, self.episodes, episode))
            markets.reset((self._first_seed + episode).tolist())
        memory = None
        for _ in range(self._scenario.steps):
            moves, memory = agent.decide(Observation(agent.scenario, markets.observations()), memory)
            markets.step(moves)
        return markets.returns()


def _by_market(values: Sequence[Any], trial: Ints) -> Any:
    return values[0] if all(value is values[0] for value in values) else ByMarket(values, trial)
