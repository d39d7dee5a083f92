"""Play an agent on the bidders' episodes, with their reports changed."""

import random
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np

from vmshare_baselines.protocol.rollout import EnvBatch, EpisodeTotals, batch_width, rollout
from vmshare_env import Scenario
from vmshare_env.arrays import Floats, Ints, Masks, Observations
from vmshare_env.engine.markets import Markets
from vmshare_env.engine.replay import Bidder, Replay
from vmshare_train.adapters.acting import isolated_randomness, members, plays_batches
from vmshare_train.adapters.adapter import AgentAdapter
from vmshare_train.adapters.memory import owner_of
from vmshare_train.learning.finite import held_by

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

    def __init__(self, scenario: Scenario, adapter: AgentAdapter, bidders: Sequence[Bidder], first_seed: int) -> None:
        self.scenario = scenario
        self.bidders = bidders
        self.true_vms = np.array([bidder.vms for bidder in bidders])
        self.true_bids = np.array([bidder.bid for bidder in bidders])
        self.on_batch: Callable[[int], None] = lambda replays: None
        self._adapter = adapter
        self._first_seed = first_seed
        self._is_wrapped = adapter.transforms is None
        self._width = self._batch_width()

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

        numbers = range(draws.start * count, draws.stop * count)
        batches = [numbers[first : first + self._width] for first in range(0, len(numbers), self._width)]
        totals = np.concatenate([self._play_batch(batch, replay_of) for batch in batches], axis=1)
        return Outcomes(*totals.reshape(2, len(draws), count))

    def _batch_width(self) -> int:
        if self._is_wrapped and (required := self._adapter.setup.markets(self.scenario)):
            return required
        if not all(map(plays_batches, members(self._adapter.agent))):
            return 1
        widest = _MOST_WRAPPED if self._is_wrapped else _MOST_STATIONS // self.scenario.stations
        rows = max(len(bidder.episode.users) for bidder in self.bidders)
        return batch_width(self.scenario, max(min(widest, _MOST_ROWS // rows), 1))

    def _play_batch(self, numbers: range, replay_of: Callable[[Sequence[int]], Replay]) -> Floats:
        """Two rows: the utilities and the returns."""
        seed = self._first_seed + numbers.start
        replays = [replay_of([number]) for number in numbers] if self._is_wrapped else [replay_of(numbers)]
        with isolated_randomness(self._adapter.agent, seed), _reseeded(self._adapter.agent, seed):
            batch, markets = self._wrapped_batch(len(numbers)) if self._is_wrapped else self._bare_batch(len(numbers))
            markets = markets[: len(replays)]  # a vector wrapper may need more
            for some, replay in zip(markets, replays, strict=True):
                some.load(replay)
            for _ in rollout(batch, self._adapter.act(), seed):
                pass
        self.on_batch(len(numbers))
        utilities = np.concatenate([replay.utilities for replay in replays])
        return np.stack([utilities, np.concatenate([some.returns() for some in markets])])

    def _bare_batch(self, count: int) -> tuple[EnvBatch, list[Markets]]:
        batch = _BareBatch(self.scenario, count)
        return batch, [batch.markets]

    def _wrapped_batch(self, count: int) -> tuple[EnvBatch, list[Markets]]:
        batch = self._adapter.setup(self.scenario, count, EpisodeTotals.empty(self.scenario, count), 0)
        return batch, batch.markets


class _BareBatch:
    """Markets without wrappers, which keep no log."""

    def __init__(self, scenario: Scenario, count: int) -> None:
        self.count = count
        self.markets = Markets(scenario, count)

    def reset(self, first_seed: int) -> Observations:
        self.markets.reset(first_seed)
        return self.markets.observations()

    def step(self, actions: Any) -> tuple[Observations, bool]:
        ended = self.markets.step(self.markets.scenario.actions.decode(actions, self.count))
        return self.markets.observations(), ended > 0

    def masks(self) -> Masks:
        return self.markets.masks()


@contextmanager
def _reseeded(agent: Any, seed: int) -> Iterator[None]:
    """Seed the generators that an agent holds, or each draw would repeat their numbers. Restore them afterwards."""
    owners = [owner_of(member) for member in members(agent)]
    held = [one for owner in owners for one in (*getattr(owner, "__dict__", {}).values(), *held_by(owner))]
    kinds = np.random.Generator, np.random.RandomState, random.Random
    generators = {id(one): one for one in held if isinstance(one, kinds) and type(one) is not random.SystemRandom}
    with ExitStack() as undo:
        for place, generator in enumerate(generators.values()):
            words = np.random.SeedSequence([seed, place]).generate_state(4)
            if isinstance(generator, np.random.Generator):
                bits = generator.bit_generator
                undo.callback(setattr, bits, "state", bits.state)
                bits.state = type(bits)(words).state
            elif isinstance(generator, np.random.RandomState):
                undo.callback(generator.set_state, generator.get_state())
                generator.seed(words)
            else:
                undo.callback(generator.setstate, generator.getstate())
                generator.seed(words.tobytes())
        yield
