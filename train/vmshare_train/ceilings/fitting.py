"""Learn G by fitted value iteration on the differences between nearby placements, on training episodes alone."""

from collections.abc import Callable

import numpy as np
import torch

from vmshare_baselines.protocol.seeds import Purpose
from vmshare_env.arrays import Ints, Placements
from vmshare_train.ceilings.features import Books, Reader, ValueFunction
from vmshare_train.ceilings.greedy import Rules, move_all
from vmshare_train.ceilings.limits import MARKETS, training_episodes
from vmshare_train.ceilings.network import LaterWorth

_LEARNING_RATE = 0.004
_EXPLORATION = 0.02  # the share of steps after which a market goes on from a shifted placement
_SHIFTS = 16
_SHORT_RUN = 0.55  # the chance that a shift stops at each further VM


def fit_worth(reader: Reader, updates: int, seed: int, on_update: Callable[[], None] = lambda: None) -> ValueFunction:
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed % 2**63)
        fitting = _Fitting(reader, updates, seed)
    for update in range(updates):
        fitting.update(_LEARNING_RATE * min(1.3 * (1 - update / updates), 1))
        on_update()
    return fitting.network.worth


class _Fitting:
    """Markets at all times of day play greedily, and each step of theirs is regressed once."""

    def __init__(self, reader: Reader, updates: int, seed: int) -> None:
        scenario = reader.scenario
        self._reader = reader
        self._rules = Rules.of(scenario)
        self._rng = np.random.default_rng([seed, Purpose.TRAIN])
        self._episodes = Purpose.TRAIN.episodes(scenario, seed, training_episodes(scenario, updates))
        first = [next(self._episodes) for _ in range(MARKETS)]
        self._books = Books(*map(np.stack, zip(*map(reader.books, first), strict=True)))
        self._starts = np.array([episode.start for episode in first], np.int64)
        self._held = self._starts.copy()
        self._steps = self._rng.integers(scenario.horizon, size=MARKETS)
        self.network = LaterWorth(self._books.features.shape[-1], reader.width, scenario.bid_scale)
        self._optimizer = torch.optim.Adam(self.network.parameters(), fused=True)

    def update(self, learning_rate: float) -> None:
        scenario = self._reader.scenario
        now = self._at(self._steps)
        later = self.network(torch.from_numpy(now.features))
        move_all(
            now.curves + scenario.bid_scale * later.detach().numpy(), self._held.reshape(MARKETS, 1, -1), self._rules
        )
        placements, runs = self._shifted()

        goes_on = self._steps + 1 < scenario.horizon
        values = move_all(self.network.worth(self._at(self._steps + goes_on)), placements.copy(), self._rules)
        targets = torch.from_numpy((values * goes_on[:, None] / scenario.bid_scale).astype(np.float32))
        errors = later.gather(2, torch.from_numpy(placements).transpose(1, 2)).sum(1) - targets
        loss = ((errors[:, 1:] - errors[:, :1]) ** 2 / torch.from_numpy(runs.clip(1))).mean()
        self._optimizer.param_groups[0]["lr"] = learning_rate
        self._optimizer.zero_grad()
        loss.backward()
        self._optimizer.step()

        explores = self._rng.random(MARKETS) < _EXPLORATION
        self._held[explores] = placements[explores, 1]
        self._steps += 1
        self._restart(np.flatnonzero(~goes_on))

    def _at(self, steps: Ints) -> Books:
        return Books(*(array[np.arange(MARKETS), steps] for array in self._books))

    def _shifted(self) -> tuple[Placements, Ints]:
        """Each market's placement, then others in which a run of VMs is at another station; and those runs."""
        stations = self._held.shape[1]
        market = np.arange(MARKETS)[:, None]
        source = self._rng.integers(stations, size=(MARKETS, _SHIFTS))
        destination = (source + self._rng.integers(1, stations, source.shape)) % stations
        room = np.minimum(self._held[market, source], (self._rules.most - self._held)[market, destination])
        runs = np.minimum(self._rng.geometric(_SHORT_RUN, source.shape), room)
        placements = np.repeat(self._held[:, None], 1 + _SHIFTS, 1)
        shift = 1 + np.arange(_SHIFTS)
        placements[market, shift, source] -= runs
        placements[market, shift, destination] += runs
        return placements, runs

    def _restart(self, markets: Ints) -> None:
        """One new episode for each update at most, so that short episodes cost no more. The others are played again."""
        if len(markets) and (episode := next(self._episodes, None)):
            market = self._rng.choice(markets)
            self._books.curves[market], self._books.features[market] = self._reader.books(episode)
            self._starts[market] = episode.start
        self._steps[markets] = 0
        self._held[markets] = self._starts[markets]
