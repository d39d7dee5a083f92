"""Find each bidder's best false bid and best false request, and measure them on draws that the search never saw."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vmshare_env.arrays import Array, Floats
from vmshare_train.auditing.lies import BID_STEPS, false_bids, false_requests, highest_ordinary_bids
from vmshare_train.auditing.replays import Outcomes, Replayer

MEASURING_FACTOR = 4  # a lie is measured on this many times the draws that it was chosen on
_HALVINGS = 12  # of the step around the best bid
_RANDOM_HALVINGS = 2  # a finer step would only follow the noise
_ROUNDING = 1e-9  # as a share of the bidder's money

_NOT_REPEATABLE = (
    "The agent played one replay in two ways, so the truth and a lie cannot share its random numbers, and the regret "
    "is noisier. Keep its generator as an attribute, and clear its memory in reset()."
)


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
        is_random: whether the draws matter. If not, one serves for all.
        replays: how many `run` plays.
        caveats: what a reader of its results must know.
    """

    def __init__(self, replayer: Replayer, draws: int) -> None:
        self._replayer = replayer
        scenario, bidders = replayer.scenario, replayer.bidders
        first, again, other = (replayer.play(range(draw, draw + 1)) for draw in (0, 0, 1))
        self.caveats = [] if np.array_equal(first, again) else [_NOT_REPEATABLE]
        self.is_random = scenario.auction_traits.is_redrawn or bool(self.caveats) or not np.array_equal(first, other)
        self._choosing = range(draws if self.is_random else 1)
        measuring = MEASURING_FACTOR * draws if self.is_random else 1
        self._measuring = range(self._choosing.stop, self._choosing.stop + measuring)

        self._stays = np.array([max(bidder.stay, 1) for bidder in bidders])
        highest = highest_ordinary_bids(scenario, bidders)
        self._rounding = _ROUNDING * highest * replayer.true_vms
        self._bids = false_bids(scenario, bidders)
        self._requests = false_requests(scenario, bidders)
        halvings = _RANDOM_HALVINGS if self.is_random else _HALVINGS
        self._bid_steps = [highest / BID_STEPS / 2**halving for halving in range(1, halvings + 1)]
        tries = 1 + len(self._bids) + 2 * halvings + len(self._requests)
        self.replays = len(bidders) * (tries * len(self._choosing) + 3 * len(self._measuring))

    def run(self, advance: Callable[[int], None]) -> Findings:
        """Search and measure. `advance` is told how many replays are done."""
        replayer = self._replayer
        done = 0

        def on_batch(replays: int) -> None:
            nonlocal done
            done += replays
            advance(done)

        replayer.on_batch = on_batch
        truth = replayer.play(self._choosing)
        bids, bid_gains = self._best_bids(truth)
        vms, request_gains = self._best("vms", self._requests, truth, replayer.true_vms, np.zeros(len(bids)))
        truth = replayer.play(self._measuring)
        return Findings(
            truth.utilities.mean(0) / self._stays,
            truth.returns.mean(0),
            Lies(bids, bid_gains, *self._changes(truth, replayer.play(self._measuring, bids=bids))),
            Lies(vms, request_gains, *self._changes(truth, replayer.play(self._measuring, vms=vms))),
        )

    def _best_bids(self, truth: Outcomes) -> tuple[Floats, Floats]:
        """The grid, then ever smaller steps around its best: a gain often peaks where the bid only just wins."""
        true_bids = self._replayer.true_bids
        bids, gains = self._best("bids", self._bids, truth, true_bids, np.zeros(len(true_bids)))
        for step in self._bid_steps:
            nearby = np.clip([bids - step, bids + step], 0, self._replayer.scenario.demand.highest_bid)
            bids, gains = self._best("bids", nearby, truth, bids, gains)
        return bids, gains

    def _best(self, kind: str, lies: Array, truth: Outcomes, best: Array, best_gains: Floats) -> tuple[Array, Floats]:
        """Each bidder's `best` report and its gain, after trying each row of `lies` as their "bids" or "vms"."""
        for reports in lies:
            gains = self._changes(truth, self._replayer.play(self._choosing, **{kind: reports}))[0].mean(0)
            is_better = gains > best_gains + self._rounding
            best = np.where(is_better, reports, best)
            best_gains = np.where(is_better, gains, best_gains)
        return best, best_gains

    def _changes(self, truth: Outcomes, lie: Outcomes) -> Floats:
        """The bidder's gains and the operator's losses per auction of the stay, less what is only rounding."""
        changes = np.array([lie.utilities - truth.utilities, truth.returns - lie.returns]) / self._stays
        return np.where(abs(changes) > self._rounding, changes, 0.0)
