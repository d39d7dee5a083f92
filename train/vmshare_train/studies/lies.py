"""Find each bidder's best false bid and request by replay, and measure them on draws that the search never saw."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from vmshare_baselines.protocol import Purpose, rollout
from vmshare_env import Scenario
from vmshare_env.arrays import Array, Floats, Ints
from vmshare_env.checks import MAX_VMS
from vmshare_env.engine.replay import Bidder, Replay
from vmshare_train.play.player import Player

BID_STEPS = 12
MOST_RIVALS = 8
_JUST = 1e-6  # how far "just above" a bid is, as a share of the highest ordinary bid


def highest_ordinary_bids(scenario: Scenario, bidders: Sequence[Bidder]) -> Floats:
    """Where each bidder's even grid ends. Where bids have a tail, the highest is too far out to grid up to."""
    return np.maximum([bidder.bid for bidder in bidders], scenario.bid_scale)


def false_bids(scenario: Scenario, bidders: Sequence[Bidder]) -> Floats:
    """Of shape (lies, bidders): an even grid, the highest bid, and just beside the rivals' bids and one's own."""
    top = scenario.demand.highest_bid
    grids = []
    for bidder, highest in zip(bidders, highest_ordinary_bids(scenario, bidders), strict=True):
        bids = np.append(_rivals_bids(bidder), bidder.bid)
        even = np.linspace(0, highest, BID_STEPS + 1)
        grid = np.concatenate([even, [top], bids - _JUST * highest, bids + _JUST * highest])
        grids.append(np.unique(grid.clip(0, top)))
    return _side_by_side(grids)


