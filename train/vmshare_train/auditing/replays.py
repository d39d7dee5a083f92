"""Play an agent on the bidders' episodes, with their reports changed."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from vmshare_baselines.protocol.rollout import rollout
from vmshare_baselines.protocol.seeds import Purpose
from vmshare_env.arrays import Floats, Ints
from vmshare_env.engine.replay import Bidder, Replay
from vmshare_train.adapters.adapter import Player

_MOST_STATIONS = 8192  # in a batch of bare markets
_MOST_WRAPPED = 256  # environments in a batch
_MOST_ROWS = 2**22  # of the tables of a batch


class Outcomes(NamedTuple):
    """The totals of replays, each of shape (draws, bidders)."""

    utilities: Floats  # the bidder's
    returns: Floats  # the operator's: revenue less migration costs


class Replayer:
    """Plays every bidder's episode once for each draw, as a batch.

    A draw fixes PUFF's coins and the agent's random numbers. A replay has the same place in its batch whatever the
    bidders report, so the truth and every lie meet the same numbers.
    """

    def __init__(self, player: Player, bidders: Sequence[Bidder], seed: int) -> None:
        self.scenario = player.scenario
        self.bidders = bidders
        self.true_vms = np.array([bidder.vms for bidder in bidders])
        self.true_bids = np.array([bidder.bid for bidder in bidders])
        self._player = player
        self._first_seed = Purpose.TEST.seed(seed)
        widest = _MOST_STATIONS // self.scenario.stations if player.is_bare else _MOST_WRAPPED
        rows = max(len(bidder.episode.users) for bidder in bidders)
        self._width = player.batch_size(max(min(widest, _MOST_ROWS // rows), 1))

    def play(self, draws: range, vms: Ints | None = None, bids: Floats | None = None) -> Outcomes:
        """Replay with each bidder's reported `vms` and `bids`, of shape (bidders,). None stands for the truth."""
        vms = self.true_vms if vms is None else vms
        bids = self.true_bids if bids is None else bids
        count = len(self.bidders)
        seeds = [np.random.SeedSequence(bidder.episode.key) for bidder in self.bidders]
        keys = np.stack([seed.generate_state(draws.stop, np.uint64) for seed in seeds], axis=1).astype(np.uint64)

        def replay_of(numbers: Sequence[int]) -> Replay:
            draw, bidder = np.divmod(numbers, count)
            bidders = [self.bidders[n] for n in bidder]
            return Replay(self.scenario, bidders, keys[draw, bidder], vms[bidder], bids[bidder])

        totals = []
        for first in range(draws.start * count, draws.stop * count, self._width):
            numbers = range(first, min(first + self._width, draws.stop * count))
            replays = [replay_of(numbers)] if self._player.is_bare else [replay_of([number]) for number in numbers]
            totals += self._play_batch(replays, len(numbers), self._first_seed + first)
        return Outcomes(*np.concatenate(totals, axis=1).reshape(2, len(draws), count))

    def _play_batch(self, replays: Sequence[Replay], size: int, seed: int) -> list[Floats]:
        """For each replay, two rows: the utilities and the returns."""
        with self._player.seeded(seed, reseed=True):
            batch = self._player.batch(size)
            loaded = list(zip(batch.markets, replays, strict=False))  # a vector wrapper may need more markets
            for markets, replay in loaded:
                markets.load(replay)
            for _ in rollout(batch, self._player.act, seed):
                pass
        return [np.stack([replay.utilities, markets.returns()]) for markets, replay in loaded]