def false_requests(scenario: Scenario, bidders: Sequence[Bidder]) -> Ints:
    """Of shape (lies, bidders): one VM, half the truth, a few more or fewer, multiples, and the whole pool."""
    grids = []
    for vms in (bidder.vms for bidder in bidders):
        grid = np.clip([1, vms // 2, vms - 1, vms + 1, vms + 2, vms + 3, 2 * vms, 4 * vms, scenario.vms], 1, MAX_VMS)
        grids.append(np.setdiff1d(grid, [vms]))
    return _side_by_side(grids)


def _rivals_bids(bidder: Bidder) -> Floats:
    """The bids that the bidder meets in most auctions."""
    table = bidder.episode.users
    auctions_met = np.zeros(len(table))
    for stay in table[bidder.rows]:
        end = min(stay["end"], bidder.episode.scenario.horizon)
        overlap = np.minimum(table["end"], end) - np.maximum(table["start"], stay["start"])
        auctions_met += overlap.clip(0) * (table["station"] == stay["station"])
    auctions_met[bidder.rows] = 0
    met = auctions_met > 0
    bids, bid_of_row = np.unique(table["bid"][met], return_inverse=True)
    auctions_by_bid = np.bincount(bid_of_row, auctions_met[met])
    return bids[np.lexsort((abs(bids - bidder.bid), -auctions_by_bid))[:MOST_RIVALS]]


def _side_by_side(grids: Sequence[Array]) -> Array:
    """The grids as columns. A short one repeats, since every bidder plays in every batch."""
    longest = max(map(len, grids))
    return np.stack([np.resize(grid, longest) for grid in grids], axis=1)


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


MEASURING_FACTOR = 4  # a lie is measured on this many times the draws that it was chosen on
_HALVINGS = 12  # of the step around the best bid
_RANDOM_HALVINGS = 2  # a finer step would only follow the noise
_ROUNDING = 1e-9  # as a share of the bidder's money


class Lies(NamedTuple):
    """Each bidder's best lie of one kind. Money is per auction of the bidder's stay."""

    reports: Array  # (bidders,): the truth where no lie paid
    expected_gains: Floats  # (bidders,): on the draws of the search, so with their luck
    gains: Floats  # (draws, bidders): on fresh draws
    operator_losses: Floats  # (draws, bidders)


class Findings(NamedTuple):
    """What the replays of one agent under one auction have shown."""

    utilities: Floats  # (bidders,): truthful, per auction of the stay
    returns: Floats  # (bidders,): the operator's, in each truthful episode
    bid: Lies
    request: Lies


class Search:
    """The search for the lies of all bidders at once.

    Attributes:
        is_repeatable: whether the agent plays one replay in the same way each time.
        replays: how many `run` plays.
    """

    def __init__(self, replayer: Replayer, draws: int) -> None:
        self._replayer = replayer
        scenario, bidders = replayer.scenario, replayer.bidders
        first, again, other = (replayer.play(range(draw, draw + 1)) for draw in (0, 0, 1))
        self.is_repeatable = np.array_equal(first, again)
        if scenario.auction_traits.is_redrawn or not self.is_repeatable or not np.array_equal(first, other):
            choosing, measuring, halvings = draws, MEASURING_FACTOR * draws, _RANDOM_HALVINGS
        else:  # one draw serves for all
            choosing, measuring, halvings = 1, 1, _HALVINGS
        self._choosing = range(choosing)
        self._measuring = range(choosing, choosing + measuring)
        self._stays = np.array([max(bidder.stay, 1) for bidder in bidders])
        highest = highest_ordinary_bids(scenario, bidders)
        self._rounding = _ROUNDING * highest * replayer.true_vms
        self._bids = false_bids(scenario, bidders)
        self._requests = false_requests(scenario, bidders)
        self._bid_steps = [highest / BID_STEPS / 2**halving for halving in range(1, halvings + 1)]
        tries = 1 + len(self._bids) + 2 * halvings + len(self._requests)
        self.replays = len(bidders) * (tries * choosing + 3 * measuring)

    def run(self, advance: Callable[[int], None]) -> Findings:
        """Search and measure. `advance` is told how many replays are done."""
        replayer = self._replayer
        done = 0

        def play(draws: range, **reports: Array) -> Outcomes:
            nonlocal done
            outcomes = replayer.play(draws, **reports)
            done += outcomes.returns.size
            advance(done)
            return outcomes

        def best_of(kind: str, lies: Array, best: Array, best_gains: Floats) -> tuple[Array, Floats]:
            """Each bidder's `best` report and its gain, after trying each row of `lies` as their "bids" or "vms"."""
            for reports in lies:
                gains = self._changes(truth, play(self._choosing, **{kind: reports}))[0].mean(0)
                is_better = gains > best_gains + self._rounding
                best = np.where(is_better, reports, best)
                best_gains = np.where(is_better, gains, best_gains)
            return best, best_gains

        truth = play(self._choosing)
        bids, bid_gains = best_of("bids", self._bids, replayer.true_bids, np.zeros(len(self._stays)))
        # Ever smaller steps around the grid's best: a gain often peaks where the bid only just wins.
        for step in self._bid_steps:
            nearby = np.clip([bids - step, bids + step], 0, replayer.scenario.demand.highest_bid)
            bids, bid_gains = best_of("bids", nearby, bids, bid_gains)
        vms, request_gains = best_of("vms", self._requests, replayer.true_vms, np.zeros(len(self._stays)))

        fresh = play(self._measuring)
        bid = Lies(bids, bid_gains, *self._changes(fresh, play(self._measuring, bids=bids)))
        request = Lies(vms, request_gains, *self._changes(fresh, play(self._measuring, vms=vms)))
        return Findings(fresh.utilities.mean(0) / self._stays, fresh.returns.mean(0), bid, request)

    def _changes(self, truth: Outcomes, lie: Outcomes) -> Floats:
        """The bidder's gains and the operator's losses per auction of the stay, less what is only rounding."""
        changes = np.array([lie.utilities - truth.utilities, truth.returns - lie.returns]) / self._stays
        return np.where(abs(changes) > self._rounding, changes, 0.0)
